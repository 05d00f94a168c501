"""Arithmetic on `LANES` neighbouring values at once, in the processor's vector registers.

A kernel walks a column with `for i in range(0, n, LANES)`, and so reads and writes up to `padded(n)`.
Lanes take `abs`, and + - * / < <= == >= > with other lanes or with a float. Comparisons take &.

Each function is written here for a single lane, as it runs without numba's internals. The wide ones are in `simd.py`.
"""

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import LANES, lanewise, step

Lanes = float


@step
def padded(n: int) -> int:
    return (n + LANES - 1) & -LANES


@lanewise
def load(vector: Floats, i: int) -> Lanes:
    return vector[i]


@lanewise
def load_before(vector: Floats, i: int, stop: int, filler: float) -> Lanes:
    """For a vector without padding: from `stop` on it reads nothing, and gives the filler."""
    return vector[i] if i < stop else filler


@lanewise
def store(vector: Floats, i: int, values: Lanes) -> None:
    vector[i] = values


@lanewise
def repeat(value: float) -> Lanes:
    return np.float64(value)  # As plain Python, too, it may then divide by zero.


@lanewise
def positions(i: int) -> Lanes:
    """i, i + 1 and so on."""
    return float(i)


@lanewise
def where(condition: bool, chosen: Lanes, otherwise: Lanes) -> Lanes:
    return chosen if condition else otherwise


@lanewise
def lesser(values: Lanes, others: Lanes) -> Lanes:
    """A NaN among `values` is passed over."""
    return values if values < others else others


@lanewise
def total(values: Lanes) -> float:
    return values


@lanewise
def anywhere(condition: bool) -> bool:
    return condition


@lanewise
def least(values: Lanes) -> float:
    return values


@lanewise
def tagged(values: Lanes, i: int, bits: int) -> Lanes:
    """Each value with its position in these lowest bits, so that no two are equal and the least says where it is."""
    return np.int64((np.float64(values).view(np.int64) & ~bits) | i).view(np.float64)


@lanewise
def tag_of(value: float, bits: int) -> int:
    return int(np.float64(value).view(np.int64) & bits)


@lanewise
def append_where(condition: bool, i: int, found: Ints, count: int) -> int:
    """Add to `found[:count]` the positions where the condition holds, and return the new count.

    It may write over the `LANES` entries from `count` on.
    """
    found[count] = i
    return count + condition
