"""The report's figures, from results to matplotlib. Nothing here is public."""
