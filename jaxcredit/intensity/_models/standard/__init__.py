"""The standard intensity model, and its estimator on the tiled kernel."""
