"""Weighted selection: the order statistic at which a running mass reaches a target."""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import least, lesser, load, repeat, total, where

# A plain quantile is tied when the cumulative weight is within this share of the total from its target.
TIE = 1e-9
# The search for a distance aims at this many times the mass that is wanted, and is content with up to that many.
AIM = 1.2
CONTENT = 1.5
# It changes the distance by at most this factor at a time, since values may be heaped.
LARGEST_FACTOR = 8.0
# Each attempt reads every row, so after the first few any distance that holds enough will do.
CHOOSY_ATTEMPTS = 3
# At the largest factor, these span all floats.
ATTEMPTS = 700


@step
def _partition(keys: Floats, candidates: Ints, low: int, high: int, pivot: float, strict: bool) -> int:
    """Move the entries below the pivot (or, unless `strict`, up to it) to the front, with no branch to mispredict."""
    split = low
    for k in range(low, high):
        row = candidates[k]
        candidates[k] = candidates[split]
        candidates[split] = row
        split += (keys[row] < pivot) | ((keys[row] == pivot) & (not strict))
    return split


@step
def select(keys: Floats, masses: Floats, candidates: Ints, first: int, stop: int, target: float) -> int:
    """The position in `candidates` at which the mass, summed by rising key, first reaches `target`.

    `candidates[first:stop]` lists rows, and is reordered so that those with smaller keys come
    before that position. Returns -1 if the whole mass falls short.
    """
    low, high = first, stop
    strict = first < stop  # True in the loop; as a constant it would have numba compile `_partition` twice.
    while low < high:
        front = keys[candidates[low]]
        middle = keys[candidates[(low + high) // 2]]
        back = keys[candidates[high - 1]]
        pivot = max(min(front, middle), min(max(front, middle), back))  # their median
        split = _partition(keys, candidates, low, high, pivot, strict)
        pivot_is_smallest = split == low
        if pivot_is_smallest:  # Take it and its equals.
            split = max(_partition(keys, candidates, low, high, pivot, not strict), low + 1)
        mass = 0.0
        for k in range(low, split):
            mass += masses[candidates[k]]
            if pivot_is_smallest and mass >= target:
                return k
        if mass >= target:
            high = split
        else:
            target -= mass
            low = split
    # Rounding can exhaust a range whose mass had reached the target.
    return high - 1 if high < stop else -1


@step
def reach(values: Floats, sign: float, masses: Floats, n: int, wanted: float, distance: float) -> float:
    """From a guess, find a `distance` from zero that holds the mass `wanted` of the values of one sign, or all."""
    enough = 0.0
    for attempt in range(ATTEMPTS):
        within = repeat(0.0)
        beyond = repeat(math.inf)
        for i in range(0, n, LANES):
            value = sign * load(values, i)
            within += where((value > 0.0) & (value <= distance), load(masses, i), repeat(0.0))
            beyond = lesser(where(value > distance, value, repeat(math.inf)), beyond)
        mass = total(within)
        next_value = least(beyond)
        if mass >= wanted or next_value == math.inf:
            enough = distance
            if mass <= CONTENT * wanted:
                break
        if attempt < CHOOSY_ATTEMPTS:
            distance *= min(max(AIM * wanted / mass, 1 / LARGEST_FACTOR), LARGEST_FACTOR)
        elif enough > 0:
            break
        else:
            distance *= LARGEST_FACTOR
        if mass < wanted:
            distance = max(distance, next_value)
    return enough
