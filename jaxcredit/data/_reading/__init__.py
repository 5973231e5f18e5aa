"""Files and frames to typed columns. Nothing here knows what a panel is."""
