"""What the rows show of mass points, and the fits cannot: each group's floor and ceiling, and few values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.blocks import GroupBlock, map_group_blocks
from gqr.stage1.fitters import Fits, Fitter
from gqr.stage1.regressions import Regressions
from gqr.stage1.summaries import Summaries

# Years of schooling have about 20 values, and their quantiles move a whole year or not at all.
FEW_VALUES = 25
# So many rows show most outcomes to have many values, and spare the pass over all.
FIRST_ROWS = 1_000


class Bounds(NamedTuple):
    """The least or the greatest outcome of each group. Each `(groups,)`."""

    values: Floats
    shares: Floats  # of the group's weight; zero if one observation alone has that value
    counts: Floats  # of the observations that have it
    next_counts: Floats  # of those that have the next value inwards; it may be zero if one alone has the bound


class GroupHeaps(NamedTuple):
    floors: Bounds
    ceilings: Bounds


@dataclass(frozen=True)
class HeapFinder(Fitter):
    """Its results are the columns of `_ends`, for floors and then ceilings. `ROW_QUANTILES` come of the same work."""

    @property
    def is_by_quantile(self) -> bool:
        return False

    @property
    def at_mean(self) -> None:
        return None

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        outcomes, weights = regressions.outcomes(), regressions.weights()

        def bounds_in(block: GroupBlock) -> Floats:
            own = outcomes[block.rows], None if weights is None else weights[block.rows], block.starts
            return np.column_stack([*_ends(np.minimum, *own), *_ends(np.maximum, *own)])

        bounds = map_group_blocks(bounds_in, np.append(0, regressions.sizes.cumsum()), regressions.threads)
        return {self: np.vstack(bounds), ROW_QUANTILES: _quantiles_if_few_values(outcomes, weights, regressions)}


@dataclass(frozen=True)
class RowQuantiles(Fitter):
    """`(groups, quantiles)`: the outcome's, whatever the micro terms. NaN unless it has few values."""

    @property
    def at_mean(self) -> None:
        return None

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return {}


HEAPS = HeapFinder()
ROW_QUANTILES = RowQuantiles()


def heaps_of(summaries: Summaries) -> GroupHeaps | None:
    """None for a second stage alone, where no quantile is fitted, and where the outcome varies within no group."""
    if HEAPS not in summaries.fits:
        return None
    floors, ceilings = (_bounds(columns, summaries) for columns in np.split(summaries.fits[HEAPS].T, 2))
    return GroupHeaps(floors, ceilings) if (floors.values < ceilings.values).any() else None


def _bounds(ends: Floats, summaries: Summaries) -> Bounds:
    """In a table of counts, one row holds all the observations of a value."""
    values, rows, weights, next_rows, next_weights = ends
    counts, next_counts = (weights, next_weights) if summaries.has_counts else (rows, next_rows)
    return Bounds(values, np.where(counts > 1, weights / summaries.groups.weight_sums, 0.0), counts, next_counts)


def _ends(extreme: np.ufunc, outcomes: Floats, weights: Floats | None, starts: Ints) -> list[Floats]:
    """Each group's extreme value, the count and the weight of its rows, and those of the next value inwards."""
    sizes = np.diff(starts)
    values, is_on_bound, totals = _at_extreme(extreme, outcomes, weights, sizes)
    has_next = (totals.max(axis=0) > 1) & (totals[0] < sizes)
    next_totals = np.zeros(totals.shape)
    if has_next.any():
        is_other = np.repeat(has_next, sizes) & ~is_on_bound
        others = outcomes[is_other], None if weights is None else weights[is_other]
        next_totals[:, has_next] = _at_extreme(extreme, *others, (sizes - totals[0]).astype(np.int64)[has_next])[2]
    return [values, *totals, *next_totals]


def _at_extreme(
    extreme: np.ufunc, outcomes: Floats, weights: Floats | None, sizes: Ints
) -> tuple[Floats, Bools, Floats]:
    """The groups' extreme values, the rows that have them, and those rows' counts and weights `(2, groups)`."""
    starts = sizes.cumsum() - sizes
    values = extreme.reduceat(outcomes, starts)
    is_extreme = outcomes == np.repeat(values, sizes)
    rows = np.flatnonzero(is_extreme)
    firsts = np.searchsorted(rows, starts)
    counts = np.diff(firsts, append=len(rows))
    sums = counts if weights is None else np.add.reduceat(weights[rows], firsts)
    return values, is_extreme, np.array([counts, sums], np.float64)


def _quantiles_if_few_values(outcomes: Floats, weights: Floats | None, regressions: Regressions) -> Floats:
    sizes, quantiles = regressions.sizes, regressions.quantiles
    if len(pd.unique(outcomes[:FIRST_ROWS])) > FEW_VALUES or len(values := np.sort(pd.unique(outcomes))) > FEW_VALUES:
        return np.broadcast_to(np.nan, (len(sizes), len(quantiles)))  # It takes no memory.
    cells = np.repeat(np.arange(len(sizes)) * len(values), sizes) + np.searchsorted(values, outcomes)
    totals = np.bincount(cells, weights, len(sizes) * len(values)).reshape(len(sizes), -1).cumsum(axis=1)
    return np.column_stack([values[(totals < quantile * totals[:, -1:]).sum(axis=1)] for quantile in quantiles])
