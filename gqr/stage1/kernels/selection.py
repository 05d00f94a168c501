"""Weighted selection: the order statistic at which a running mass reaches a target."""

from gqr.arrays import Floats, Ints
from gqr.jit import step


@step
def _partition(keys: Floats, ranks: Ints, low: int, high: int, pivot: float, strict: bool) -> int:
    """Move the entries below the pivot (or up to it) to the front, without a branch to mispredict."""
    split = low
    for k in range(low, high):
        row = ranks[k]
        ranks[k] = ranks[split]
        ranks[split] = row
        split += (keys[row] < pivot) | ((keys[row] == pivot) & (not strict))
    return split


@step
def select(keys: Floats, masses: Floats, ranks: Ints, count: int, target: float) -> int:
    """The position in `ranks` at which the mass, summed by rising key, first reaches `target`.

    `ranks[:count]` lists the candidates, and is reordered so that those with smaller keys come
    before that position. Returns -1 if the whole mass falls short.
    """
    low, high, strict = 0, count, count > 0
    while low < high:
        a, b, c = keys[ranks[low]], keys[ranks[(low + high) // 2]], keys[ranks[high - 1]]
        pivot = max(min(a, b), min(max(a, b), c))
        split = _partition(keys, ranks, low, high, pivot, strict)
        lowest = split == low
        if lowest:  # The pivot is the smallest key: take it and its equals.
            split = max(_partition(keys, ranks, low, high, pivot, not strict), low + 1)
        mass = 0.0
        for k in range(low, split):
            mass += masses[ranks[k]]
            if lowest and mass >= target:
                return k
        if mass >= target:
            high = split
        else:
            target -= mass
            low = split
    # Rounding can exhaust a range whose mass had reached the target.
    return high - 1 if high < count else -1
