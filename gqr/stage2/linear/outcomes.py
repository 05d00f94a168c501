"""A second stage's outcomes `(rows, quantiles)`, which can be read a block of rows at a time.

MD's are the first stage's fits, weighted and laid out in rows. With millions of groups, a copy of those would be most
of a fit's memory, so they are laid out as they are read.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints

# A block, and the residuals that are made from it, stay in the cache.
NUMBERS_AT_ONCE = 200_000


@dataclass(frozen=True, kw_only=True)
class StackedFits:
    fits: Floats  # (groups, quantiles, p)
    sqrt_weights: Floats  # (groups,)
    group_of_row: Ints
    coordinate_of_row: Ints

    def take(self, rows: slice) -> Floats:
        groups = self.group_of_row[rows]
        block = self.fits[groups, :, self.coordinate_of_row[rows]]
        block *= self.sqrt_weights[groups, None]
        return block


@dataclass(frozen=True)
class Outcomes:
    held: Floats  # all rows; or the first ones, if the others are `stacked`
    stacked: StackedFits | None = None

    @classmethod
    def of(cls, values: "Floats | Outcomes") -> "Outcomes":
        return values if isinstance(values, Outcomes) else cls(values)

    @classmethod
    def of_fits(cls, stacked: StackedFits) -> Self:
        if stacked.fits.size <= NUMBERS_AT_ONCE:
            return cls(stacked.take(slice(None)))
        return cls(np.zeros((0, stacked.fits.shape[1])), stacked)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.held if self.stacked is None else self.stacked.group_of_row), self.held.shape[1]

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[slice, Floats]]:
        """Runs of the rows from `start` to `stop`, and their values."""
        stop = self.shape[0] if stop is None else stop
        size = max(NUMBERS_AT_ONCE // self.shape[1], 1)
        last_held = min(len(self.held), stop)
        for first in range(start, last_held, size):
            rows = slice(first, min(first + size, last_held))
            yield rows, self.held[rows]
        for first in range(max(start, last_held), stop, size):
            assert self.stacked is not None
            rows = slice(first, min(first + size, stop))
            yield rows, self.stacked.take(rows)

    def whole(self) -> Floats:
        if self.stacked is None:
            return np.ascontiguousarray(self.held)
        values = np.empty(self.shape)
        for rows, block in self.blocks():
            values[rows] = block
        return values

    def with_first_rows(self, values: Floats) -> Self:
        others = self.held[len(values) :]
        return replace(self, held=np.vstack([values, others]) if len(others) else values)

    def projected_on(self, columns: Floats) -> Floats:
        """columns'y `(columns, quantiles)`"""
        return np.sum([columns[rows].T @ block for rows, block in self.blocks()], axis=0)

    def residuals(self, columns: Floats, coefficients: Floats) -> Iterator[tuple[slice, Floats]]:
        return ((rows, block - columns[rows] @ coefficients) for rows, block in self.blocks())
