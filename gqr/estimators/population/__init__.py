"""Effects on the whole population, from a fit of quantiles within groups."""
