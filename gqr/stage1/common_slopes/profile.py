"""The loss as a function of the slopes alone, with every group's intercept at its best.

All that the solver knows of the rows comes through here. It adds up what `passes` finds in each part: sums, a few
numbers for each group, and the rows near the fit.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np

from gqr.arrays import Floats
from gqr.errors import DataError
from gqr.stage1.common_slopes.kernels import TIE
from gqr.stage1.common_slopes.passes import Clip, NearRows, Passes, Position
from gqr.stage1.parts import OnePart, Parts

Result = TypeVar("Result")

# Residuals that differ by this share of the outcome's spread and the fit's size are equal but for rounding.
SAME = 1e-11
NORMAL_QUARTILE_RANGE = 1.349
# The lower quartile of a normal variable's distance from its mean.
NORMAL_SHORT_DISTANCE = 0.319
# A spread this many times the typical row's comes from wild outcomes that carry much weight.
SWOLLEN = 30.0
# So many rows, evenly spaced, give the typical distance as well as all would.
SAMPLED_ROWS = 5_000
# A part offers at most this many times its share of the nearest rows. If it has more, the radius comes out wider.
UNEVEN = 4.0
# From partitions, the rows near the fit may be this many, or this share of all if that is more.
MOST_GATHERED, MOST_GATHERED_SHARE = 1_000_000, 0.1


class ProfileLoss:
    """It stands at one quantile and one vector of orthonormal slopes, where `move_to` put it."""

    def __init__(self, parts: Parts[Passes], row_count: int, slope_count: int) -> None:
        self._parts = parts
        self.row_count = row_count
        self.slope_count = slope_count
        self.totals = np.concatenate(self._each(Passes.totals))  # (groups,) of the weights
        self._expected_spread = np.inf
        self._clip: Clip | None = None
        self.outcome_spread = 0.0
        self.move_to(np.zeros(slope_count), 0.5)
        self._outcome_scale = self._typical_distance()
        self.outcome_spread = self.spread()

    @property
    def tie(self) -> float:
        """The difference below which two residuals are equal."""
        return self._tie_at(self.slopes)

    def move_to(self, slopes: Floats, quantile: float) -> None:
        self.slopes = np.array(slopes, np.float64)
        self.quantile = float(quantile)
        self._position = self._position_at(self.slopes)
        self._score: Floats | None = None

    @property
    def score(self) -> Floats:
        """The direction in which the mean loss falls fastest."""
        if self._score is None:
            self._score = np.sum(self._each(Passes.score_sum, self._position), axis=0) / self.row_count
        return self._score

    def levels(self) -> Floats:
        """Each group's fit at the means of its columns, under the tie rule."""
        return np.concatenate(self._each(Passes.levels, self._position))

    def extent(self) -> float:
        """The range of the outcome, less each group's origin."""
        return float(np.ptp(self._each(Passes.outcome_range)))

    def largest_move(self) -> float:
        """That the slopes give to any row's fit."""
        return max(self._each(Passes.largest_move, self.slopes))

    def expect_spread(self, spread: float) -> None:
        """Let later passes seek each group's quantile first near its last place."""
        self._expected_spread = spread

    def spread(self) -> float:
        """A robust standard deviation of the residuals within groups. It is zero only if the fit is perfect."""
        ranges, distances = np.vstack(self._each(Passes.spreads, self._position, self.tie)).T
        order = np.argsort(ranges)
        cumulative = np.cumsum(self.totals[order])
        median_range = ranges[order[np.searchsorted(cumulative, (0.5 + TIE) * cumulative[-1])]]
        spread = float(median_range / NORMAL_QUARTILE_RANGE or np.average(distances, weights=self.totals))
        scale = self._outcome_scale + float(np.linalg.norm(self.slopes))
        return spread if spread <= SWOLLEN * scale else min(self._typical_distance(), scale)

    def _typical_distance(self) -> float:
        """Of a row from its group's quantile, without weights or ties, as a standard deviation. Infinite if all tie."""
        stride = 1 + self.row_count // SAMPLED_ROWS
        gaps = np.concatenate(self._each(Passes.sampled_gaps, self._position, self.tie, stride))
        return float(np.quantile(gaps, 0.25, method="lower")) / NORMAL_SHORT_DISTANCE if len(gaps) else np.inf

    @contextmanager
    def clipped(self, quantile: float, limit: float, base: Floats) -> Iterator[None]:
        """Within this, the outcomes are the residuals at the slopes `base`, and none is further out than `limit`.

        Slopes count from `base` meanwhile.
        """
        self._clip = Clip(self._position_at(base)._replace(quantile=float(quantile)), limit)
        self.move_to(self.slopes - base, quantile)
        yield
        self._clip = None
        self.move_to(base + self.slopes, quantile)

    def reach(self, row_count: int) -> tuple[float, int]:
        """How far the slopes must move for so many rows to cross, beyond those that are tied; and the number of those.

        Past half of all rows, the radius takes all.
        """
        share = UNEVEN * row_count / self.row_count
        tied_counts, least = zip(*self._each(Passes.least_distances, self._position, row_count + 1, share), strict=True)
        if 2 * (row_count + sum(tied_counts)) >= self.row_count:
            return np.inf, sum(tied_counts)
        return float(np.sort(np.concatenate(least))[: row_count + 1][-1]), sum(tied_counts)

    def near_rows(self, radius: float) -> NearRows:
        """Those that a move of the slopes within the radius could take across the fit."""
        if not isinstance(self._parts, OnePart) and self.row_count > MOST_GATHERED:
            count = sum(self._each(Passes.count_near, self._position, radius))
            if count > max(MOST_GATHERED, MOST_GATHERED_SHARE * self.row_count):
                raise DataError(
                    f"The common slopes at the {self.quantile:g} quantile rest on {count:,} of {self.row_count:,} "
                    "rows, as when the outcome has a mass point there. So many are not brought together from Dask's "
                    "partitions. Leave that quantile out, or pass data[columns].compute() with the columns that the "
                    "model uses."
                )
        return NearRows.joined(self._each(Passes.near_rows, self._position, radius))

    def far_rows_keep_signs(self, radius: float, points: list[Floats]) -> bool:
        """Whether the other rows are on the same side of the fit at each of these slopes."""
        others = [self._position_at(slopes) for slopes in points]
        return all(self._each(Passes.far_rows_keep_signs, self._position, radius, others))

    def group_scores(self) -> Floats:
        """`(groups, slopes)`, which sum to the score."""
        return np.vstack(self._each(Passes.group_scores, self._position)) / self.row_count

    def dispersions(self, least_squares: Floats) -> Floats:
        """`(groups, slopes)`: how far each group's mean slopes lie from the common ones, beyond noise."""
        return np.vstack(self._each(Passes.dispersions, self._position, least_squares))

    def curvature(self, move: float) -> Floats:
        """The mean loss's Hessian, by central differences of the score."""
        differences = np.sum(self._each(Passes.score_differences, self._position, move), axis=0)
        return (differences + differences.T) / (4 * move * self.row_count)

    def _tie_at(self, slopes: Floats) -> float:
        return SAME * (self.outcome_spread + float(np.linalg.norm(slopes)))

    def _position_at(self, slopes: Floats) -> Position:
        return Position(tuple(slopes.tolist()), self.quantile, self._tie_at(slopes), self._expected_spread, self._clip)

    def _each(self, method: Callable[..., Result], *arguments: Any) -> list[Result]:
        return list(self._parts.map(methodcaller(method.__name__, *arguments)))
