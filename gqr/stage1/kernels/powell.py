"""The two halves of Powell's sandwich for each group's exact fit."""

import math

from gqr.arrays import Floats, Ints
from gqr.jit import entry, step
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.normal import FAR, density
from gqr.stage1.kernels.pointers import bare
from gqr.stage1.kernels.spread import load_residuals, spread
from gqr.stage1.kernels.workspace import ANSWER, CURVATURE, DESIGN, RESIDUAL, WEIGHT, Batch, Workspace


@step
def _cross_products(n: int, p: int, work: Workspace, factors: Floats) -> None:
    rows = work.rows
    for j in range(p):
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += rows[WEIGHT, i] * factors[i] * rows[DESIGN + j, i] * rows[DESIGN + k, i]
            work.square[j, k] = work.square[k, j] = total


@entry
def sandwich(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    fits: Floats,
    widths: Floats,
    breads: Floats,
    meats: Floats,
) -> None:
    """Fill `breads` `(groups, quantiles, columns, columns)` with Σw k(e/h)/h qq', and `meats` with Σw² qq'.

    The bandwidth h is `widths` `(groups, quantiles)` times the residuals' spread. NaN marks no spread.
    """
    data, work = bare(batch), bare(space)
    rows, kept = work.rows, work.kept
    for group in groups:
        n, p, origin = load_group(data, group, fits.shape[2], work)
        _cross_products(n, p, work, rows[WEIGHT])
        for j in range(p):
            for k in range(p):
                meats[group, kept[j], kept[k]] = work.square[j, k]
        for t in range(first, last):
            if work.halt[0]:
                return
            for k in range(p):
                work.vectors[ANSWER, k] = fits[group, t, kept[k]]
            width = widths[group, t] * spread(n, work, 1.34, load_residuals(n, p, work, work.vectors[ANSWER], origin))
            for i in range(n):
                distance = abs(rows[RESIDUAL, i]) / width
                rows[CURVATURE, i] = density(distance if distance < FAR else FAR)
            _cross_products(n, p, work, rows[CURVATURE])
            for j in range(p):
                for k in range(p):
                    breads[group, t, kept[j], kept[k]] = work.square[j, k] / width if width > 0 else math.nan
