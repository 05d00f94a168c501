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
ALL_ROWS = slice(None)


class Statistic(NamedTuple):
    value: float
    influences: Floats  # (groups,) Σ w·IF
    rows: Ints | slice  # those in which IF′ is not zero
    slopes: Floats  # w·IF′ in those rows


@dataclass(frozen=True, kw_only=True)
class Distribution:
    outcomes: Floats  # (rows,) sorted by group
    weights: Floats  # (rows,) summing to one
    sizes: Ints  # (groups,)
    rounded_to: float = 0.0  # if positive, each row stands for an even spread over an interval this wide

    def quantile(self, probability: float) -> Statistic:
        value = self._spread_quantile(probability) if self.rounded_to else self.plain_quantile(probability)
        rows, kernel = self._near(value)
        if not kernel.any():  # A tie left the quantile in a gap, which any move of the outcomes carries along.
            rows, kernel = self._near(value, reach=2 * np.abs(self.outcomes - value).min())
        density = kernel.sum()
        below = self._sums(self.weights * self._shares_below(value, ties=0.5))
        return Statistic(value, (below.sum() * self._group_weights - below) / density, rows, kernel / density)

    def share_below(self, threshold: float) -> Statistic:
        below = self._sums(self.weights * self._shares_below(threshold, ties=0.0))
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

    def shares_between(self, lows: Floats, highs: Floats) -> Floats:
        """With both ends."""
        return self.shares_up_to(highs) - self.shares_up_to(np.nextafter(lows, -np.inf))

    def repeated_values(self, count: int) -> Floats:
        """Those that at least this many rows have, rising."""
        earlier, later = self._sorted[: 1 - count], self._sorted[count - 1 :]
        repeated = later[later == earlier]
        return repeated[np.diff(repeated, prepend=-np.inf) > 0]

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
        first, end = np.searchsorted(self._sorted, [centre - 2 * step, centre + 2 * step])
        near, weights = self._sorted[first:end], self.weights[self._order[first:end]]
        wholly_below = self._cumulative[first - 1] if first else 0.0

        def excess(value: float) -> float:
            return wholly_below + weights @ np.clip((value - near) / step + 0.5, 0, 1) - probability

        if abs(excess(centre)) <= TIE:
            return centre
        return float(brentq(excess, centre - step, centre + step, xtol=TIE * step))

    def _shares_below(self, value: float, ties: float) -> Floats:
        """Of each row. One that equals the value counts as the share `ties`."""
        if self.rounded_to:
            return np.clip((value - self.outcomes) / self.rounded_to + 0.5, 0, 1)
        return np.where(self.outcomes == value, ties, self.outcomes < value)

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
        return self._sums(self.weights * self.outcomes) / self._group_weights

    @cached_property
    def _mean(self) -> float:
        return float(self._group_weights @ self._group_means)
