"""Estimating a model again on many simulated histories at once, from sums by period."""
