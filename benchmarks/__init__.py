"""Timings and long simulations. Each runs from the repository's root, as `python -m benchmarks.speed`."""
