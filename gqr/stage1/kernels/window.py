"""Pivot on the rows near the fit alone (Portnoy and Koenker 1997).

The other rows keep their sides and so enter only through the sum of the rows below. The caller
checks their sides afterwards.
"""

from gqr.arrays import Floats
from gqr.jit import inlined, step
from gqr.stage1.kernels.simplex import descend
from gqr.stage1.kernels.workspace import DESIGN, RESIDUAL, SIDE, WEIGHT, Workspace


@step
def _depth(rows: Floats, n: int, side: float, wanted: float, depth: float) -> float:
    """A distance from the fit within which at least `wanted` rows lie on one side, or all of them."""
    enough = 0.0
    for attempt in range(40):
        near, beyond = 0, 0
        for i in range(n):
            near += (rows[SIDE, i] == side) & (abs(rows[RESIDUAL, i]) <= depth)
            beyond += (rows[SIDE, i] == side) & (abs(rows[RESIDUAL, i]) > depth)
        if near >= wanted or beyond == 0:
            enough = depth
            if near <= 1.5 * wanted:
                break
        if enough > 0 and attempt > 2:
            break
        depth *= min(max(1.2 * wanted / (near + 1), 0.125), 8.0)
    return enough if enough > 0 else depth


@inlined
def descend_nearby(
    n: int, p: int, work: Workspace, quantile: float, lean: int, under: float, over: float, limit: int
) -> None:
    """Descend on about `under` rows below the fit and `over` rows above it."""
    rows, window, members, depths = work.rows, work.window, work.members, work.depths
    low = depths[0] = _depth(rows, n, -1.0, under, depths[0])
    high = depths[1] = _depth(rows, n, 1.0, over, depths[1])
    for k in range(p):
        members[k], work.basis[k] = work.basis[k], k
    count = p
    for i in range(n):
        members[count] = i
        count += (rows[RESIDUAL, i] >= -low) & (rows[RESIDUAL, i] <= high) & (rows[SIDE, i] != 0)
    for line in range(DESIGN + p):
        if line in (WEIGHT, RESIDUAL, SIDE) or line >= DESIGN:
            for k in range(count):
                window[line, k] = rows[line, members[k]]
    descend(window, count, p, work, quantile, lean, n, limit)
    for k in range(count):
        rows[SIDE, members[k]] = window[SIDE, k]
    for k in range(p):
        work.basis[k] = members[work.basis[k]]
