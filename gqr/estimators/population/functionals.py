"""Statistics of a population's outcomes, each with its influence function IF and that function's slope IF′ in y.

Moving the outcomes by dy moves a statistic by Σ w·IF′·dy. Drawing other groups moves it by their Σ w·IF.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints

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
    value: float
    influences: Floats  # (groups,) Σ w·IF
    rows: Ints | slice  # those in which IF′ is not zero
    slopes: Floats  # w·IF′ in those rows


def _cubic_step(distances: Floats) -> Floats:
    """How much of a rounded row lies under a point so many units above it.

    Summed over rows, this is Catmull and Rom's cubic through the shares at the edges of rounding, which are known.
    Straight lines between those would get the density wrong by up to a quarter, at half a standard deviation.
    """
    size = np.minimum(np.abs(distances), CUBIC_REACH)
    over_half = np.where(size < 0.5, size * (1.25 - size * size), 0.5 + (size - 0.5) * (size - CUBIC_REACH) ** 2 / 2)
    return 0.5 + np.sign(distances) * over_half


@dataclass(frozen=True, kw_only=True)
class Distribution:
    outcomes: Floats  # (rows,) sorted by group
    weights: Floats  # (rows,) summing to one; zero for those outside the population
    sizes: Ints  # (groups,)
    rounded_to: float = 0.0  # if positive, each row stands for a value that was rounded to this unit

    def quantile(self, probability: float) -> Statistic:
        value = self._spread_quantile(probability) if self.rounded_to else self.plain_quantile(probability)
        rows, kernel = self._near(value)
        if not kernel.any():  # A tie left the quantile in a gap, which any move of the outcomes carries along.
            rows, kernel = self._near(value, reach=2 * np.abs(self.outcomes - value)[self.weights > 0].min())
        density = kernel.sum()
        below = self._sums(self.weights * self.parts_below(value, ties=0.5))
        return Statistic(value, (below.sum() * self._group_weights - below) / density, rows, kernel / density)

    def share_below(self, threshold: float) -> Statistic:
        below = self._sums(self.weights * self.parts_below(threshold))
        share = float(below.sum())
        rows, kernel = self._near(threshold)
        return Statistic(share, below - share * self._group_weights, rows, -kernel)

    def mean(self) -> Statistic:
        return Statistic(self._mean, self._group_weights * (self._group_means - self._mean), ALL_ROWS, self.weights)

    def variance_within(self) -> Statistic:
        deviations = self.outcomes - np.repeat(self._group_means, self.sizes)
        weighted = self.weights * deviations
        squares = self._sums(weighted * deviations)
        variance = float(squares.sum())
        return Statistic(variance, squares - variance * self._group_weights, ALL_ROWS, 2 * weighted)

    def variance_between(self) -> Statistic:
        deviations = self._group_means - self._mean
        variance = float(self._group_weights @ deviations**2)
        slopes = self.weights * np.repeat(2 * deviations, self.sizes)
        return Statistic(variance, self._group_weights * (deviations**2 - variance), ALL_ROWS, slopes)

    def gini(self) -> Statistic:
        """E|Y − Y′| / 2μ, over two independent draws."""
        outcomes, weights, mean = self.outcomes, self.weights, self._mean
        if mean <= 0:
            return Statistic(np.nan, np.full(len(self.sizes), np.nan), ALL_ROWS, weights)
        # P(Y < y) − P(Y > y), and E[Y; Y < y] − E[Y; Y > y]
        net_shares = self._below_less_above(self._cumulative)
        distances = outcomes * net_shares - self._below_less_above(np.cumsum((weights * outcomes)[self._order]))
        distance_sums = self._sums(weights * distances)
        gini = float(distance_sums.sum()) / (2 * mean)
        influences = (distance_sums - gini * self._group_weights * (self._group_means + mean)) / mean
        return Statistic(gini, influences, ALL_ROWS, weights * (net_shares - gini) / mean)

    def plain_quantile(self, probability: float) -> float:
        """Of the outcomes as they are; at a tie, the middle of the two values."""
        ends = np.searchsorted(self._cumulative, [probability - TIE, probability + TIE])
        return float(self._sorted[ends.clip(max=len(self.outcomes) - 1)].mean())

    def shares_up_to(self, values: Floats) -> Floats:
        counts = np.searchsorted(self._sorted, values, side="right")
        return np.where(counts > 0, self._cumulative[counts - 1], 0.0)

    def parts_below(self, value: float, ties: float = 0.0) -> Floats:
        """Of each row. One that equals the value counts as the share `ties`."""
        if not self.rounded_to:
            return np.where(self.outcomes == value, ties, self.outcomes < value)
        parts = 1.0 * (self.outcomes < value)
        near = np.flatnonzero(np.abs(self.outcomes - value) < CUBIC_REACH * self.rounded_to)
        parts[near] = _cubic_step((value - self.outcomes[near]) / self.rounded_to)
        return parts

    @cached_property
    def ends(self) -> tuple[float, float]:
        present = self.outcomes[self.weights > 0]
        return float(present.min()), float(present.max())

    @cached_property
    def standard_deviation(self) -> float:
        return float(np.sqrt(self.weights @ (self.outcomes - self._mean) ** 2))

    @cached_property
    def bandwidth(self) -> float:
        """Silverman's, as the kernel's standard deviation."""
        from_range = (self.plain_quantile(0.75) - self.plain_quantile(0.25)) / NORMAL_IQR
        spread = min(self.standard_deviation, from_range) or self.standard_deviation or 1.0
        return max(0.9 * spread * float(self.weights @ self.weights) ** 0.2, self.rounded_to)

    def _spread_quantile(self, probability: float) -> float:
        from scipy.optimize import brentq

        step = self.rounded_to
        centre = self.plain_quantile(probability)
        reach = 1 + CUBIC_REACH  # From a unit beyond it, every row on one side counts wholly, and none on the other.
        first, end = np.searchsorted(self._sorted, centre + (reach + CUBIC_REACH) * step * np.array([-1, 1]))
        near = self._sorted[first:end]
        firsts = np.flatnonzero(np.diff(near, prepend=-np.inf))
        near, weights = near[firsts], np.add.reduceat(self.weights[self._order[first:end]], firsts)
        wholly_below = self._cumulative[first - 1] if first else 0.0

        def excess(value: float) -> float:
            return wholly_below + weights @ _cubic_step((value - near) / step) - probability

        low, high = centre - reach * step, centre + reach * step
        if abs(excess(centre)) <= TIE or excess(low) * excess(high) >= 0:
            return centre
        return float(np.clip(brentq(excess, low, high, xtol=ROOT * step), *self.ends))

    def _near(self, value: float, reach: float | None = None) -> tuple[Ints, Floats]:
        """The rows within the kernel's reach of a value, and their terms of the density there."""
        reach = reach or REACH * self.bandwidth
        first, end = np.searchsorted(self._sorted, [value - reach, value + reach])
        distances = (self._sorted[first:end] - value) / reach
        rows = self._order[first:end]
        return rows, self.weights[rows] * np.maximum(1 - distances**2, 0) * 0.75 / reach

    def _below_less_above(self, cumulative: Floats) -> Floats:
        """For each row, a sum over smaller outcomes less that over larger ones, from its running total."""
        last_of_ties = np.flatnonzero(np.append(self._sorted[1:] != self._sorted[:-1], True))
        up_to = cumulative[last_of_ties]
        net = np.append(0.0, up_to[:-1]) - (cumulative[-1] - up_to)
        by_row = np.empty(len(cumulative))
        by_row[self._order] = np.repeat(net, np.diff(last_of_ties, prepend=-1))
        return by_row

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.outcomes)

    @cached_property
    def _sorted(self) -> Floats:
        return self.outcomes[self._order]

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.weights[self._order])

    @cached_property
    def _group_weights(self) -> Floats:
        return self._sums(self.weights)

    @cached_property
    def _group_means(self) -> Floats:
        return self._sums(self.weights * self.outcomes) / np.where(self._group_weights > 0, self._group_weights, 1.0)

    @cached_property
    def _mean(self) -> float:
        return float(self._group_weights @ self._group_means)
