"""Number the distinct values of a column, or of several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.blocks import map_blocks, map_items
from gqr.threads import ONE_THREAD, ThreadOptions

# Whole numbers whose range is at most this many times their count are ranked faster by a table than by hashing.
_DENSE_RANGE = 4


class _Key(NamedTuple):
    """Whole numbers in a column's order, from `low` up to but not including `low + span`. Some may not occur."""

    values: Ints
    low: int
    span: int

    def offsets(self, rows: slice = slice(None)) -> Ints:
        return np.subtract(self.values[rows], self.low, dtype=np.int64, casting="unsafe")


def rank_codes(values: Floats) -> tuple[Ints, int]:
    """Each value's rank among the distinct values, and their number."""
    key = _as_key(values)
    if key.values is not values:  # Hashing has ranked them.
        return key.values, key.span
    return _close_gaps(key.offsets(), key.span, ONE_THREAD)


def joint_codes(columns: Sequence[Floats | pd.Index], threads: ThreadOptions = ONE_THREAD) -> tuple[Ints, int]:
    """The same for combinations of values, ranked by the first column first."""
    row_count = len(columns[0])
    key, *others = map_items(_as_key, [np.asarray(column) for column in columns], row_count, threads)
    if not others:
        return _close_gaps(key.offsets(), key.span, threads)
    for other in others:
        if not _is_dense(key.span * other.span, row_count):  # Without their gaps, the pairs may yet be.
            key, other = _without_gaps(key, threads), _without_gaps(other, threads)
        key = _pair(key, other, threads)
    return _close_gaps(key.values, key.span, threads)


def _is_dense(span: int, row_count: int) -> bool:
    return span <= _DENSE_RANGE * row_count


def _as_key(values: Floats) -> _Key:
    if len(values) and values.dtype.kind in "biu":
        low, high = int(values.min()), int(values.max())
        if _is_dense(high - low, len(values)) and high < 2**63:
            return _Key(values, low, high - low + 1)
    return _hashed(values.astype(np.float64, copy=False) if values.dtype.kind == "f" else values)


def _hashed(values: Floats) -> _Key:
    codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    return _Key(codes, 0, len(distinct))


def _pair(first: _Key, second: _Key, threads: ThreadOptions) -> _Key:
    """A key for their combinations, in a new array that counts from zero."""
    pairs = np.empty(len(first.values), np.int64)

    def fill(rows: slice) -> None:
        np.add(first.offsets(rows) * second.span, second.offsets(rows), out=pairs[rows])

    map_blocks(fill, len(pairs), threads)
    span = first.span * second.span
    return _Key(pairs, 0, span) if _is_dense(span, len(pairs)) else _hashed(pairs)


def _without_gaps(key: _Key, threads: ThreadOptions) -> _Key:
    codes, count = _close_gaps(key.offsets(), key.span, threads)
    return _Key(codes, 0, count)


def _close_gaps(offsets: Ints, span: int, threads: ThreadOptions) -> tuple[Ints, int]:
    """Overwrite whole numbers below `span` with their ranks, and count the distinct ones."""
    occurs = np.zeros(span, bool)
    occurs[offsets] = True
    if not occurs.all():
        rank_of_offset = np.cumsum(occurs) - 1

        def rank(rows: slice) -> None:
            offsets[rows] = rank_of_offset.take(offsets[rows])

        map_blocks(rank, len(offsets), threads)
    return offsets, int(np.count_nonzero(occurs))
