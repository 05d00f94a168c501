"""What the rows show of mass points, and the fits cannot: each group's floor and ceiling, and few values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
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
    shares: Floats  # of the group's weight; zero if one row alone has that value
    counts: Floats  # of the rows that have it
    next_counts: Floats  # of the rows that have the next value inwards; zero if one row alone has the bound


class GroupHeaps(NamedTuple):
    floors: Bounds
    ceilings: Bounds


@dataclass(frozen=True)
class HeapFinder(Fitter):
    """Its results are the fields of both `Bounds`, as columns. `ROW_QUANTILES` come of the same work."""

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
            return np.column_stack([*_bounds(np.minimum, *own), *_bounds(np.maximum, *own)])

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
    floors, ceilings = (Bounds(*columns) for columns in np.split(summaries.fits[HEAPS].T, 2))
    return GroupHeaps(floors, ceilings) if (floors.values < ceilings.values).any() else None


def _bounds(extreme: np.ufunc, outcomes: Floats, weights: Floats | None, starts: Ints) -> Bounds:
    sizes = np.diff(starts)
    values = extreme.reduceat(outcomes, starts[:-1])
    is_on_bound = outcomes == np.repeat(values, sizes)
    rows = np.flatnonzero(is_on_bound)
    firsts = np.searchsorted(rows, starts)
    counts = np.diff(firsts)
    if weights is None:
        shares = counts / sizes
    else:
        shares = np.add.reduceat(weights[rows], firsts[:-1]) / np.add.reduceat(weights, starts[:-1])

    has_next = (counts > 1) & (counts < sizes)
    next_counts = np.zeros(len(sizes))
    if has_next.any():
        others, other_counts = outcomes[np.repeat(has_next, sizes) & ~is_on_bound], (sizes - counts)[has_next]
        other_starts = other_counts.cumsum() - other_counts
        is_next = others == np.repeat(extreme.reduceat(others, other_starts), other_counts)
        next_counts[has_next] = np.diff(np.searchsorted(np.flatnonzero(is_next), other_counts.cumsum()), prepend=0)
    return Bounds(values, np.where(counts > 1, shares, 0.0), 1.0 * counts, next_counts)


def _quantiles_if_few_values(outcomes: Floats, weights: Floats | None, regressions: Regressions) -> Floats:
    sizes, quantiles = regressions.sizes, regressions.quantiles
    if len(pd.unique(outcomes[:FIRST_ROWS])) > FEW_VALUES or len(values := np.sort(pd.unique(outcomes))) > FEW_VALUES:
        return np.broadcast_to(np.nan, (len(sizes), len(quantiles)))  # It takes no memory.
    cells = np.repeat(np.arange(len(sizes)) * len(values), sizes) + np.searchsorted(values, outcomes)
    totals = np.bincount(cells, weights, len(sizes) * len(values)).reshape(len(sizes), -1).cumsum(axis=1)
    return np.column_stack([values[(totals < quantile * totals[:, -1:]).sum(axis=1)] for quantile in quantiles])
