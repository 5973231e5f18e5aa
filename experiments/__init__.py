"""Benchmarks and studies. Run one from the project's root, as `python -m experiments.NAME`."""
