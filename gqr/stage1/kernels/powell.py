"""The two halves of Powell's sandwich for each group's exact fit."""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.jit import bare, entry, step
from gqr.stage1.kernels.normal import FAR, density
from gqr.stage1.kernels.spread import load_residuals, spread
from gqr.stage1.kernels.workspace import CURVATURE, DESIGN, RESIDUAL, SOLUTION, WEIGHT, Batch, Workspace

# The standard normal's interquartile range, rounded as is usual in this bandwidth.
NORMAL_IQR = 1.34


@step
def _cross_products(n: int, p: int, work: Workspace, multipliers: Floats) -> None:
    """Put Σ w m qq' in `work.cross_products`, where q is a row of the orthonormal columns and m its multiplier."""
    table = work.table
    for j in range(p):
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += table[WEIGHT, i] * multipliers[i] * table[DESIGN + j, i] * table[DESIGN + k, i]
            work.cross_products[j, k] = total
            work.cross_products[k, j] = total


@entry
def sandwich(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    fits: Floats,
    bandwidths: Floats,
    breads: Floats,
    meats: Floats,
) -> None:
    """Fill `breads` `(groups, quantiles, columns, columns)` with Σw k(e/h)/h qq', and `meats` with Σw² qq'.

    h is `bandwidths` `(groups, quantiles)` times the residuals' spread. Without any spread, a bread is NaN.
    """
    data = bare(batch)
    work = bare(space)
    table = work.table
    kept = work.kept
    for group in groups:
        n, p, origin = load_group(data, group, fits.shape[2], work)
        _cross_products(n, p, work, table[WEIGHT])
        for j in range(p):
            for k in range(p):
                meats[group, kept[j], kept[k]] = work.cross_products[j, k]
        for t in range(first, last):
            if work.halt[0]:
                return
            for k in range(p):
                work.vectors[SOLUTION, k] = fits[group, t, kept[k]]
            rounding = load_residuals(n, p, work, work.vectors[SOLUTION], origin)
            bandwidth = bandwidths[group, t] * spread(n, work, NORMAL_IQR, rounding)
            for i in range(n):
                distance = abs(table[RESIDUAL, i]) / bandwidth
                table[CURVATURE, i] = density(distance if distance < FAR else FAR)
            _cross_products(n, p, work, table[CURVATURE])
            for j in range(p):
                for k in range(p):
                    bread = work.cross_products[j, k] / bandwidth if bandwidth > 0 else math.nan
                    breads[group, t, kept[j], kept[k]] = bread
