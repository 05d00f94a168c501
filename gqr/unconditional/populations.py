"""The population under one scenario: its quantities, and what a figure and the warnings need of its distribution."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.report.figures.distributions import Density
from gqr.unconditional.functionals import Distribution
from gqr.unconditional.moves import Linearised, Ranks
from gqr.unconditional.quantities import GAP, Quantities
from gqr.unconditional.scenarios import Change

# A figure of the density leaves out this share of the population in each tail.
TAIL = 0.002
DENSITY_POINTS = 400


@dataclass(frozen=True, kw_only=True)
class Population:
    quantities: dict[str, Linearised]
    mean_change: Floats  # (terms,) the average of Δx over all rows
    density: Density
    has_negative_outcomes: bool

    @classmethod
    def under(cls, change: Change, ranks: Ranks, wanted: Quantities) -> Self:
        process = ranks.process
        distribution = Distribution(
            outcomes=ranks.moved(change, process.estimates.values),
            weights=process.weights,
            sizes=process.summaries.groups.sizes,
            rounded_to=wanted.rounded_to,
        )
        quantities = {name: ranks.linearise(statistic, change) for name, statistic in wanted.of(distribution)}
        quantities[GAP] = quantities[wanted.quantile_names[-1]].less(quantities[wanted.quantile_names[0]])
        return cls(
            quantities=quantities,
            mean_change=ranks.linearise(distribution.mean(), change).gradients[0].sum(axis=1),
            density=_density(distribution),
            has_negative_outcomes=bool(distribution.outcomes.min() < 0),
        )

    def take(self, names: list[str]) -> Linearised:
        return Linearised.stack([self.quantities[name] for name in names])


def _density(distribution: Distribution) -> Density:
    from scipy.ndimage import gaussian_filter1d

    bandwidth = distribution.bandwidth
    low = distribution.plain_quantile(TAIL) - 2 * bandwidth
    high = distribution.plain_quantile(1 - TAIL) + 2 * bandwidth
    edges, step = np.linspace(low, high, DENSITY_POINTS + 1, retstep=True)
    heights = np.diff(distribution.shares_up_to(edges)) / step
    return Density(edges[:-1] + step / 2, gaussian_filter1d(heights, max(bandwidth / step, 1.0), mode="nearest"))
