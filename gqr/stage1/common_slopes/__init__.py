"""Common slopes: one quantile regression with an intercept for each group, and slopes that all groups share.

Read in this order: fitter (how estimators ask for it), solve (the estimator and its solver), within (which slopes
exist), profile (the loss as a function of the slopes), passes (over the rows in memory, or those of one partition),
kernels (their compiled loops), exact_finish (the exact minimiser, from the rows near the fit), interior (the solver of
that small problem).

`fitting/settings.py` chooses it, through `summarise.first_stage_fitter`.

Three files lie outside. `stage2/common_slopes.py` adds the slopes' error to any second stage, through
`Solution.with_first_stage_error`. `estimators/md/common_slopes.py` reports the slopes as terms of `gqr.md`.
`inference/checks/common_slopes.py` tests that the groups do share them.
"""
