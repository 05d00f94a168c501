"""Statistics of a population's outcomes, each with its influence function IF and that function's slope IF′ in y.

Moving the outcomes by dy moves a statistic by Σ w·IF′·dy. Drawing other groups moves it by their Σ w·IF.
What a statistic needs of all parts comes from their `Distribution`, and the rest is a sum over `PartOutcomes`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.estimators.population.tally import Tally

# Cumulative weight this close to a quantile's is a tie, as in the first stage.
TIE = 1e-9
# Epanechnikov's kernel reaches this many standard deviations to either side.
REACH = np.sqrt(5)
NORMAL_IQR = 1.349
# A rounded outcome's quantile is found to this share of the unit.
ROOT = 1e-8
ALL_ROWS = slice(None)
# The cubic through the shares at the edges of rounding feels a row this many units away.
CUBIC_REACH = 1.5


class Statistic(NamedTuple):
    """One part's share of it."""

    value: float
    influences: Floats  # (groups,) Σ w·IF, where IF may be off by a constant
    rows: Ints | slice  # those in which IF′ is not zero
    slopes: Floats  # w·IF′ in those rows


Functional = Callable[["PartOutcomes"], Statistic]


def _cubic_step(distances: Floats) -> Floats:
    """How much of a rounded row lies under a point so many units above it.

    Summed over rows, this is Catmull and Rom's cubic through the shares at the edges of rounding, which are known.
    Straight lines between those would get the density wrong by up to a quarter, at half a standard deviation.
    """
    size = np.minimum(np.abs(distances), CUBIC_REACH)
    over_half = np.where(size < 0.5, size * (1.25 - size * size), 0.5 + (size - 0.5) * (size - CUBIC_REACH) ** 2 / 2)
    return 0.5 + np.sign(distances) * over_half


def _parts_below(outcomes: Floats, value: float, rounded_to: float, ties: float = 0.0) -> Floats:
    """Of each outcome. One that equals the value counts as the share `ties`."""
    if not rounded_to:
        return np.where(outcomes == value, ties, outcomes < value)
    parts = 1.0 * (outcomes < value)
    near = np.flatnonzero(np.abs(outcomes - value) < CUBIC_REACH * rounded_to)
    parts[near] = _cubic_step((value - outcomes[near]) / rounded_to)
    return parts


def _kernel(distances: Floats, reach: float) -> Floats:
    return np.maximum(1 - (distances / reach) ** 2, 0) * 0.75 / reach


@dataclass(frozen=True)
class Distribution:
    """Of the whole population."""

    values: Floats  # rising
    weights: Floats  # summing to one; zero for the values that only others have
    rounded_to: float = 0.0  # if positive, each value stands for those that were rounded to it in this unit
    effective_rows: float = 1.0  # Kish's (Σw)²/Σw², for the bandwidth

    def quantile(self, probability: float) -> Functional:
        value = self._spread_quantile(probability) if self.rounded_to else self.plain_quantile(probability)
        reach = REACH * self.bandwidth
        if not (density := self._density(value, reach)):
            # A tie left the quantile in a gap, which any move of the outcomes carries along.
            reach = 2 * np.abs(self.values - value)[self.weights > 0].min()
            density = self._density(value, reach)
        return partial(PartOutcomes.quantile, value=value, reach=reach, density=density)

    def share_below(self, threshold: float) -> Functional:
        return partial(PartOutcomes.share_below, threshold=threshold, reach=REACH * self.bandwidth)

    def plain_quantile(self, probability: float) -> float:
        """Of the outcomes as they are; at a tie, the middle of the two values."""
        ends = np.searchsorted(self._cumulative, [probability - TIE, probability + TIE])
        return float(self.values[ends.clip(max=len(self.values) - 1)].mean())

    def shares_up_to(self, values: Floats) -> Floats:
        counts = np.searchsorted(self.values, values, side="right")
        return np.where(counts > 0, self._cumulative[counts - 1], 0.0)

    def smooth_share_below(self, value: float) -> float:
        return float(self.weights @ _parts_below(self.values, value, self.rounded_to))

    @cached_property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    @cached_property
    def gini(self) -> float:
        """E|Y − Y′| / 2μ, over two independent draws."""
        return float((self.weights * self.values) @ (2 * self._cumulative - self.weights - 1)) / self.mean

    @cached_property
    def ends(self) -> tuple[float, float]:
        present = self.values[self.weights > 0]
        return float(present.min()), float(present.max())

    @cached_property
    def standard_deviation(self) -> float:
        return float(np.sqrt(self.weights @ (self.values - self.mean) ** 2))

    @cached_property
    def bandwidth(self) -> float:
        """Silverman's, as the kernel's standard deviation."""
        from_range = (self.plain_quantile(0.75) - self.plain_quantile(0.25)) / NORMAL_IQR
        spread = min(self.standard_deviation, from_range) or self.standard_deviation or 1.0
        return max(0.9 * spread * self.effective_rows**-0.2, self.rounded_to)

    def _spread_quantile(self, probability: float) -> float:
        from scipy.optimize import brentq

        step = self.rounded_to
        centre = self.plain_quantile(probability)
        reach = 1 + CUBIC_REACH  # From a unit beyond it, every row on one side counts wholly, and none on the other.
        first, end = np.searchsorted(self.values, centre + (reach + CUBIC_REACH) * step * np.array([-1, 1]))
        near, weights = self.values[first:end], self.weights[first:end]
        wholly_below = self._cumulative[first - 1] if first else 0.0

        def excess(value: float) -> float:
            return wholly_below + weights @ _cubic_step((value - near) / step) - probability

        low, high = centre - reach * step, centre + reach * step
        if abs(excess(centre)) <= TIE or excess(low) * excess(high) >= 0:
            return centre
        return float(np.clip(brentq(excess, low, high, xtol=ROOT * step), *self.ends))

    def _density(self, value: float, reach: float) -> float:
        near = slice(*np.searchsorted(self.values, [value - reach, value + reach]))
        return float(self.weights[near] @ _kernel(self.values[near] - value, reach))

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.weights)


