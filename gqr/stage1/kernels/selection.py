"""Weighted selection: the order statistic at which a running mass reaches a target."""

from gqr.arrays import Floats, Ints
from gqr.jit import step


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
def select(keys: Floats, masses: Floats, candidates: Ints, count: int, target: float) -> int:
    """The position in `candidates` at which the mass, summed by rising key, first reaches `target`.

    `candidates[:count]` lists rows, and is reordered so that those with smaller keys come
    before that position. Returns -1 if the whole mass falls short.
    """
    low, high = 0, count
    strict = count > 0  # True in the loop; as a constant it would have numba compile `_partition` twice.
    while low < high:
        first = keys[candidates[low]]
        middle = keys[candidates[(low + high) // 2]]
        last = keys[candidates[high - 1]]
        pivot = max(min(first, middle), min(max(first, middle), last))  # their median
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
    return high - 1 if high < count else -1
