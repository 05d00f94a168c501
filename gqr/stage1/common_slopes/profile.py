"""The loss as a function of the slopes alone, with every group's intercept at its best.

All passes over the rows go through here. They are cut into tasks that do not depend on the number of threads, so
neither does any rounding. A task takes milliseconds, so Ctrl-C stops a pass at once.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.common_slopes import kernels
from gqr.stage1.common_slopes.kernels import MicroRows, Scratch, State
from gqr.stage1.common_slopes.within import WithinRegression

# A block's columns hold about this many numbers, so that they stay in a core's cache between two uses.
BLOCK_NUMBERS = 24_000
# A task this large makes the cost of handing it out negligible.
BLOCKS_PER_TASK = 32
# Residuals that differ by this share of the outcome's spread and the fit's size are equal but for rounding.
SAME = 1e-11
# So are those that differ by this share of the outcome's level, which is a few of its last digits.
ROUNDING = 1e-15
NORMAL_QUARTILE_RANGE = 1.349
# The lower quartile of a normal variable's distance from its mean.
NORMAL_SHORT_DISTANCE = 0.319
# A spread this many times the typical row's comes from wild outcomes that carry much weight.
SWOLLEN = 30.0
# So many rows, evenly spaced, give the typical distance as well as all would.
SAMPLED_ROWS = 5_000


def arrange_rows(
    values: Floats, weights: Floats | None, starts: Ints, means: Floats, within: WithinRegression
) -> MicroRows:
    """`values` holds the outcome and then the micro columns, whose group `means` are `(groups, columns)`."""
    sizes = np.diff(starts)
    slope_count = len(within.kept)
    block_of_group = starts[:-1] // max(BLOCK_NUMBERS // slope_count, 1)
    blocks = np.append(np.flatnonzero(np.diff(block_of_group, prepend=-1)), len(sizes))

    columns = np.empty((slope_count, starts[-1]))
    for first, last in pairwise(blocks):
        block = slice(starts[first], starts[last])
        centres = np.repeat(means[first:last, within.kept].T, sizes[first:last], axis=1)
        columns[:, block] = within.to_slopes.T @ (values[1 + within.kept, block] - centres)

    origins = _nearest_to_zero(values[0], starts)
    weights = np.ones(starts[-1]) if weights is None else weights / weights.mean()
    return MicroRows(
        outcome=values[0] - np.repeat(origins, sizes),
        columns=columns,
        norms=np.sqrt(np.einsum("ji,ji->i", columns, columns)),
        weights=weights,
        starts=starts,
        blocks=blocks,
        totals=np.add.reduceat(weights, starts[:-1]),
        origins=origins,
        roundings=ROUNDING * np.abs(origins),
    )


def _nearest_to_zero(outcome: Floats, starts: Ints) -> Floats:
    """The point of each group's range that is nearest to zero: an origin that is no outlier and costs no digits."""
    return np.clip(0.0, np.minimum.reduceat(outcome, starts[:-1]), np.maximum.reduceat(outcome, starts[:-1]))