@dataclass(frozen=True, kw_only=True)
class PartOutcomes:
    """Those of one part's rows."""

    values: Floats  # (rows,) sorted by group
    weights: Floats  # (rows,) summing to one over all parts; zero for those outside the population
    sizes: Ints  # (groups,)
    rounded_to: float = 0.0

    def tally(self) -> Tally:
        return Tally.of(self.values, [self.weights], self._order)

    def quantile(self, value: float, reach: float, density: float) -> Statistic:
        rows, kernel = self._near(value, reach)
        below = self._sums(self.weights * _parts_below(self.values, value, self.rounded_to, ties=0.5))
        return Statistic(value * float(self._group_weights.sum()), -below / density, rows, kernel / density)

    def share_below(self, threshold: float, reach: float) -> Statistic:
        below = self._sums(self.weights * _parts_below(self.values, threshold, self.rounded_to))
        rows, kernel = self._near(threshold, reach)
        return Statistic(float(below.sum()), below, rows, -kernel)

    def mean(self) -> Statistic:
        sums = self._group_weights * self._group_means
        return Statistic(float(sums.sum()), sums, ALL_ROWS, self.weights)

    def variance_within(self) -> Statistic:
        deviations = self.values - np.repeat(self._group_means, self.sizes)
        weighted = self.weights * deviations
        squares = self._sums(weighted * deviations)
        return Statistic(float(squares.sum()), squares, ALL_ROWS, 2 * weighted)

    def variance_between(self, mean: float) -> Statistic:
        deviations = self._group_means - mean
        squares = self._group_weights * deviations**2
        slopes = self.weights * np.repeat(2 * deviations, self.sizes)
        return Statistic(float(squares.sum()), squares, ALL_ROWS, slopes)

    def gini(self, everyone: Distribution) -> Statistic:
        mean = everyone.mean
        if mean <= 0:
            return Statistic(np.nan, np.full(len(self.sizes), np.nan), ALL_ROWS, self.weights)
        # P(Y < y) − P(Y > y), and E[Y; Y < y] − E[Y; Y > y]
        net_shares, net_sums = self._below_less_above(everyone)
        distance_sums = self._sums(self.weights * (self.values * net_shares - net_sums))
        influences = (distance_sums - everyone.gini * self._group_weights * self._group_means) / mean
        slopes = self.weights * (net_shares - everyone.gini) / mean
        return Statistic(float(distance_sums.sum()) / (2 * mean), influences, ALL_ROWS, slopes)

    def _near(self, value: float, reach: float) -> tuple[Ints, Floats]:
        """The rows within the kernel's reach of a value, and their terms of the density there."""
        rows = self._order[slice(*np.searchsorted(self.values, [value - reach, value + reach], sorter=self._order))]
        return rows, self.weights[rows] * _kernel(self.values[rows] - value, reach)

    def _below_less_above(self, everyone: Distribution) -> Iterator[Floats]:
        """For each row, the weight of smaller outcomes less that of larger ones; and then the same of their sums."""
        rising = self.values[self._order]
        for each in (everyone.weights, everyone.weights * everyone.values):
            by_row = np.empty(len(rising))
            by_row[self._order] = np.interp(rising, everyone.values, 2 * np.cumsum(each) - each - each.sum())
            yield by_row

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values)

    @cached_property
    def _group_weights(self) -> Floats:
        return self._sums(self.weights)

    @cached_property
    def _group_means(self) -> Floats:
        return self._sums(self.weights * self.values) / np.where(self._group_weights > 0, self._group_weights, 1.0)
