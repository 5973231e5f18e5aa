"""An equinox module as the log intensity, and its training."""
