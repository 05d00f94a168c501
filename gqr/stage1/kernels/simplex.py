"""The pivots of a long-step simplex for quantile regression.

A vertex is a fit through p rows, its basis. Line k of the basis's inverse is the edge that frees
row k and holds the others. The objective is convex and piecewise linear along an edge, so the best
point on it is a weighted quantile of the steps at which residuals change sign.
"""

import math

import numpy as np

from gqr.arrays import Floats
from gqr.jit import step
from gqr.stage1.kernels.selection import select
from gqr.stage1.kernels.workspace import BELOW, DESIGN, MOVE, RESIDUAL, SIDE, TOTAL, WEIGHT, Workspace

# A coefficient that changes less than this along a unit edge does not change.
UNMOVED = 1e-9
# A row that moves less than this, while the freed row moves by one, would make the basis singular.
STILL = 1e-10
# Crossings are found one at a time while they are few, with the row in the low bits of its key.
FEW_CROSSINGS = 12
ROW_BITS = 2**11 - 1

OPTIMAL, TIED, UNFINISHED = 0, 1, 2


@step
def _lean(work: Workspace, p: int, edge: int, length: float, lean: int) -> float:
    """+1 or -1: the way along a flat edge that the tie rule prefers.

    Bit 1 of `lean` asks for the limit from above the quantile, which is the highest mean fit, and
    bit 0 for the lexicographic maximum of the slopes. Unset, they ask for the opposite.
    """
    for j in range(p):
        change = 0.0
        for m in range(j, p):
            change += work.order[j, m] * work.square[edge, m]
        if abs(change) > UNMOVED * length:
            upward = lean & (2 if j == 0 else 1) != 0
            return 1.0 if (change > 0) == upward else -1.0
    return 0.0


@step
def choose_edge(
    rows: Floats, p: int, work: Workspace, quantile: float, lean: int
) -> tuple[int, float, float, float, bool]:
    """The steepest edge, or else a flat one that the tie rule prefers.

    Returns the edge (-1 at the optimum), its direction, the slope to make up, its length, and
    whether any edge is flat.
    """
    best, way, need, reach, steepest, flat = -1, 0.0, 0.0, 0.0, 0.0, False
    tie = work.tie[0]
    for k in range(p):
        pull, length = 0.0, 0.0
        for j in range(p):
            pull += work.square[k, j] * (quantile * work.vectors[TOTAL, j] - work.vectors[BELOW, j])
            length += work.square[k, j] ** 2
        length = math.sqrt(length)
        if work.basis[k] < 0:
            return k, math.copysign(1.0, pull), abs(pull) - tie * length, length, False
        forward, backward = rows[WEIGHT, work.basis[k]] - pull, pull
        descent = -min(forward, backward) / length
        if descent > max(tie, steepest):
            best, way, steepest = k, math.copysign(1.0, pull), descent
            need, reach = (descent - tie) * length, length
        elif abs(descent) <= tie or max(forward, backward) <= tie * length:
            flat = True
            if best < 0:
                preferred = _lean(work, p, k, length, lean)
                if preferred != 0 and (forward if preferred > 0 else backward) <= tie * length:
                    best, way, need, reach = k, preferred, 0.0, length
    return best, way, need, reach, flat


@step
def _move_along(rows: Floats, n: int, p: int, edge: Floats, way: float) -> None:
    """Each row's change in fitted value, two columns a sweep to halve the stores."""
    level, slope = way * edge[0], way * edge[1] if p % 2 == 0 else 0.0
    line = DESIGN + 1 - p % 2
    for i in range(n):
        rows[MOVE, i] = level + slope * rows[line, i]
    for j in range(2 - p % 2, p, 2):
        a, b = way * edge[j], way * edge[j + 1]
        for i in range(n):
            rows[MOVE, i] += a * rows[DESIGN + j, i] + b * rows[DESIGN + j + 1, i]


