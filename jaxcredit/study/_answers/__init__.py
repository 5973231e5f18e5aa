"""The answers that draw on several steps, all told for one leading model."""
