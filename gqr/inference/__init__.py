"""Covariances, tests and bands, written once on the clusters' influences. Read in this order:

infer             from an estimator's `Solution` to `Estimates`
estimates         the record that the rest works on
influences        each cluster's contribution, by its label
adjusted          the default errors: the jackknife, with each term's own degrees of freedom
covariance        their cross-products, one-way or two-way
small_sample      the factor, and the t and F distributions
uniform, wald     bands and tests over all quantiles; tests of chosen contrasts
stepdown          p-values adjusted over several fits
shift_share       errors by sector
combinations      combined terms, and the difference of two fits
sensitivity       intervals for trends that are not parallel
inversion         the ends of what a test accepts
inverted_band     intervals for quantiles on mass points

`resampling`, `instruments` and `to_linearmodels` go back to the solution. `checks` says when errors cannot be trusted.
"""
