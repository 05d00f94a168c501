"""Choose the edge along which the simplex leaves a vertex.

A vertex is a fit through p rows, its basis. Each sits in a slot, and `inverse[:, slot]` is the edge
that frees that row and holds the others. Each row that the fit crosses along an edge raises the
objective's slope; the shortfall is how far that must rise to be flat.
"""

import math

from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import anywhere, least, lesser, load, positions, repeat, store, tag_of, tagged, where
from gqr.stage1.kernels.workspace import BELOW, DUAL, FLAT_SLOPE, SLOT_WEIGHT, SQUARED_LENGTH, TOTAL, Workspace

# A coefficient that changes less than this along a unit edge does not change.
SMALLEST_CHANGE = 1e-9
# Room in a float's lowest bits for a slot, of which there are at most `limits.MICRO_COLUMNS` + 1.
SLOT_BITS = 2**10 - 1
# A free slot has a multiple of this as its weight. That makes its edge the steepest, so that it is filled first.
FREE = -1e50

# The bits of a corner of the tie rule. Unset, they ask for the opposite.
LARGEST_SLOPES = 1  # the lexicographic maximum of the slopes
FROM_ABOVE = 2  # the limit from above the quantile, which is the highest mean fit


@step
def _preferred_direction(work: Workspace, p: int, slot: int, length: float, corner: int) -> float:
    """+1 or -1: the direction along a flat edge that leads to this corner of the tie rule; 0 if neither does."""
    for j in range(p):
        change = 0.0
        for m in range(j, p):
            change += work.tie_directions[j, m] * work.inverse[m, slot]
        if abs(change) > SMALLEST_CHANGE * length:
            criterion = FROM_ABOVE if j == 0 else LARGEST_SLOPES
            upward = corner & criterion != 0
            return 1.0 if (change > 0) == upward else -1.0
    return 0.0


@step
def _steepest_edge(p: int, work: Workspace, quantile: float) -> int:
    """Fill DUAL and SQUARED_LENGTH, and return the slot of the steepest edge; -1 if every edge leads uphill."""
    vectors = work.vectors
    steepest = repeat(math.inf)
    found = False
    flat = work.scalars[FLAT_SLOPE]
    for k in range(0, p, LANES):
        dual = squares = repeat(0.0)
        for j in range(p):
            change = load(work.inverse[j], k)
            dual += change * (quantile * vectors[TOTAL, j] - vectors[BELOW, j])
            squares += change * change
        store(vectors[DUAL], k, dual)
        store(vectors[SQUARED_LENGTH], k, squares)
        slope = lesser(load(vectors[SLOT_WEIGHT], k) - dual, dual)
        signed_square = slope * abs(slope)  # Squares order the edges as slopes do, and need no root.
        does_not_rise = (signed_square <= flat * flat * squares) & (positions(k) < float(p))
        if anywhere(does_not_rise):
            found = True
            steepest = where(does_not_rise, lesser(tagged(signed_square / squares, k, SLOT_BITS), steepest), steepest)
    return tag_of(least(steepest), SLOT_BITS) if found else -1


@step
def _flat_edge(p: int, work: Workspace, corner: int) -> tuple[int, float]:
    """The slot and direction of a flat edge that the tie rule prefers; -1 if there is none."""
    for k in range(p):
        length = math.sqrt(work.vectors[SQUARED_LENGTH, k])
        # The objective's slopes in the edge's two directions.
        backward = work.vectors[DUAL, k]
        forward = work.vectors[SLOT_WEIGHT, k] - backward
        if min(forward, backward) <= work.scalars[FLAT_SLOPE] * length:
            preferred = _preferred_direction(work, p, k, length, corner)
            if preferred != 0 and (forward if preferred > 0 else backward) <= work.scalars[FLAT_SLOPE] * length:
                return k, preferred
    return -1, 0.0


@step
def choose_edge(p: int, work: Workspace, quantile: float, corner: int) -> tuple[int, float, float, float, bool]:
    """The steepest edge, or else a flat one that the tie rule prefers.

    Returns the edge's slot (-1 at the optimum), direction, shortfall and length, and whether the steepest is flat.
    """
    slot = _steepest_edge(p, work, quantile)
    if slot < 0:
        return -1, 0.0, 0.0, 0.0, False
    dual = work.vectors[DUAL, slot]
    weight = work.vectors[SLOT_WEIGHT, slot]
    length = math.sqrt(work.vectors[SQUARED_LENGTH, slot])
    flat = work.scalars[FLAT_SLOPE] * length
    if work.basis[slot] < 0:
        return slot, math.copysign(1.0, dual), abs(dual) - flat, length, False
    slope = min(weight - dual, dual)
    if slope < -flat:
        return slot, math.copysign(1.0, dual), -slope - flat, length, False
    slot, direction = _flat_edge(p, work, corner)
    return slot, direction, 0.0, length, True
