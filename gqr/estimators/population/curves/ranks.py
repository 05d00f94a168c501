"""Each row's rank within its group, as the weights with which it takes an effect from those at 50 quantiles.

A row takes the mean effect over the fitted quantiles that it ties with, or else over the two that it lies between.
Beyond the outermost, the effect goes on along a straight line in the outcome. That and `Ranks.stretch` are gqr's own.
Both are exact, to first order, for an effect on the location and the scale.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.estimators.population.parts import Part
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.summaries import Summaries
from gqr.stage2.rounding import DOUBLE_ROUNDING

# Ten points would add 5% of bias to the effect on the variance within groups.
GRID = (np.arange(50) + 0.5) / 50
# A fit passes through a row if it is this close, as a share of the outcome's spread in the group.
TIE = 1e-9
# A tail's slope is that over so many steps of the grid, from 0.89 to 0.99. Fewer would make it noisy.
TAIL_STEPS = 5
# The line ends this many of those spans beyond the grid, about 8 standard deviations of a normal outcome from its
# mean. So a code such as 999999 gets no effect in proportion.
FARTHEST = 5.0
# What ranking costs a group, in rows: one for its level and about one for the noise of its order statistics. A slope
# costs more than in least squares, by as much as a median is noisier than a normal mean.
ROWS_FOR_RANKS = 2
ROWS_FOR_SLOPE = np.pi / 2
# Where that is over half of the rows, the first-order rule for the stretch would run away.
MOST_STRETCH = 2.0
# Rows between two chances for Ctrl-C, and in one thread's task.
ROWS_AT_ONCE = 500_000


@dataclass(frozen=True, kw_only=True)
class Ranks:
    """A linear map from curves `(groups, grid)` to the rows, and its transpose."""

    first: Ints  # (rows,) the first point that a row takes, in a flat (groups, grid + 1)
    end: Ints  # (rows,) one after the last
    beyond: Floats  # (rows,) how far outside the grid, in spans of the tail; negative under it
    group_count: int
    # Ranks among n rows after k slopes are noisy, and so pass on only 1 − (2 + kπ/2)/n of an effect's slope over
    # quantiles. Rounding and jitter lose their share of the variance. A stretch about the curve's mean undoes that.
    stretch: float

    @classmethod
    def of(cls, part: Part, spans: Floats, unit: float, stretch: float) -> Self:
        """A row that was rounded to `unit` ties with every fit that would round to it. `spans` are the tails'."""
        sizes = part.sizes
        under, up_to, excess = _count_fits(part, unit)
        is_between = under == up_to
        offsets = np.repeat(np.arange(len(sizes)) * (len(GRID) + 1), sizes)
        outside = np.flatnonzero(excess)
        own_spans = spans[offsets[outside] // (len(GRID) + 1), 1 * (excess[outside] > 0)]
        excess[outside] = (excess[outside] / np.where(own_spans > 0, own_spans, np.inf)).clip(-FARTHEST, FARTHEST)
        return cls(
            first=offsets + np.maximum(under - is_between, 0),
            end=offsets + np.minimum(up_to + is_between, len(GRID)),
            beyond=excess,
            group_count=len(sizes),
            stretch=stretch,
        )

    def at_rows(self, curves: Floats) -> Floats:
        """`(rows,)`: each row's effect, from its group's curve."""
        # Without its mean a flat curve is zero, and so reaches every row free of the sums' rounding.
        means = curves.mean(axis=1, keepdims=True)
        curves = self.stretch * (curves - means)
        sums = np.pad(np.cumsum(curves, axis=1), [(0, 0), (1, 0)]).ravel()
        effects = (sums[self.end] - sums[self.first]) / (self.end - self.first)
        effects += np.repeat(means, len(GRID) + 1)[self.first]
        outside = np.flatnonzero(self.beyond)
        beyond = self.beyond[outside]
        effects[outside] += beyond * (curves @ _TAIL_SLOPES.T)[self.first[outside] // (len(GRID) + 1), 1 * (beyond > 0)]
        return effects

    def to_curves(self, values: Floats, rows: Ints | slice) -> Floats:
        """`(groups, grid)`: the derivative by the curves of Σ values·effects over some rows."""
        first, end, beyond = self.first[rows], self.end[rows], self.beyond[rows]
        size = self.group_count * (len(GRID) + 1)
        each = values / (end - first)
        steps = np.bincount(first, each, size) - np.bincount(end, each, size)
        loads = np.cumsum(steps.reshape(self.group_count, -1), axis=1)[:, :-1]
        outside = np.flatnonzero(beyond != 0)
        tails = 2 * (first[outside] // (len(GRID) + 1)) + (beyond[outside] > 0)
        on_tails = np.bincount(tails, values[outside] * beyond[outside], 2 * self.group_count)
        loads = loads + on_tails.reshape(-1, 2) @ _TAIL_SLOPES
        return self.stretch * loads + (1 - self.stretch) * loads.mean(axis=1, keepdims=True)


# (2, grid): a curve's rise over the lower tail's span, and over the upper's.
_TAIL_SLOPES = np.eye(len(GRID))[[TAIL_STEPS, -1]] - np.eye(len(GRID))[[0, -1 - TAIL_STEPS]]


def stretch_of(summaries: Summaries, unit: float) -> float:
    slope_counts = summaries.fitter.ranks(summaries.r_factors) - 1
    lost = (ROWS_FOR_RANKS + ROWS_FOR_SLOPE * slope_counts).sum() / summaries.groups.sizes.sum()
    if unit:
        lost += unit**2 / 6 / max(summaries.chosen_fits[:, :, 0].mean(axis=0).var(), unit**2)
    return 1 / max(1 - lost, 1 / MOST_STRETCH)


def tail_spans(curves: Floats) -> Floats:
    """`(groups, 2)`. A small group's own may be zero, so they are those of all groups, at each one's scale."""
    scales = np.abs(curves - curves.mean(axis=1, keepdims=True)).mean(axis=1)
    has_scale = scales > DOUBLE_ROUNDING * np.abs(curves).max(axis=1)
    if not has_scale.any():
        return np.zeros((len(curves), 2))
    return np.outer(scales * has_scale, _TAIL_SLOPES @ curves.sum(axis=0) / scales.sum())


def _count_fits(part: Part, unit: float) -> tuple[Ints, Ints, Floats]:
    from gqr.stage1.kernels.ranks import count_fits_below

    summaries = part.summaries
    fits, bases = summaries.chosen_fits, summaries.bases
    ties = unit / 2 + TIE * summaries.outcome_spreads + DOUBLE_ROUNDING * np.abs(fits[:, :, 0]).max(axis=1)
    starts = np.append(0, np.cumsum(summaries.groups.sizes)).astype(np.int64)
    under, up_to = np.empty((2, starts[-1]), np.int8)
    excess = np.zeros(starts[-1])
    row_values = np.ascontiguousarray(part.values)

    def count(block: Ints) -> None:
        coefficients = np.ascontiguousarray(back_substitute(bases[block], fits[block]).transpose(0, 2, 1))
        own_starts = starts[block[0] : block[-1] + 2]
        count_fits_below(row_values, own_starts, coefficients, ties[block], np.empty(len(GRID)), under, up_to, excess)

    firsts = np.flatnonzero(np.diff(starts[:-1] // ROWS_AT_ONCE)) + 1
    part.regressions.threads.map(count, np.split(np.arange(len(ties)), firsts), "ranks")
    return under, up_to, excess
