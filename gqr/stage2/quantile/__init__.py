"""Quantile regression across groups.

For `gqr.chen`, read in this order: smoothed (the stage, which chooses a solver), design (its regressors and
instruments), iv (the solver with instruments), interior_point and newton (that with sparse dummies), errors (the
influences), reweighted (the default's refits). They rest on smoothing_kernels (K itself) and border (the sparse
design's compiled pass). exact is the unsmoothed regression, for `gqr.qq`, random coefficients and instrumented
slopes.
"""
