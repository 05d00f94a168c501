"""The pivots of a long-step simplex for quantile regression.

A vertex is a fit through p rows, its basis. Each sits in a slot, and `inverse[slot]` is the edge
that frees that row and holds the others. The objective is convex and piecewise linear along an edge,
so the best point on it is a weighted quantile of the steps at which residuals change sign. Each row
that the fit crosses raises the objective's slope; the shortfall is how far that must rise to be flat.
"""

import math

import numpy as np

from gqr.arrays import Floats
from gqr.jit import step
from gqr.stage1.kernels.selection import select
from gqr.stage1.kernels.workspace import BELOW, DESIGN, MOVE, RESIDUAL, SIDE, TOTAL, WEIGHT, Workspace

# A coefficient that changes less than this along a unit edge does not change.
SMALLEST_CHANGE = 1e-9
# A row that moves less than this, while the freed row moves by one, would make the basis singular.
SMALLEST_MOVE = 1e-10
# Crossings are found one at a time while they are few, with the row in the low bits of its key.
FEW_CROSSINGS = 12
ROW_MASK = 2**11 - 1

OPTIMAL, TIED, UNFINISHED = 0, 1, 2
# The bits of a corner of the tie rule. Unset, they ask for the opposite.
LARGEST_SLOPES = 1  # the lexicographic maximum of the slopes
FROM_ABOVE = 2  # the limit from above the quantile, which is the highest mean fit


@step
def _preferred_direction(work: Workspace, p: int, slot: int, length: float, corner: int) -> float:
    """+1 or -1: the direction along a flat edge that leads to this corner of the tie rule; 0 if neither does."""
    for j in range(p):
        change = 0.0
        for m in range(j, p):
            change += work.tie_directions[j, m] * work.inverse[slot, m]
        if abs(change) > SMALLEST_CHANGE * length:
            criterion = FROM_ABOVE if j == 0 else LARGEST_SLOPES
            upward = corner & criterion != 0
            return 1.0 if (change > 0) == upward else -1.0
    return 0.0


@step
def choose_edge(
    table: Floats, p: int, work: Workspace, quantile: float, corner: int
) -> tuple[int, float, float, float, bool]:
    """The steepest edge, or else a flat one that the tie rule prefers.

    Returns the edge's slot (-1 at the optimum), direction, shortfall and length, and whether any edge is flat.
    """
    best = -1
    direction = shortfall = best_length = steepest = 0.0
    any_flat = False
    tie = work.tie[0]
    for k in range(p):
        dual = 0.0  # The vertex is optimal if, in every slot, this lies between zero and the row's weight.
        length = 0.0
        for j in range(p):
            dual += work.inverse[k, j] * (quantile * work.vectors[TOTAL, j] - work.vectors[BELOW, j])
            length += work.inverse[k, j] ** 2
        length = math.sqrt(length)
        if work.basis[k] < 0:  # A free slot is filled first.
            return k, math.copysign(1.0, dual), abs(dual) - tie * length, length, False
        # The objective's slopes in the edge's two directions.
        forward = table[WEIGHT, work.basis[k]] - dual
        backward = dual
        descent = -min(forward, backward) / length
        if descent > max(tie, steepest):
            best = k
            best_length = length
            direction = math.copysign(1.0, dual)
            shortfall = (descent - tie) * length
            steepest = descent
        elif abs(descent) <= tie or max(forward, backward) <= tie * length:
            any_flat = True
            if best < 0:
                preferred = _preferred_direction(work, p, k, length, corner)
                slope = forward if preferred > 0 else backward
                if preferred != 0 and slope <= tie * length:
                    best = k
                    best_length = length
                    direction = preferred
                    shortfall = 0.0
    return best, direction, shortfall, best_length, any_flat


@step
def _move_along(table: Floats, n: int, p: int, edge: Floats, direction: float) -> None:
    """Each row's change in fitted value, two columns a sweep to halve the stores."""
    unpaired = 1 - p % 2  # The number of slopes that go with the constant, so that the rest come in pairs.
    intercept = direction * edge[0]
    slope = direction * edge[1] if unpaired else 0.0
    for i in range(n):
        table[MOVE, i] = intercept + slope * table[DESIGN + unpaired, i]
    for j in range(1 + unpaired, p, 2):
        slope = direction * edge[j]
        next_slope = direction * edge[j + 1]
        for i in range(n):
            table[MOVE, i] += slope * table[DESIGN + j, i] + next_slope * table[DESIGN + j + 1, i]


