"""The first stage: a quantile regression in each group, reduced to group summaries.

Read in this order: summaries (what comes out), summarise (how it is made from a sample), fitters (the ways to fit every
group), regressions (their arithmetic), engine (which runs `kernels/` on threads), coefficients (from a fit back to β̂).

Then as needed: `correction/`, `common_slopes/` and default_quantiles for small groups, thresholds for shares in place
of quantiles, bandwidths for smoothing, highs for a group that defeats the simplex, parts for rows that lie apart,
`saved/` for files and reuse, and prediction and changes for the methods of `FirstStage`.
"""
