"""Figures, from results to matplotlib: for the report, and for each result's `plot()`. Nothing here is public."""
