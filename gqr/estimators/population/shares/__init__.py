"""The route for an outcome with mass points: the shares under thresholds move. Read in this order:

bins       the thresholds, and the quantiles that shares under them give
route      the refit at those thresholds, and the population of the moved shares
drift      how that refit allows for groups that start apart and drift alike
bands      the shares' uniform band, which gives a quantile on a mass point its interval
linearity  whether a change in a dose is too large for this route
"""
