"""Whether standard errors can be trusted. Read in this order: effective_clusters (how many an estimate rests on),
no_variation (errors that would be only rounding), reliability (the warnings about both). common_slopes tests
an assumption of the first stage."""
