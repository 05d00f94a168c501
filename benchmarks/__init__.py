"""Timings and long simulations. Each runs from the repository's root, as `python -m benchmarks.speed`."""

# What other packages compute, and so what is set beside them: each group's plain fit, and the usual clustered errors.
PLAIN = {"bias_correction": False, "small_sample": True}
