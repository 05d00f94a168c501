"""Effects on the whole population, from a fit of quantiles within groups: `gqr.population`. Read in this order:

api                the public function, which joins the rest
quantities         which quantiles, shares and statistics are asked for
refit              the fit's own rows, and the fit made again on them
heaps              the outcome's mass points, unit and bounds, which decide the route
scenarios          `before` and `after` as changes in the terms; `adoption` does that for a roll-out
among              which rows make up the population
populations        what either route finds under one scenario, and where its errors come from
functionals        the statistics of a distribution, with their influence functions
curves/            the route for a continuous outcome: each row moves by the effect at its rank
shares/            the route for mass points: the shares under thresholds move
effects            the differences between two populations, as estimates
notes              what the summary says, and the warnings
population_effects what the user gets; `plot_densities` draws its two distributions
"""
