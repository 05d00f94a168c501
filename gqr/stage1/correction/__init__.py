"""The correction of each group's small-sample bias. The methods are gqr's own, and have no published theory.

Read in this order: fitter (the corrected first stage), rule (which groups and samples are corrected), tabulation
(whether the rows are a sample at all), plain_quantiles (a group without slopes of its own), own_slopes (a group with
them), and what that borrows from other groups: spread and pool. `kernels/` has the passes over rows.
`stage2/pooled_spread.py` carries the correction's error into the estimates.
"""
