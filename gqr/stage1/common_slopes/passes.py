"""The passes over one part's rows: all rows in memory, and a partition's on Dask.

Each pass is told its `Position`, and the fit there is only cached. So Dask may move a part, spill it, or make it again
after its worker has died. Passes are cut into tasks that do not depend on the number of threads, so neither does any
rounding. A task takes milliseconds, so Ctrl-C stops a pass at once.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.common_slopes import kernels
from gqr.stage1.common_slopes.kernels import MicroRows, Scratch, State
from gqr.stage1.regressions import Regressions

# A block's columns hold about this many numbers, so that they stay in a core's cache between two uses.
BLOCK_NUMBERS = 24_000
# A task this large makes the cost of handing it out negligible.
BLOCKS_PER_TASK = 32
# Outcomes that differ by this share of their level, which is a few of its last digits, are equal but for rounding.
ROUNDING = 1e-15
# A sign has changed if it moved by this share of its row's weight. Less is rounding in a group's balance.
CHANGED = 1e-7


class Position(NamedTuple):
    slopes: tuple[float, ...]  # orthonormal
    quantile: float
    tie: float  # the difference below which two residuals are equal
    spread: float = np.inf  # of the residuals, roughly. It only says how near to seek a group's quantile first.
    clip: "Clip | None" = None


class Clip(NamedTuple):
    """The outcomes are the residuals at `base`, and none is further out than `limit`."""

    base: Position
    limit: float


class NearRows(NamedTuple):
    """The rows that are near the fit, sorted by group."""

    residuals: Floats  # (rows,) from their group's quantile
    columns: Floats  # (slopes, rows)
    weights: Floats
    signs: Floats
    sizes: Ints  # (groups that have any,)
    roundings: Floats  # of those groups

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate(values, axis=-1) for values in zip(*parts, strict=True)))


def _arrange_rows(regressions: Regressions, kept: Ints, to_slopes: Floats, mean_weight: float) -> MicroRows:
    values, weights, starts = regressions.rows()
    means = regressions.r_factors[:, 0, 1:]
    sizes = np.diff(starts)
    slope_count = len(kept)
    block_of_group = starts[:-1] // max(BLOCK_NUMBERS // slope_count, 1)
    blocks = np.append(np.flatnonzero(np.diff(block_of_group, prepend=-1)), len(sizes))

    columns = np.empty((slope_count, starts[-1]))
    for first, last in pairwise(blocks):
        block = slice(starts[first], starts[last])
        centres = np.repeat(means[first:last, kept].T, sizes[first:last], axis=1)
        columns[:, block] = to_slopes.T @ (values[1 + kept, block] - centres)

    origins = _nearest_to_zero(values[0], starts)
    weights = np.ones(starts[-1]) if weights is None else weights / mean_weight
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


class Passes:
    def __init__(self, rows: MicroRows, thread_count: int) -> None:
        self._given = self._rows = rows
        self._thread_count = thread_count
        self._tasks = list(pairwise([*range(0, len(rows.blocks) - 1, BLOCKS_PER_TASK), len(rows.blocks) - 1]))
        self._largest_block = int(np.diff(rows.starts[rows.blocks]).max())
        self._state = State(
            residuals=np.empty(len(rows.outcome)),
            signs=np.empty(len(rows.outcome)),
            lows=np.zeros(len(rows.totals)),
            highs=np.zeros(len(rows.totals)),
            widths=np.empty(len(rows.totals)),
            scores=np.empty((len(rows.blocks) - 1, len(rows.columns))),
        )
        self._position: Position | None = None  # that of the state
        self._clip: Clip | None = None  # that of the rows
        self._distances: tuple[Position, Floats] | None = None

    @classmethod
    def of(cls, regressions: Regressions, *, kept: Ints, to_slopes: Floats, mean_weight: float) -> Self:
        """`kept` and `to_slopes` are those of the within regression. They and the mean weight are of all parts."""
        return cls(_arrange_rows(regressions, kept, to_slopes, mean_weight), regressions.threads.count)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the cache, which a pass may be changing meanwhile."""
        return type(self), (self._given, self._thread_count)

    def __sizeof__(self) -> int:
        """Dask places and spills its results by their size."""
        return sum(values.nbytes for values in (*self._given, *self._state))

    def totals(self) -> Floats:
        """`(groups,)`: of the weights."""
        return self._given.totals

    def outcome_range(self) -> Floats:
        return np.array([self._given.outcome.min(), self._given.outcome.max()])

    def largest_move(self, slopes: Floats) -> float:
        """Of any row's fit."""
        return float(np.abs(slopes @ self._given.columns).max())

    def score_sum(self, position: Position) -> Floats:
        return self._at(position).scores.sum(axis=0)

    def levels(self, position: Position) -> Floats:
        state = self._at(position)
        return self._rows.origins + (state.lows + state.highs) / 2

    def spreads(self, position: Position, tie: float) -> Floats:
        """`(groups, 2)`: the residuals' interquartile range, and their mean distance from the quantile."""
        self._at(position)
        spreads = np.empty((len(self._rows.totals), 2))
        self._run(kernels.measure_spreads, spreads)
        spreads[spreads <= tie + self._rows.roundings[:, None]] = 0.0
        return spreads

    def sampled_gaps(self, position: Position, tie: float, stride: int) -> Floats:
        """Between evenly spaced rows and their group's quantile, without ties."""
        state = self._at(position)
        rows = np.arange(0, len(state.residuals), stride)
        groups = self._groups_of(rows)
        gaps = np.abs(state.residuals[rows] - state.lows[groups])
        return gaps[gaps > tie + self._rows.roundings[groups]]

    def least_distances(self, position: Position, count: int, share: float) -> tuple[int, Floats]:
        """The number of tied rows, and the others' least distances: `count`, or that `share` of the rows if fewer."""
        distances = self._distances_at(position)
        tied = int(np.count_nonzero(distances <= position.tie))
        stop = min(tied + min(count, int(share * len(distances)) + 1), len(distances))
        least = np.partition(distances, stop - 1)[:stop]
        return tied, least[least > position.tie]

    def count_near(self, position: Position, radius: float) -> int:
        return int(np.count_nonzero(self._distances_at(position) <= radius))

    def near_rows(self, position: Position, radius: float) -> NearRows:
        rows = np.flatnonzero(self._distances_at(position) <= radius)
        state, group_of_row = self._at(position), self._groups_of(rows)
        firsts = np.flatnonzero(np.diff(group_of_row, prepend=-1))
        return NearRows(
            residuals=state.residuals[rows] - state.lows[group_of_row],
            columns=self._rows.columns[:, rows],
            weights=self._rows.weights[rows],
            signs=state.signs[rows],
            sizes=np.diff(firsts, append=len(rows)),
            roundings=self._rows.roundings[group_of_row[firsts]],
        )

    def far_rows_keep_signs(self, position: Position, radius: float, others: Sequence[Position]) -> bool:
        """Whether the rows beyond the radius have the same signs at the `others`."""
        distances = self._distances_at(position)
        signs = self._at(position).signs.copy()
        for other in others:
            new_signs = self._at(other).signs
            moved = np.flatnonzero(new_signs != signs)
            changed = moved[np.abs(new_signs[moved] - signs[moved]) > CHANGED * self._rows.weights[moved]]
            if (distances[changed] > radius).any():
                return False
        return True

    def group_scores(self, position: Position) -> Floats:
        self._at(position)
        scores = np.empty((len(self._rows.totals), len(self._rows.columns)))
        self._run(kernels.score_groups, scores)
        return scores

    def dispersions(self, position: Position, least_squares: Floats) -> Floats:
        self._at(position)
        dispersions = np.zeros((len(self._rows.totals), len(self._rows.columns)))
        self._run(kernels.measure_dispersions, np.array(least_squares), dispersions)
        return dispersions

    def score_differences(self, position: Position, move: float) -> Floats:
        """`(slopes, slopes)`: the summed score with each slope less `move`, minus that with it plus `move`."""
        self._at(position)
        shape = (len(position.slopes),) * 2

        def differences_of(task: tuple[int, int]) -> Floats:
            differences = np.zeros(shape)
            self._call(kernels.difference_scores, task, position.quantile, position.tie, move, differences)
            return differences

        return sum(self._map(differences_of), np.zeros(shape))

    def _at(self, position: Position) -> State:
        if position == self._position:
            return self._state
        if position.clip != self._clip:
            self._rows = self._given if position.clip is None else self._clipped(position.clip)
            self._clip = position.clip
        self._position = None
        self._state.widths[:] = position.spread / np.sqrt(np.diff(self._rows.starts))  # About a standard error.
        self._run(kernels.evaluate, np.array(position.slopes), position.quantile, position.tie)
        self._position = position
        return self._state

    def _clipped(self, clip: Clip) -> MicroRows:
        state = self._at(clip.base)
        outcome = state.residuals - np.repeat(state.lows, np.diff(self._given.starts))
        return self._given._replace(outcome=np.clip(outcome, -clip.limit, clip.limit, out=outcome))

    def _distances_at(self, position: Position) -> Floats:
        """`(rows,)`: how far the slopes must move, at the least, for each row to cross its group's quantile."""
        if self._distances is None or self._distances[0] != position:
            self._distances = None
            distances = np.empty(len(self._at(position).residuals))
            self._run(kernels.measure_distances, position.tie, distances)
            self._distances = position, distances
        return self._distances[1]

    def _groups_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self._given.starts, rows, side="right") - 1

    def _call(self, kernel: Callable[..., None], task: tuple[int, int], *arguments: Any) -> None:
        size = self._largest_block
        scratch = Scratch(candidates=np.empty(size, np.int64), moved=np.empty(size), signs=np.empty((2, size)))
        kernel(self._rows, self._state, scratch, *task, *arguments)

    def _map(self, function: Callable[[tuple[int, int]], Any]) -> list[Any]:
        if self._thread_count == 1 or len(self._tasks) == 1:
            return [function(task) for task in self._tasks]
        function((0, 0))  # Compile here, where Ctrl-C can reach.
        pool = ThreadPoolExecutor(self._thread_count, thread_name_prefix="gqr")
        try:
            return list(pool.map(function, self._tasks))
        finally:
            pool.shutdown(cancel_futures=True)

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        self._map(lambda task: self._call(kernel, task, *arguments))
