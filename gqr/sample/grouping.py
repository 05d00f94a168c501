"""Number the groups, sort the rows by group, and see what is constant within groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.sample.variables import Variable

# Comparing in chunks keeps the temporaries in the cache, and stops early on a column that varies.
_CHUNK = 1 << 16
# Whole numbers whose range is at most this many times their count are ranked faster by a table than by hashing.
_DENSE_RANGE = 4


def rank_codes(values: Floats) -> tuple[Ints, int]:
    """Each value's rank among the distinct values, and their number."""
    if len(values) and values.dtype.kind in "biu":
        low = int(values.min())
        high = int(values.max())
        if high - low <= _DENSE_RANGE * len(values) and high < 2**63:
            offsets = np.subtract(values, low, dtype=np.int64, casting="unsafe")
            occurs = np.zeros(high - low + 1, bool)
            occurs[offsets] = True
            if occurs.all():
                return offsets, len(occurs)
            rank_of_offset = np.cumsum(occurs) - 1
            return rank_of_offset[offsets], int(occurs.sum())
    if values.dtype.kind == "f":
        values = values.astype(np.float64, copy=False)
    codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    return codes, len(distinct)


def joint_codes(columns: Sequence[Floats | pd.Index]) -> tuple[Ints, int]:
    """The same for combinations of values, ranked by the first column first."""
    codes, count = rank_codes(np.asarray(columns[0]))
    for column in columns[1:]:
        column_codes, column_count = rank_codes(np.asarray(column))
        codes, count = rank_codes(codes * column_count + column_codes)
    return codes, count


@dataclass(frozen=True)
class Layout:
    """Where the kept rows of the data go."""

    codes: Ints  # (data rows,) each row's group; anything for a row that is not kept
    keep: Bools | None  # (data rows,) None if every row is kept
    order: Ints  # (rows,) the kept rows by group
    starts: Ints  # (groups + 1,)
    in_order: bool  # every row is kept, and stays where it is

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def firsts(self) -> Ints:
        """Each group's first row in the data."""
        return self.order[self.starts[:-1]]

    def gather(self, values: Floats) -> Floats:
        """A column of the data at the kept rows, sorted by group."""
        return values if self.in_order else values.take(self.order)

    def first_varying(self, variable: Variable) -> int | None:
        """A group in which the variable takes two values, if there is any."""
        values = variable.values
        first_values = values[self.firsts]
        for start in range(0, len(values), _CHUNK):
            rows = slice(start, start + _CHUNK)
            differs = values[rows] != first_values.take(self.codes[rows])
            if self.keep is not None:
                differs &= self.keep[rows]
            if differs.any():
                return int(self.codes[rows][differs.argmax()])
        return None

    def ranges(self, values: Floats) -> tuple[Floats, Floats]:
        """Each group's least and greatest value of a sorted column."""
        return np.minimum.reduceat(values, self.starts[:-1]), np.maximum.reduceat(values, self.starts[:-1])

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])


def arrange(codes: Ints, sizes: Ints, keep: Bools | None) -> Layout:
    """Sort the kept rows by group, given how many each group keeps; groups with none disappear."""
    order = np.arange(len(codes)) if keep is None else np.flatnonzero(keep)
    kept_codes = codes if keep is None else codes[order]
    is_sorted = bool((kept_codes[1:] >= kept_codes[:-1]).all())
    if not is_sorted:
        # Sorting (group, row) as one number is several times faster than a stable argsort.
        bits = len(codes).bit_length()
        order |= kept_codes << bits
        order.sort()
        order &= (1 << bits) - 1
    present = sizes > 0
    if not present.all():
        codes = np.maximum(np.cumsum(present) - 1, 0)[codes]
    starts = np.concatenate([[0], np.cumsum(sizes[present])])
    return Layout(codes=codes, keep=keep, order=order, starts=starts, in_order=is_sorted and keep is None)
