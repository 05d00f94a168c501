"""The population under one scenario: its quantities, and what a figure and the warnings need of its distribution."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.counterfactual import Linearised, Ranks
from gqr.estimators.population.functionals import Distribution
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.plot_densities import Density
from gqr.estimators.population.quantile_process import QuantileProcess
from gqr.estimators.population.quantities import GAP, Quantities
from gqr.estimators.population.scenarios import Change
from gqr.stage2.rounding import DOUBLE_ROUNDING

# A figure of the density leaves out this share of the population in each tail.
TAIL = 0.002
DENSITY_POINTS = 400


@dataclass(frozen=True, kw_only=True)
class Population:
    quantities: dict[str, Linearised]
    mean_change: Floats  # (terms,) the average of Δx over all rows
    density: Density
    lowest: float
    highest: float
    moved_off: dict[float, float]  # by mass point, the share of the population that the scenario moves away from it

    @classmethod
    def of(cls, distribution: Distribution, change: Change, ranks: Ranks, wanted: Quantities, heaps: Heaps) -> Self:
        """`distribution` is that under the `change`."""
        observed = ranks.process.row_values[0]
        return cls(
            quantities={name: ranks.linearise(statistic, change) for name, statistic in wanted.of(distribution)},
            mean_change=ranks.linearise(distribution.mean(), change).gradients[0].sum(axis=1),
            density=_density(distribution),
            lowest=float(distribution.outcomes.min()),
            highest=float(distribution.outcomes.max()),
            moved_off={value: _share_moved_off(value, observed, distribution) for value in heaps.mass_points},
        )

    def with_gap(self, wanted: Quantities, held: Collection[str]) -> Self:
        """The quantiles named in `held` lie on a mass point in every sample, so they add no error to the gap."""

        def end(name: str) -> Linearised:
            return self.quantities[name].without_error() if name in held else self.quantities[name]

        gap = end(wanted.quantile_names[-1]).less(end(wanted.quantile_names[0]))
        return replace(self, quantities=self.quantities | {GAP: gap})

    def value(self, name: str) -> float:
        return float(self.quantities[name].values[0])

    def take(self, names: list[str]) -> Linearised:
        return Linearised.stack([self.quantities[name] for name in names])


def populations_under(
    changes: Sequence[Change], process: QuantileProcess, wanted: Quantities
) -> tuple[Population, Population, Heaps]:
    """Before and after, and the heaps of the observed outcomes."""
    ranks = Ranks(process)
    observed = _distribution(Change(), ranks, wanted)
    heaps = Heaps.of(observed, wanted)
    # The observed rows are sorted once, and let go before the moved ones take as much memory.
    unchanged = [None if change.terms else Population.of(observed, change, ranks, wanted, heaps) for change in changes]
    del observed
    before, after = (
        known or Population.of(_distribution(change, ranks, wanted), change, ranks, wanted, heaps)
        for known, change in zip(unchanged, changes, strict=True)
    )
    unmoved = [name for name in wanted.quantile_names if before.value(name) == after.value(name)]
    held = [name for name in unmoved if before.value(name) in heaps.mass_points]
    return before.with_gap(wanted, held), after.with_gap(wanted, held), heaps


def _distribution(change: Change, ranks: Ranks, wanted: Quantities) -> Distribution:
    process = ranks.process
    return Distribution(
        outcomes=ranks.moved(change, process.estimates.values),
        weights=process.weights,
        sizes=process.summaries.groups.sizes,
        rounded_to=wanted.rounded_to,
    )


def _share_moved_off(value: float, observed: Floats, distribution: Distribution) -> float:
    rows = observed == value
    rounding = DOUBLE_ROUNDING * (abs(value) + distribution.standard_deviation)
    return float(distribution.weights[rows] @ (np.abs(distribution.outcomes[rows] - value) > rounding))


def _density(distribution: Distribution) -> Density:
    from scipy.ndimage import gaussian_filter1d

    bandwidth = distribution.bandwidth
    low = distribution.plain_quantile(TAIL) - 2 * bandwidth
    high = distribution.plain_quantile(1 - TAIL) + 2 * bandwidth
    edges, step = np.linspace(low, high, DENSITY_POINTS + 1, retstep=True)
    heights = np.diff(distribution.shares_up_to(edges)) / step
    return Density(edges[:-1] + step / 2, gaussian_filter1d(heights, max(bandwidth / step, 1.0), mode="nearest"))
