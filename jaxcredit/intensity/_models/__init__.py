"""One folder or file for each default model."""
