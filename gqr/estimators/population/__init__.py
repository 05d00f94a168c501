"""Effects on the whole population, from a fit of quantiles within groups: `gqr.population`. Read in this order:

api                the public function, which joins the rest
quantities         which quantiles, shares and statistics are asked for
parts              the rows, in one part in memory and in many on Dask; `tally` joins the parts' outcomes
refit              the fit's own rows among them, and the fit made again on those
scenarios/         `before` and `after` as changes in the terms, and `among`
heaps              the outcome's mass points, unit and bounds, which decide the route
populations        what either route finds under one scenario, and where its errors come from
functionals        the statistics of a distribution, with their influence functions
curves/            the route for a continuous outcome: each row moves by the effect at its rank
shares/            the route for mass points: the shares under thresholds move
effects            the differences between two populations, as estimates
notes              what the summary says, and the warnings
population_effects what the user gets; `plot_densities` draws its two distributions
"""
