"""The micro rows of the regressors, for a second stage that is not linear and so cannot work on R alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.sample.build import Sample


@dataclass(frozen=True)
class RegressorRows:
    """Sorted by group. Rows of a group that have the same regressors have the same fitted values, and stand once."""

    group_of_row: Ints
    columns: Mapping[int, Floats]  # the varying columns `(rows,)`, by their position in the design
    shares: Floats  # (rows,) of their group's weight

    @classmethod
    def of(cls, sample: Sample) -> Self:
        group_of_row = np.repeat(np.arange(len(sample.groups)), np.diff(sample.layout.starts))
        weights = np.ones(len(group_of_row)) if sample.weights is None else sample.weights
        order = np.lexsort([*sample.row_values[:0:-1], group_of_row])
        values = sample.row_values[1:, order]
        is_new = np.diff(group_of_row, prepend=-1) > 0
        is_new[1:] |= (values[:, 1:] != values[:, :-1]).any(axis=0)
        group_of_row = group_of_row[is_new]
        weights = np.add.reduceat(weights[order], np.flatnonzero(is_new))
        return cls(
            group_of_row=group_of_row,
            columns=dict(zip(sample.varying, values[:, is_new], strict=True)),
            shares=weights / np.bincount(group_of_row, weights)[group_of_row],
        )

    def take(self, positions: Ints) -> Self:
        """Those of some groups, numbered afresh."""
        starts = np.searchsorted(self.group_of_row, positions)
        counts = np.searchsorted(self.group_of_row, positions, side="right") - starts
        group_of_row = np.repeat(np.arange(len(positions)), counts)
        new_starts = np.cumsum(counts) - counts
        rows = np.arange(len(group_of_row)) + (starts - new_starts)[group_of_row]
        columns = {position: values[rows] for position, values in self.columns.items()}
        return type(self)(group_of_row, columns, self.shares[rows])