@step
def _put_on_side(table: Floats, p: int, work: Workspace, row: int, side: float) -> None:
    """Put a row on a side of the fit, keeping the sum of the rows below up to date."""
    was_below = 1.0 if table[SIDE, row] < 0 else 0.0
    is_below = 1.0 if side < 0 else 0.0
    weight = table[WEIGHT, row] * (is_below - was_below)
    table[SIDE, row] = side
    for j in range(p):
        work.vectors[BELOW, j] += weight * table[DESIGN + j, row]


@step
def _cross_few(table: Floats, n: int, p: int, work: Workspace, shortfall: float) -> int:
    """Cross rows in order, by repeated vectorised minima, until the shortfall is made up; return the last, or -1."""
    keys = work.candidates
    never = np.int64(2**63 - 1)
    for i in range(n):
        speed = table[SIDE, i] * table[MOVE, i]
        # Positive floats sort as their bits do.
        bits = np.float64(abs(table[RESIDUAL, i] / speed)).view(np.int64)
        keys[i] = (bits & ~ROW_MASK) | i if speed > SMALLEST_MOVE else never
    passed = np.int64(-1)
    while True:
        nearest = never
        for i in range(n):
            nearest = min(nearest, keys[i] if keys[i] > passed else never)
        if nearest == never:
            return -1
        passed = nearest
        row = int(nearest & ROW_MASK)
        shortfall -= table[WEIGHT, row] * abs(table[MOVE, row])
        if shortfall <= 0:
            return row
        _put_on_side(table, p, work, row, -table[SIDE, row])


@step
def _cross_many(table: Floats, n: int, p: int, work: Workspace, shortfall: float) -> int:
    """The same by weighted selection, in linear time."""
    keys = work.keys
    masses = work.masses
    candidates = work.candidates
    for i in range(n):
        keys[i] = abs(table[RESIDUAL, i] / table[MOVE, i])
        masses[i] = table[WEIGHT, i] * abs(table[MOVE, i])
    count = 0
    for i in range(n):
        candidates[count] = i  # Kept only if the count then rises, which spares a branch.
        count += table[SIDE, i] * table[MOVE, i] > SMALLEST_MOVE
    stop = select(keys, masses, candidates, count, shortfall)
    if stop < 0:
        return -1
    for k in range(stop):
        _put_on_side(table, p, work, candidates[k], -table[SIDE, candidates[k]])
    return candidates[stop]


@step
def move_of_row(table: Floats, p: int, edge: Floats, row: int) -> float:
    """One row's change in fitted value along an edge."""
    move = 0.0
    for j in range(p):
        move += edge[j] * table[DESIGN + j, row]
    return move


@step
def exchange(table: Floats, p: int, work: Workspace, slot: int, row: int) -> None:
    """Put a row into the basis by a rank-one update of the inverse."""
    inverse = work.inverse
    scale = 1.0 / move_of_row(table, p, inverse[slot], row)
    for j in range(p):
        inverse[slot, j] *= scale
    for k in range(p):
        if k != slot:
            move = move_of_row(table, p, inverse[k], row)
            for j in range(p):
                inverse[k, j] -= move * inverse[slot, j]
    work.basis[slot] = row


@step
def descend(
    table: Floats, n: int, p: int, work: Workspace, quantile: float, corner: int, group_size: int, most_pivots: int
) -> tuple[int, int]:
    """Pivot on the table's n rows, which may be a window on the group; return the state and the number of pivots."""
    for pivots in range(most_pivots):
        slot, direction, shortfall, length, any_flat = choose_edge(table, p, work, quantile, corner)
        if slot < 0:
            return TIED if any_flat else OPTIMAL, pivots
        if work.halt[0]:
            break
        _move_along(table, n, p, work.inverse[slot], direction)
        if n <= ROW_MASK and shortfall * group_size < FEW_CROSSINGS * length:
            row = _cross_few(table, n, p, work, shortfall)
        else:
            row = _cross_many(table, n, p, work, shortfall)
        if row < 0:
            return UNFINISHED, pivots + 1
        distance = table[RESIDUAL, row] / table[MOVE, row]
        for i in range(n):
            table[RESIDUAL, i] -= distance * table[MOVE, i]
        if work.basis[slot] >= 0:
            _put_on_side(table, p, work, work.basis[slot], -direction)
        _put_on_side(table, p, work, row, 0.0)
        exchange(table, p, work, slot, row)
    return UNFINISHED, most_pivots
