"""The hierarchical intensity model, and its search on the tiled kernel."""
