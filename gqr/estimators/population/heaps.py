"""The values that many rows share: from rounding, which is everywhere, or a mass point, which stands out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.estimators.population.tally import Tally
from gqr.fitting.checks.heaps import FEW_VALUES

# Fewer rows with one value are a coincidence.
FEWEST_ROWS = 5
# A mass point holds this share of the rows at least.
LEAST_MASS = 0.02
# Rounding a normal outcome to two thirds of a standard deviation puts this share on one value. No curve through so few
# points stands for the distribution, so a larger heap is a mass point whatever its neighbours hold.
MOST_ROUNDED = 0.25
# A heap stands out if it holds this many times the mean of its neighbours, by more than CHANCE standard errors.
STANDS_OUT = 1.25
CHANCE = 3.0
# The heaps of rounding hold at least this share of the largest that is no mass point. Stray values hold less.
LEAST_HEAP = 0.1
# Their distances agree to this share, as those of ounces written in whole grams do, in MOST_STEPS of the cases.
SAME_STEP = 0.1
MOST_STEPS = 0.8
# A heap is mild if it holds no more than this share, among more than FEW_VALUES: more than years of schooling have.
MILD_HEAP = 0.1
# An end is a bound if the last EDGE of the rows span under THINNING times what the next do. A normal tail spans 5 times
# or more, and a flat end as much.
EDGE = 0.01
THINNING = 2.0
FEWEST_AT_EDGE = 20


@dataclass(frozen=True, kw_only=True)
class Heaps:
    """Of the observed outcomes."""

    values: Floats  # the distinct ones, rising
    counts: Floats  # of rows; a heap's are weighted, so that a row that stands for many counts as many
    shares: Floats  # of the population
    are_mass_points: Bools
    unit: float  # in which the outcome was rounded, or zero
    rounded_values: Floats  # those that show the unit; none if the user gave it
    bounds: tuple[float, float]  # infinite where the data merely thin out

    @classmethod
    def of(cls, tally: Tally, rounded_to: float) -> Self:
        """The tally's last weights are the sampling weights."""
        values, row_count = tally.values, tally.counts.sum()
        weighted = tally.weights[-1] / (tally.weights[-1].sum() / row_count)
        counts = np.where(tally.counts < FEWEST_ROWS, np.minimum(weighted, tally.counts), weighted)
        is_large = (counts >= max(FEWEST_ROWS, LEAST_MASS * row_count)) & ~tally.are_runs
        unit, rounded_values = (rounded_to, values[:0]) if rounded_to else _find_unit(values, counts, tally.are_runs)
        are_mass_points = is_large.copy()
        if unit:
            are_mass_points[is_large] = _stand_out(values, counts, np.flatnonzero(is_large), unit)
        if not rounded_to:
            are_mass_points |= is_large & (counts > MOST_ROUNDED * row_count)
        return cls(
            values=values,
            counts=counts,
            shares=tally.weights[0].copy(),  # The other weights can then be freed.
            are_mass_points=are_mass_points,
            unit=unit,
            rounded_values=rounded_values,
            bounds=_bounds(values, counts),
        )

    @cached_property
    def centre(self) -> float:
        """The population's mean."""
        return float(self.shares @ self.values)

    @cached_property
    def variance(self) -> float:
        """Of all rows. It only sets a scale."""
        return float(np.average((self.values - self.centre) ** 2, weights=self.counts))

    @property
    def has_many_values(self) -> bool:
        """If so it has a scale of its own, as wages and test scores do, and is no list of categories."""
        return len(self.values) > FEW_VALUES

    @property
    def are_mild(self) -> Bools:
        """The mass points that come of coarse recording. A floor or a ceiling is none of those."""
        are_mild = self.are_mass_points & (self.counts <= MILD_HEAP * self.counts.sum()) & self.has_many_values
        are_mild[[0, -1]] = False
        return are_mild

    def before_rounding(self, threshold: float) -> float:
        """Where a threshold for the recorded outcome lies: half a unit under the first value that reaches it."""
        if not len(self.rounded_values):
            return threshold
        nearest = self.rounded_values[np.abs(self.rounded_values - threshold).argmin()]
        steps = np.ceil(np.round((threshold - nearest) / self.unit, 3))  # The unit is an average, and so not exact.
        return float(nearest + (steps - 0.5) * self.unit)


def _find_unit(values: Floats, counts: Floats, are_runs: Bools) -> tuple[float, Floats]:
    """There is one if evenly spaced heaps hold most of the rows between the first and the last."""
    is_heap = (counts >= max(FEWEST_ROWS, LEAST_HEAP * counts[~are_runs].max())) & ~are_runs
    positions = np.flatnonzero(is_heap)
    if len(positions) < 3 or 2 * counts[is_heap].sum() < counts[positions[0] : positions[-1] + 1].sum():
        return 0.0, values[:0]
    steps = np.diff(values[is_heap])
    typical = np.quantile(steps, 0.5, method="lower")
    is_even = np.abs(steps - typical) <= SAME_STEP * typical
    if np.average(is_even, weights=counts[positions[1:]]) < MOST_STEPS:
        return 0.0, values[:0]
    return float(steps[is_even].mean()), values[is_heap]


def _stand_out(values: Floats, counts: Floats, heaps: Ints, unit: float) -> Bools:
    """Which heaps are not those of rounding. One that lacks a neighbour is a floor or a ceiling."""
    cumulative = np.append(0, np.cumsum(counts))
    edges = values[heaps, None] + unit * np.array([-1.5, -0.5, 0.5, 1.5])
    under, own, over = np.diff(cumulative[np.searchsorted(values, edges)]).T
    return (np.minimum(under, over) == 0) | (own - CHANCE * np.sqrt(own) > STANDS_OUT * (under + over) / 2)


def _bounds(values: Floats, counts: Floats) -> tuple[float, float]:
    """The ends at which the data stop short; and zero, for an outcome that is never negative."""
    low = float(values[0]) if _stops_short(values, counts) else 0.0 if values[0] >= 0 else -np.inf
    return low, float(values[-1]) if _stops_short(values[::-1], counts[::-1]) else np.inf


def _stops_short(values: Floats, counts: Floats) -> bool:
    """At the first of the values."""
    if counts[0] >= FEWEST_ROWS and counts[0] > counts[1:2].sum():
        return True
    edge = max(EDGE * counts.sum(), FEWEST_AT_EDGE)
    ends = np.searchsorted(np.cumsum(counts), [0, edge, 2 * edge]).clip(max=len(values) - 1)
    last, before_it = np.abs(np.diff(values[ends]))
    return bool(last < THINNING * before_it or last == 0)
