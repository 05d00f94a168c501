"""Pivot on the rows near the fit alone (Portnoy and Koenker 1997).

The other rows keep their sides and so enter only through the sum of the rows below. The caller
checks their sides afterwards. A row's distance from the fit is its residual times its CLOSENESS.
"""

from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import append_where, load, padded, repeat, store
from gqr.stage1.kernels.selection import reach
from gqr.stage1.kernels.simplex import descend
from gqr.stage1.kernels.workspace import CLOSENESS, DEPTH_ABOVE, DEPTH_BELOW, DESIGN, RESIDUAL, SIDE, WEIGHT, Workspace

# A window whose depth comes from the sparsity is accepted with between these shares of the rows that were wanted.
FEWEST = 0.8
MOST = 1.6


@step
def _list_rows(n: int, work: Workspace) -> int:
    """Put in `window_rows` those within the depths, but for the basis; return how many they are."""
    table = work.table
    lowest = repeat(-work.scalars[DEPTH_BELOW])
    highest = repeat(work.scalars[DEPTH_ABOVE])
    count = 0
    for i in range(0, n, LANES):
        distance = load(table[RESIDUAL], i) * load(table[CLOSENESS], i)
        is_near = (distance >= lowest) & (distance <= highest)
        count = append_where(is_near & (abs(load(table[SIDE], i)) > 0.0), i, work.window_rows, count)
    return count


@step
def list_nearest(n: int, work: Workspace, rows_below: float, rows_above: float) -> int:
    """List about this many of the nearest rows below the fit and above it, and return how many they are."""
    table = work.table
    scalars = work.scalars
    for i in range(0, n, LANES):
        store(work.keys, i, load(table[RESIDUAL], i) * load(table[CLOSENESS], i))
    # With the constant as their masses, `reach` counts the rows.
    scalars[DEPTH_BELOW] = reach(work.keys, -1.0, table[DESIGN], n, rows_below, scalars[DEPTH_BELOW])
    scalars[DEPTH_ABOVE] = reach(work.keys, 1.0, table[DESIGN], n, rows_above, scalars[DEPTH_ABOVE])
    return _list_rows(n, work)


@step
def list_around(n: int, work: Workspace, rows: float, sparsity: float) -> int:
    """The same for this many rows on both sides together. With a good guess at the sparsity, it takes one pass."""
    work.scalars[DEPTH_BELOW] = work.scalars[DEPTH_ABOVE] = sparsity * rows / (2 * n)
    count = _list_rows(n, work)
    return count if FEWEST * rows <= count <= MOST * rows else list_nearest(n, work, rows / 2, rows / 2)


@step
def _gather(work: Workspace, column: int, count: int) -> None:
    store(work.window[column], padded(count) - LANES, repeat(0.0))
    for k in range(count):
        work.window[column, k] = work.table[column, work.window_rows[k]]


@step
def descend_nearby(n: int, p: int, work: Workspace, quantile: float, corner: int, count: int, most_pivots: int) -> None:
    """Descend on the basis and the `count` rows that are listed."""
    window_rows = work.window_rows
    for k in range(p):
        if work.basis[k] >= 0:
            window_rows[count] = work.basis[k]
            work.basis[k] = count
            count += 1
    if count == 0:
        return
    _gather(work, WEIGHT, count)
    _gather(work, RESIDUAL, count)
    _gather(work, SIDE, count)
    for j in range(p):
        _gather(work, DESIGN + j, count)
    descend(work.window, count, p, work, quantile, corner, n, most_pivots)
    for k in range(count):
        work.table[SIDE, window_rows[k]] = work.window[SIDE, k]
    for k in range(p):
        if work.basis[k] >= 0:
            work.basis[k] = window_rows[work.basis[k]]
