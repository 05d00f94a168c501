"""The pivots of a long-step simplex for quantile regression.

The objective is convex and piecewise linear along an edge, so the best point on it is a weighted
quantile of the steps at which residuals change sign.
"""

import math

from gqr.arrays import Floats
from gqr.stage1.kernels.design import fitted
from gqr.stage1.kernels.edges import choose_edge
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import (
    append_where,
    least,
    lesser,
    load,
    positions,
    repeat,
    store,
    tag_of,
    tagged,
    where,
)
from gqr.stage1.kernels.selection import reach, select
from gqr.stage1.kernels.workspace import (
    BELOW,
    DESIGN,
    EDGE,
    MOVE,
    RESIDUAL,
    SIDE,
    SLOT_MOVE,
    SLOT_WEIGHT,
    UPDATES,
    WEIGHT,
    Workspace,
)

# A row that moves less than this, while the freed row moves by one, would make the basis singular.
SMALLEST_MOVE = 1e-10
# Crossings are found one at a time if about this few are expected. Each reads all rows, so those must be few too.
FEW_CROSSINGS = 20
FEW_ROWS = 2**11 - 1

OPTIMAL, TIED, UNFINISHED = 0, 1, 2


@step
def _move_along(table: Floats, n: int, p: int, work: Workspace, row_bits: int) -> float:
    """Fill MOVE, and `work.keys` with the steps along EDGE at which the rows are crossed; return the first."""
    nearest = repeat(math.inf)
    for i in range(0, n, LANES):
        move = fitted(table, p, work.vectors[EDGE], i)
        crossing = tagged(abs(load(table[RESIDUAL], i) / move), i, row_bits)
        key = where(load(table[SIDE], i) * move > SMALLEST_MOVE, crossing, repeat(math.inf))
        nearest = lesser(key, nearest)
        store(table[MOVE], i, move)
        store(work.keys, i, key)
    return least(nearest)


@step
def put_on_side(table: Floats, p: int, work: Workspace, row: int, side: float) -> None:
    """Put a row on a side of the fit, keeping the sum of the rows below up to date."""
    was_below = 1.0 if table[SIDE, row] < 0 else 0.0
    is_below = 1.0 if side < 0 else 0.0
    weight = table[WEIGHT, row] * (is_below - was_below)
    table[SIDE, row] = side
    work.scalars[UPDATES] += 1.0
    for j in range(p):
        work.vectors[BELOW, j] += weight * table[DESIGN + j, row]


@step
def cross(table: Floats, p: int, work: Workspace, count: int) -> None:
    """Put the first `count` candidates on their other sides."""
    for k in range(count):
        put_on_side(table, p, work, work.candidates[k], -table[SIDE, work.candidates[k]])


@step
def _cross_few(table: Floats, n: int, p: int, work: Workspace, shortfall: float, key: float, row_bits: int) -> int:
    """Cross rows in order from the first key, until the shortfall is made up; return the last, or -1."""
    while key < math.inf:
        row = tag_of(key, row_bits)
        shortfall -= table[WEIGHT, row] * abs(table[MOVE, row])
        if shortfall <= 0:
            return row
        put_on_side(table, p, work, row, -table[SIDE, row])
        nearest = repeat(math.inf)
        for i in range(0, n, LANES):
            keys = load(work.keys, i)
            nearest = lesser(where(keys > key, keys, repeat(math.inf)), nearest)
        key = least(nearest)
    return -1


@step
def _cross_many(table: Floats, n: int, p: int, work: Workspace, shortfall: float, guess: float) -> int:
    """The same by weighted selection among the nearest rows, in linear time."""
    keys = work.keys
    masses = work.masses
    candidates = work.candidates
    for i in range(0, n, LANES):
        store(masses, i, load(table[WEIGHT], i) * abs(load(table[MOVE], i)))
    farthest = reach(keys, 1.0, masses, n, shortfall, guess)
    count = 0
    for i in range(0, n, LANES):
        count = append_where(load(keys, i) <= farthest, i, candidates, count)
    stop = select(keys, masses, candidates, 0, count, shortfall)
    if stop < 0:
        return -1
    cross(table, p, work, stop)
    return candidates[stop]


@step
def _find_step(table: Floats, n: int, p: int, work: Workspace, shortfall: float, crossings: float) -> int:
    """Go along EDGE, past about this many rows, and return the one at which the objective is least; -1 if none is."""
    row_bits = FEW_ROWS  # Room for the row in its key's lowest bits.
    while row_bits < n:
        row_bits = 2 * row_bits + 1
    nearest = _move_along(table, n, p, work, row_bits)
    if nearest == math.inf:
        return -1
    if shortfall <= 0 or (crossings < FEW_CROSSINGS and n <= FEW_ROWS):
        return _cross_few(table, n, p, work, shortfall, nearest, row_bits)
    return _cross_many(table, n, p, work, shortfall, nearest * (1 + crossings))


@step
def move_by_slot(table: Floats, p: int, work: Workspace, row: int) -> None:
    """Fill SLOT_MOVE with one row's change in fitted value along each edge."""
    for k in range(0, p, LANES):
        move = repeat(0.0)
        for j in range(p):
            move += table[DESIGN + j, row] * load(work.inverse[j], k)
        store(work.vectors[SLOT_MOVE], k, move)


@step
def exchange(table: Floats, p: int, work: Workspace, slot: int, row: int) -> None:
    """Put into the basis the row whose moves are in SLOT_MOVE, by a rank-one update of the inverse."""
    moves = work.vectors[SLOT_MOVE]
    weights = work.vectors[SLOT_WEIGHT]
    pivot = moves[slot]
    for j in range(p):
        changes = work.inverse[j]
        change = changes[slot] / pivot
        for k in range(0, p, LANES):
            updated = load(changes, k) - change * load(moves, k)
            store(changes, k, where(positions(k) == float(slot), repeat(change), updated))
    work.basis[slot] = row
    # Lanes that are read right after a single element was written would stall the processor.
    own = slot & -LANES
    store(weights, own, where(positions(own) == float(slot), repeat(table[WEIGHT, row]), load(weights, own)))


@step
def descend(
    table: Floats, n: int, p: int, work: Workspace, quantile: float, corner: int, group_size: int, most_pivots: int
) -> tuple[int, int]:
    """Pivot on the table's n rows, which may be a window on the group; return the state and the number of pivots."""
    pivots = 0
    while True:
        slot, direction, shortfall, length, is_flat = choose_edge(p, work, quantile, corner)
        if slot < 0:
            return TIED if is_flat else OPTIMAL, pivots
        if pivots == most_pivots or work.halt[0]:
            return UNFINISHED, pivots
        pivots += 1
        for j in range(p):
            work.vectors[EDGE, j] = direction * work.inverse[j, slot]
        row = _find_step(table, n, p, work, shortfall, shortfall * group_size / length)
        if row < 0:
            return UNFINISHED, pivots
        distance = table[RESIDUAL, row] / table[MOVE, row]
        for i in range(0, n, LANES):
            store(table[RESIDUAL], i, load(table[RESIDUAL], i) - distance * load(table[MOVE], i))
        if work.basis[slot] >= 0:
            put_on_side(table, p, work, work.basis[slot], -direction)
        put_on_side(table, p, work, row, 0.0)
        move_by_slot(table, p, work, row)
        exchange(table, p, work, slot, row)
