"""Pivot on the rows near the fit alone (Portnoy and Koenker 1997).

The other rows keep their sides and so enter only through the sum of the rows below. The caller
checks their sides afterwards.
"""

from gqr.arrays import Floats
from gqr.jit import inlined, step
from gqr.stage1.kernels.simplex import descend
from gqr.stage1.kernels.workspace import DESIGN, RESIDUAL, SIDE, WEIGHT, Workspace

# The search for a depth aims at this many times the rows wanted, and is content with up to that many.
AIM = 1.2
CONTENT = 1.5
# It changes the depth by at most this factor at a time, since residuals may be heaped.
LARGEST_FACTOR = 8.0
# Each attempt reads every row, so after the first few any depth that holds enough rows will do.
CHOOSY_ATTEMPTS = 3
ATTEMPTS = 40


@step
def _depth(table: Floats, n: int, side: float, wanted: float, depth: float) -> float:
    """A distance from the fit within which at least `wanted` rows lie on one side, or all of them."""
    enough = 0.0
    for attempt in range(ATTEMPTS):
        near, beyond = 0, 0
        for i in range(n):
            near += (table[SIDE, i] == side) & (abs(table[RESIDUAL, i]) <= depth)
            beyond += (table[SIDE, i] == side) & (abs(table[RESIDUAL, i]) > depth)
        if near >= wanted or beyond == 0:
            enough = depth
            if near <= CONTENT * wanted:
                break
        if enough > 0 and attempt >= CHOOSY_ATTEMPTS:
            break
        factor = AIM * wanted / (near + 1)
        depth *= min(max(factor, 1 / LARGEST_FACTOR), LARGEST_FACTOR)
    return enough if enough > 0 else depth


@inlined
def descend_nearby(
    n: int,
    p: int,
    work: Workspace,
    quantile: float,
    corner: int,
    rows_below: float,
    rows_above: float,
    most_pivots: int,
) -> None:
    """Descend on about this many of the nearest rows below the fit and above it."""
    table = work.table
    window = work.window
    window_rows = work.window_rows
    depth_below = _depth(table, n, -1.0, rows_below, work.window_depths[0])
    depth_above = _depth(table, n, 1.0, rows_above, work.window_depths[1])
    work.window_depths[0] = depth_below
    work.window_depths[1] = depth_above
    # The basis takes the window's first p rows.
    for k in range(p):
        window_rows[k] = work.basis[k]
        work.basis[k] = k
    count = p
    for i in range(n):
        window_rows[count] = i  # Kept only if the count then rises, which spares a branch.
        is_near = (table[RESIDUAL, i] >= -depth_below) & (table[RESIDUAL, i] <= depth_above)
        count += is_near & (table[SIDE, i] != 0)
    for column in range(DESIGN + p):
        if column in (WEIGHT, RESIDUAL, SIDE) or column >= DESIGN:
            for k in range(count):
                window[column, k] = table[column, window_rows[k]]
    descend(window, count, p, work, quantile, corner, n, most_pivots)
    for k in range(count):
        table[SIDE, window_rows[k]] = window[SIDE, k]
    for k in range(p):
        work.basis[k] = window_rows[work.basis[k]]