@step
def _put(rows: Floats, p: int, work: Workspace, row: int, side: float) -> None:
    """Put a row on a side of the fit, keeping the sum of the rows below up to date."""
    weight = rows[WEIGHT, row] * ((side < 0) - (rows[SIDE, row] < 0) * 1.0)
    rows[SIDE, row] = side
    for j in range(p):
        work.vectors[BELOW, j] += weight * rows[DESIGN + j, row]


@step
def _cross_few(rows: Floats, n: int, p: int, work: Workspace, need: float) -> int:
    """Cross rows in order, by repeated vectorised minima, until the slope is made up."""
    keys, never = work.ranks, np.int64(2**63 - 1)
    for i in range(n):
        speed = rows[SIDE, i] * rows[MOVE, i]
        bits = np.float64(abs(rows[RESIDUAL, i] / speed)).view(np.int64)
        keys[i] = (bits & ~ROW_BITS) | i if speed > STILL else never
    passed = np.int64(-1)
    while True:
        nearest = never
        for i in range(n):
            nearest = min(nearest, keys[i] if keys[i] > passed else never)
        if nearest == never:
            return -1
        row, passed = int(nearest & ROW_BITS), nearest
        need -= rows[WEIGHT, row] * abs(rows[MOVE, row])
        if need <= 0:
            return row
        _put(rows, p, work, row, -rows[SIDE, row])


@step
def _cross_many(rows: Floats, n: int, p: int, work: Workspace, need: float) -> int:
    """The same by weighted selection, in linear time."""
    keys, masses, ranks = work.keys, work.masses, work.ranks
    for i in range(n):
        keys[i] = abs(rows[RESIDUAL, i] / rows[MOVE, i])
        masses[i] = rows[WEIGHT, i] * abs(rows[MOVE, i])
    count = 0
    for i in range(n):
        ranks[count] = i
        count += rows[SIDE, i] * rows[MOVE, i] > STILL
    stop = select(keys, masses, ranks, count, need)
    if stop < 0:
        return -1
    for k in range(stop):
        _put(rows, p, work, ranks[k], -rows[SIDE, ranks[k]])
    return ranks[stop]


@step
def along(rows: Floats, p: int, edge: Floats, row: int) -> float:
    move = 0.0
    for j in range(p):
        move += edge[j] * rows[DESIGN + j, row]
    return move


@step
def exchange(rows: Floats, p: int, work: Workspace, slot: int, row: int) -> None:
    """Put a row into the basis by a rank-one update of the inverse."""
    inverse = work.square
    scale = 1.0 / along(rows, p, inverse[slot], row)
    for j in range(p):
        inverse[slot, j] *= scale
    for k in range(p):
        if k != slot:
            move = along(rows, p, inverse[k], row)
            for j in range(p):
                inverse[k, j] -= move * inverse[slot, j]
    work.basis[slot] = row


@step
def descend(
    rows: Floats, n: int, p: int, work: Workspace, quantile: float, lean: int, whole: int, limit: int
) -> tuple[int, int]:
    """Pivot on n of the group's `whole` rows, at most `limit` times; return the state and the pivots."""
    for pivots in range(limit):
        slot, way, need, length, flat = choose_edge(rows, p, work, quantile, lean)
        if slot < 0:
            return TIED if flat else OPTIMAL, pivots
        if work.halt[0]:
            break
        _move_along(rows, n, p, work.square[slot], way)
        if n <= ROW_BITS and need * whole < FEW_CROSSINGS * length:
            row = _cross_few(rows, n, p, work, need)
        else:
            row = _cross_many(rows, n, p, work, need)
        if row < 0:
            return UNFINISHED, pivots + 1
        distance = rows[RESIDUAL, row] / rows[MOVE, row]
        for i in range(n):
            rows[RESIDUAL, i] -= distance * rows[MOVE, i]
        if work.basis[slot] >= 0:
            _put(rows, p, work, work.basis[slot], -way)
        _put(rows, p, work, row, 0.0)
        exchange(rows, p, work, slot, row)
    return UNFINISHED, limit
