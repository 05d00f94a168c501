"""The end of the set of values that a test accepts, where no formula gives it."""

from collections.abc import Callable

import numpy as np

from gqr.arrays import Bools, Floats

# The end is found to this share of the grid's step, which is beyond any digit that is shown.
PRECISION = 1e-7


def farthest_accepted(accepts: Callable[[Floats], Bools], distances: Floats, at_once: int = 1) -> float:
    """`distances` rise from one that is accepted. If the last is accepted too, the set is taken to have no end.

    The step beyond the last accepted one is then narrowed, by trying `at_once` distances within it at a time.
    """
    last = np.flatnonzero(accepts(distances)).max(initial=0)
    if last == len(distances) - 1:
        return np.inf
    inside, step = distances[last], distances[last + 1] - distances[last]
    finest = PRECISION * step
    while step > finest:
        step /= at_once + 1
        tried = inside + step * np.arange(1, at_once + 1)
        inside = tried[accepts(tried)].max(initial=inside)
    return float(inside)
