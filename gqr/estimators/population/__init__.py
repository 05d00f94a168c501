"""Effects on the whole population, from a fit of quantiles within groups: `gqr.population`. Read in this order:

api                the public function, which joins the rest
quantities         which quantiles, shares and statistics are asked for
quantile_process   the fit made again at 50 quantiles, and each row's rank among them
scenarios          `before` and `after` as changes in the terms; `adoption` does that for a roll-out
counterfactual     the method's equations: how each outcome is moved, and where the errors come from
functionals        the statistics of a distribution, with their influence functions
populations        those statistics under each scenario
effects            their differences, as estimates
notes              the warnings; `heaps` finds the rounding and the mass points for them
population_effects what the user gets; `plot_densities` draws its two distributions
"""
