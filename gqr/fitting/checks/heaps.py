"""What the rows show of mass points, and the fits cannot: few values, and each group's own floor and ceiling."""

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
# With fewer rows for each, the values are few only because the rows are.
ROWS_PER_VALUE = 10
# So many rows show most outcomes to have many values, and spare the pass over all.
FIRST_ROWS = 1_000


class GroupHeaps(NamedTuple):
    """Each `(groups,)`. A share is of the group's weight, and zero if one row alone has that value."""

    floors: Floats
    floor_shares: Floats
    ceilings: Floats
    ceiling_shares: Floats
    value_counts: Floats  # of all the groups that were fitted together; infinite if they are not few


@dataclass(frozen=True)
class HeapFinder(Fitter):
    """Its results are the fields of `GroupHeaps`, as columns."""

    @property
    def is_by_quantile(self) -> bool:
        return False

    @property
    def at_mean(self) -> None:
        return None

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        outcomes, weights = regressions.outcomes(), regressions.weights()

        def heaps_in(block: GroupBlock) -> Floats:
            own, own_weights = outcomes[block.rows], None if weights is None else weights[block.rows]
            columns = []
            for extreme in (np.minimum, np.maximum):
                bounds = extreme.reduceat(own, block.starts[:-1])
                columns += [bounds, _weights_at(bounds, own, own_weights, block.starts)]
            return np.column_stack(columns)

        heaps = np.vstack(map_group_blocks(heaps_in, np.append(0, regressions.sizes.cumsum()), regressions.threads))
        heaps[:, 1::2] /= regressions.weight_sums[:, None]
        return {self: np.column_stack([heaps, np.full(len(heaps), _count_if_few(outcomes))])}


HEAPS = HeapFinder()


def heaps_of(summaries: Summaries) -> GroupHeaps | None:
    """None for a second stage alone, and where no quantile is fitted."""
    return GroupHeaps(*summaries.fits[HEAPS].T) if HEAPS in summaries.fits else None


def _weights_at(values: Floats, outcomes: Floats, weights: Floats | None, starts: Ints) -> Floats:
    rows = np.flatnonzero(outcomes == np.repeat(values, np.diff(starts)))
    firsts = np.searchsorted(rows, starts)
    counts = np.diff(firsts)
    return np.where(counts > 1, counts if weights is None else np.add.reduceat(weights[rows], firsts[:-1]), 0.0)


def _count_if_few(outcomes: Floats) -> float:
    if len(pd.unique(outcomes[:FIRST_ROWS])) > FEW_VALUES:
        return np.inf
    count = len(pd.unique(outcomes))
    return count if count <= FEW_VALUES else np.inf