class ProfileLoss:
    """It stands at one quantile and one vector of orthonormal slopes, where `move_to` put it."""

    def __init__(self, rows: MicroRows, pool: Executor | None) -> None:
        self.rows = rows
        self._pool = pool
        self._tasks = list(pairwise([*range(0, len(rows.blocks) - 1, BLOCKS_PER_TASK), len(rows.blocks) - 1]))
        self._largest_block = int(np.diff(rows.starts[rows.blocks]).max())
        group_count = len(rows.totals)
        self.state = State(
            residuals=np.empty(self.row_count),
            signs=np.empty(self.row_count),
            lows=np.zeros(group_count),
            highs=np.zeros(group_count),
            widths=np.full(group_count, np.inf),
            scores=np.empty((len(rows.blocks) - 1, self.slope_count)),
        )
        self.outcome_spread = 0.0
        self.move_to(np.zeros(self.slope_count), 0.5)
        self._outcome_scale = self._typical_distance()
        self.outcome_spread = self.spread()

    @property
    def row_count(self) -> int:
        return len(self.rows.outcome)

    @property
    def slope_count(self) -> int:
        return len(self.rows.columns)

    @property
    def tie(self) -> float:
        """The difference below which two residuals are equal."""
        return SAME * (self.outcome_spread + float(np.linalg.norm(self.slopes)))

    def move_to(self, slopes: Floats, quantile: float) -> Floats:
        """Return the score there: the direction in which the mean loss falls fastest."""
        self.slopes = np.array(slopes, np.float64)
        self.quantile = float(quantile)
        self._run(kernels.evaluate, self.slopes, self.quantile, self.tie)
        return self.score

    @property
    def score(self) -> Floats:
        return self.state.scores.sum(axis=0) / self.row_count

    @property
    def levels(self) -> Floats:
        """Each group's fit at the means of its columns, under the tie rule."""
        return self.rows.origins + (self.state.lows + self.state.highs) / 2

    def expect_spread(self, spread: float) -> None:
        """Let later passes seek each group's quantile first within about a standard error of its last place."""
        self.state.widths[:] = spread / np.sqrt(np.diff(self.rows.starts))

    def spread(self) -> float:
        """A robust standard deviation of the residuals within groups. It is zero only if the fit is perfect."""
        spreads = np.empty((len(self.rows.totals), 2))
        self._run(kernels.measure_spreads, spreads)
        spreads[spreads <= self.tie + self.rows.roundings[:, None]] = 0.0
        ranges, distances = spreads.T
        order = np.argsort(ranges)
        cumulative = np.cumsum(self.rows.totals[order])
        median_range = ranges[order[np.searchsorted(cumulative, (0.5 + kernels.TIE) * cumulative[-1])]]
        spread = float(median_range / NORMAL_QUARTILE_RANGE or np.average(distances, weights=self.rows.totals))
        scale = self._outcome_scale + float(np.linalg.norm(self.slopes))
        return spread if spread <= SWOLLEN * scale else min(self._typical_distance(), scale)

    def _typical_distance(self) -> float:
        """Of a row from its group's quantile, without weights or ties, as a standard deviation. Infinite if all tie."""
        rows = np.arange(0, self.row_count, 1 + self.row_count // SAMPLED_ROWS)
        groups = np.searchsorted(self.rows.starts, rows, side="right") - 1
        distances = np.abs(self.state.residuals[rows] - self.state.lows[groups])
        distances = distances[distances > self.tie + self.rows.roundings[groups]]
        return float(np.quantile(distances, 0.25, method="lower")) / NORMAL_SHORT_DISTANCE if len(distances) else np.inf

    @contextmanager
    def clipped(self, quantile: float, limit: float, base: Floats) -> Iterator[None]:
        """Within this, the outcomes are the residuals at the slopes `base`, and none is further out than `limit`.

        Slopes count from `base` meanwhile.
        """
        rows, slopes = self.rows, self.slopes
        self.move_to(base, quantile)
        outcome = self.state.residuals - np.repeat(self.state.lows, np.diff(rows.starts))
        self.rows = rows._replace(outcome=np.clip(outcome, -limit, limit, out=outcome))
        self.move_to(slopes - base, quantile)
        yield
        self.rows = rows
        self.move_to(base + self.slopes, quantile)

    def distances(self) -> Floats:
        """`(rows,)`: how far the slopes must move, at the least, for each row to cross its group's quantile."""
        distances = np.empty(self.row_count)
        self._run(kernels.measure_distances, self.tie, distances)
        return distances

    def group_scores(self) -> Floats:
        """`(groups, slopes)`, which sum to the score."""
        scores = np.empty((len(self.rows.totals), self.slope_count))
        self._run(kernels.score_groups, scores)
        return scores / self.row_count

    def dispersions(self, least_squares: Floats) -> Floats:
        """`(groups, slopes)`: how far each group's mean slopes lie from the common ones, beyond noise."""
        dispersions = np.zeros((len(self.rows.totals), self.slope_count))
        self._run(kernels.measure_dispersions, least_squares, dispersions)
        return dispersions

    def curvature(self, move: float) -> Floats:
        """The mean loss's Hessian, by central differences of the score."""

        def differences_of(task: tuple[int, int]) -> Floats:
            differences = np.zeros((self.slope_count, self.slope_count))
            self._call(kernels.difference_scores, task, self.quantile, self.tie, move, differences)
            return differences

        differences = sum(self._map(differences_of), np.zeros((self.slope_count, self.slope_count)))
        return (differences + differences.T) / (4 * move * self.row_count)

    def _call(self, kernel: Callable[..., None], task: tuple[int, int], *arguments: Any) -> None:
        size = self._largest_block
        scratch = Scratch(candidates=np.empty(size, np.int64), moved=np.empty(size), signs=np.empty((2, size)))
        kernel(self.rows, self.state, scratch, *task, *arguments)

    def _map(self, function: Callable[[tuple[int, int]], Any]) -> Iterator[Any]:
        if self._pool is None or len(self._tasks) == 1:
            return map(function, self._tasks)
        function((0, 0))  # Compile here, where Ctrl-C can reach.
        return self._pool.map(function, self._tasks)

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        list(self._map(lambda task: self._call(kernel, task, *arguments)))


@contextmanager
def open_profile(rows: MicroRows, thread_count: int) -> Iterator[ProfileLoss]:
    pool = ThreadPoolExecutor(thread_count, thread_name_prefix="gqr")
    try:
        yield ProfileLoss(rows, pool if thread_count > 1 else None)
    finally:
        pool.shutdown(cancel_futures=True)
