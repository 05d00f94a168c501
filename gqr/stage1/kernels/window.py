"""Pivot on the rows near the fit alone (Portnoy and Koenker 1997).

The other rows keep their sides and so enter only through the sum of the rows below. The caller
checks their sides afterwards.
"""

from gqr.arrays import Floats
from gqr.stage1.kernels.design import inner
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import append_where, load, padded, repeat, store, where
from gqr.stage1.kernels.selection import reach
from gqr.stage1.kernels.simplex import descend
from gqr.stage1.kernels.workspace import DESIGN, RESIDUAL, ROW_NORM, SIDE, WEIGHT, Workspace

# A row lies far out when its norm is over this many times the mean.
FAR_OUT = 1.3


@step
def _measure_distances(table: Floats, n: int, distances: Floats) -> None:
    """The residuals, shrunk for rows that lie far out, such as those of a rare dummy. The fit moves most there."""
    ordinary = repeat(FAR_OUT * inner(table, n, table[DESIGN], table[ROW_NORM]))
    for i in range(0, n, LANES):
        norm = load(table[ROW_NORM], i)
        store(distances, i, load(table[RESIDUAL], i) / where(norm > ordinary, norm, ordinary))


@step
def _gather(work: Workspace, column: int, count: int) -> None:
    for k in range(count):
        work.window[column, k] = work.table[column, work.window_rows[k]]
    for k in range(count, padded(count)):
        work.window[column, k] = 0.0


@step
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
    distances = work.keys
    _measure_distances(table, n, distances)
    # With the constant as their masses, `reach` counts the rows.
    depth_below = reach(distances, -1.0, table[DESIGN], n, rows_below, work.window_depths[0])
    depth_above = reach(distances, 1.0, table[DESIGN], n, rows_above, work.window_depths[1])
    work.window_depths[0] = depth_below
    work.window_depths[1] = depth_above
    # The basis takes the window's first p rows.
    for k in range(p):
        window_rows[k] = work.basis[k]
        work.basis[k] = k
    count = p
    for i in range(0, n, LANES):
        distance = load(distances, i)
        is_near = (distance >= -depth_below) & (distance <= depth_above)
        count = append_where(is_near & (abs(load(table[SIDE], i)) > 0.0), i, window_rows, count)
    _gather(work, WEIGHT, count)
    _gather(work, RESIDUAL, count)
    _gather(work, SIDE, count)
    for j in range(p):
        _gather(work, DESIGN + j, count)
    descend(window, count, p, work, quantile, corner, n, most_pivots)
    for k in range(count):
        table[SIDE, window_rows[k]] = window[SIDE, k]
    for k in range(p):
        work.basis[k] = window_rows[work.basis[k]]
