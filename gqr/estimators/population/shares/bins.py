"""The outcome's values, cut at thresholds, and the quantiles that any shares under those thresholds give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.estimators.population.functionals import TIE, PartOutcomes
from gqr.estimators.population.heaps import Heaps
from gqr.stage1.thresholds import MOST_THRESHOLDS

# Where the outcome has too many values for a threshold at each. The far tails are there for the mean.
SHARES = np.array([0.001, 0.005, 0.01, *np.arange(1, 50) / 50, 0.99, 0.995, 0.999])
# A quantile's slope is taken over this share of the population to either side: five thresholds in all.
WINDOW = 0.05
ACROSS_WINDOW = np.arange(-20, 21, 2) / 21
# The weight of values that a scenario has emptied. With none, their influence could not be computed.
TRACE = 1e-15


@dataclass(frozen=True)
class Bins:
    """The outcome's distinct values, cut at the thresholds. A scenario changes the bins' shares alone."""

    values: Floats  # rising
    starts: Ints  # (bins + 1,) among the values
    shapes: Floats  # (values,) the shares of their bins
    are_steps: Bools  # (bins,) single values on which a quantile stays until it jumps
    has_mild_heaps: bool  # if so, quantiles are interpolated, except on the steps
    moments: Floats  # (2, bins) over all rows, the mean and the mean square of the standardised outcome

    @classmethod
    def of(cls, heaps: Heaps, thresholds: Floats) -> Self:
        """The `thresholds` are those that the user asked for."""
        values, weights = heaps.values, heaps.shares
        cuts = np.arange(len(values))
        if len(values) > MOST_THRESHOLDS:
            masses = np.flatnonzero(heaps.are_mass_points)
            asked = np.searchsorted(values, thresholds)
            cuts = np.concatenate([np.searchsorted(np.cumsum(weights), SHARES), masses, masses + 1, asked])
        starts = np.unique([0, *cuts, len(values)])
        sizes = np.diff(starts)
        # A bin that the population lacks takes its shape from the other rows.
        weights = np.where(np.repeat(np.add.reduceat(weights, starts[:-1]), sizes) > 0, weights, heaps.counts)
        shapes = weights / np.repeat(np.add.reduceat(weights, starts[:-1]), sizes)
        has_mild_heaps = bool(heaps.are_mild.any())
        is_step = heaps.are_mass_points & ~heaps.are_mild if heaps.has_many_values else np.ones(len(values), bool)
        are_steps = (sizes == 1) & is_step[starts[:-1]]
        standardised = (values - heaps.centre) / np.sqrt(heaps.variance)
        sums = np.add.reduceat(heaps.counts * standardised ** np.arange(3)[:, None], starts[:-1], axis=1)
        return cls(values, starts, shapes, are_steps, has_mild_heaps, sums[1:] / sums[0])

    @property
    def thresholds(self) -> Floats:
        return self.values[self.starts[1:-1]]

    @cached_property
    def means(self) -> Floats:
        return np.add.reduceat(self.values * self.shapes, self.starts[:-1])

    def outcomes(self, shares: Floats) -> PartOutcomes:
        """With the values as rows, and the bins as groups."""
        sizes = np.diff(self.starts)
        weights = np.repeat(np.diff(closed(shares)) + TRACE, sizes) * self.shapes
        return PartOutcomes(values=self.values, weights=weights, sizes=sizes)

    def places(self, shares: Floats, probability: float) -> tuple[Ints, Floats]:
        """A quantile's bin and how far into it, for each set of sorted `shares` `(..., thresholds)`."""
        edges = closed(shares)
        bins = (shares < probability - TIE).sum(axis=-1)
        low, high = (np.take_along_axis(edges, (bins + side)[..., None], -1)[..., 0] for side in (0, 1))
        return bins, ((probability - low) / np.maximum(high - low, TRACE)).clip(0, 1)

    def quantile(self, shares: Floats, probability: float) -> Floats:
        """The least value that so many do not exceed; or with mild heaps, the mean mid-quantile in a window."""
        if self.has_mild_heaps:
            return np.apply_along_axis(self._smoothed_quantile, -1, shares, probability)
        bins, fractions = self.places(shares, probability)
        positions = np.searchsorted(self._cumulative, bins + np.maximum(fractions - TIE, TIE))
        return self.values[positions.clip(self.starts[bins], self.starts[bins + 1] - 1)]

    def quantile_slope(self, shares: Floats, probability: float) -> float:
        """One over the density, and zero on a step."""
        low, high = self._window(shares, probability)
        quantile = self._mid_quantiles if self.has_mild_heaps else self.quantile
        return float(quantile(shares, high) - quantile(shares, low)) / max(high - low, TIE)

    def _window(self, shares: Floats, probability: float) -> tuple[float, float]:
        """The probabilities round one, as far as the nearest steps."""
        edges, steps = closed(shares), np.flatnonzero(self.are_steps)
        own = (shares < probability - TIE).sum()
        if self.are_steps[own]:
            return probability, probability
        reach = min(WINDOW, probability / 2, (1 - probability) / 2)
        low = max(probability - reach, edges[steps[steps < own] + 1].max(initial=0) + 2 * TIE)
        return low, min(probability + reach, edges[steps[steps > own]].min(initial=1))

    def _smoothed_quantile(self, shares: Floats, probability: float) -> float:
        """Uneven heaps put kinks in the mid-quantiles, which no standard error follows. The mean takes them out."""
        low, high = self._window(shares, probability)
        reach = max(min(probability - low, high - probability), 0.0)
        found = self._mid_quantiles(shares, probability + reach * ACROSS_WINDOW)
        return float(np.clip(found.mean(), found[0], found[-1]))  # On a step, its value is free of rounding.

    def _mid_quantiles(self, shares: Floats, probabilities: Any) -> Floats:
        """On the line through each bin's mean at the middle of its share. It is flat across a step."""
        edges = closed(shares)
        inset = np.where(self.are_steps, 0.0, np.diff(edges) / 2)
        knots = np.column_stack([edges[:-1] + inset, edges[1:] - inset]).ravel()
        return np.interp(probabilities, knots, self.means.repeat(2))

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.shapes)


def closed(shares: Floats) -> Floats:
    """With 0 before them and 1 after."""
    zeros = np.zeros((*shares.shape[:-1], 1))
    return np.concatenate([zeros, shares, zeros + 1], axis=-1)
