"""Number the distinct values of a column, or of several."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints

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
