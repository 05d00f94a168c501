"""Each group's least-squares residuals, with outliers drawn in, and how their spread moves with the regressors."""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.design import inner, load_group, residuals
from gqr.stage1.kernels.jit import LANES, bare, entry_in_lanes, step
from gqr.stage1.kernels.jit.lanes import load, store
from gqr.stage1.kernels.selection import select
from gqr.stage1.kernels.workspace import (
    DESIGN,
    FIT,
    GRADIENT,
    MOVE,
    OUTCOME,
    RESIDUAL,
    ROW_NORM,
    SOLUTION,
    Batch,
    Workspace,
)

# A residual is zero but for rounding within this share of the fit's variation, plus that share of its level.
ZERO_BESIDE_SLOPES = 1e-9
ZERO_BESIDE_LEVEL = 1e-14


@step
def load_residuals(n: int, p: int, work: Workspace, fit: Floats, origin: float) -> float:
    """Fill RESIDUAL for a fit that is indexed by the batch's columns, and return the size up to which one is zero."""
    variation = 0.0
    for k in range(1, p):
        work.vectors[FIT, k] = fit[work.kept[k]]
        variation += abs(work.vectors[FIT, k])
    work.vectors[FIT, 0] = fit[0] - origin
    residuals(work.table, n, p, work.vectors[FIT], work.table[OUTCOME], work.table[RESIDUAL])
    return ZERO_BESIDE_SLOPES * variation + ZERO_BESIDE_LEVEL * (abs(fit[0]) + abs(origin))


@step
def _median_distance(n: int, work: Workspace, zero: float) -> float:
    """The upper median size of the residuals that are not zero; or zero, if all are."""
    count = 0
    for i in range(n):
        work.keys[i] = abs(work.table[RESIDUAL, i])
        work.masses[i] = 1.0
        work.candidates[count] = i
        count += work.keys[i] > zero
    if count == 0:
        return 0.0
    return work.keys[work.candidates[select(work.keys, work.masses, work.candidates, 0, count, count // 2 + 0.5)]]


@entry_in_lanes
def draw_in_outliers(
    batch: Batch, groups: Ints, space: Workspace, first: int, last: int, medians: Floats, fence: float, outcomes: Floats
) -> None:
    """Fill `outcomes` `(rows,)`, less each group's level, with none beyond the fence around its median fit.

    `medians` is `(groups, columns)`, and the fence is in median distances from the fit.
    """
    data = bare(batch)
    work = bare(space)
    table = work.table
    for group in groups:
        n, p, origin = load_group(data, group, medians.shape[1], work)
        for j in range(medians.shape[1]):
            work.vectors[SOLUTION, j] = medians[group, j]
        reach = fence * _median_distance(n, work, load_residuals(n, p, work, work.vectors[SOLUTION], origin))
        for i in range(n):
            outcome = min(max(table[RESIDUAL, i], -reach), reach)
            for k in range(1, p):
                outcome += work.vectors[FIT, k] * table[DESIGN + k, i]
            outcomes[data.starts[group] + i] = outcome


@step
def _multiply(n: int, a: Floats, b: Floats, product: Floats) -> None:
    for i in range(0, n, LANES):
        store(product, i, load(a, i) * load(b, i))


@step
def _fill_diagonal(n: int, p: int, table: Floats) -> None:
    """Put in ROW_NORM the diagonal of M, the matrix that makes residuals."""
    for i in range(0, n, LANES):
        leverage = load(table[DESIGN], i)
        for k in range(1, p):
            leverage += load(table[DESIGN + k], i) * load(table[DESIGN + k], i)
        store(table[ROW_NORM], i, load(table[DESIGN], i) - leverage / float(n))


@step
def _fill_squared_maker(n: int, p: int, work: Workspace) -> None:
    """Put q'(M∘M)q in `cross_products`. M∘M is diag(2m − 1) + H∘H, and H∘H sums over pairs of columns."""
    table = work.table
    products = work.cross_products
    cubes = work.vectors[GRADIENT]
    for j in range(1, p):
        _multiply(n, table[DESIGN + j], table[ROW_NORM], table[MOVE])
        for k in range(1, p):
            products[j, k] = n * (2 * inner(table, n, table[MOVE], table[DESIGN + k]) - (j == k))
    for a in range(p):
        for b in range(a + 1):
            _multiply(n, table[DESIGN + a], table[DESIGN + b], table[MOVE])
            for j in range(1, p):
                cubes[j] = inner(table, n, table[MOVE], table[DESIGN + j])
            for j in range(1, p):
                for k in range(1, p):
                    products[j, k] += (1 + (a != b)) * cubes[j] * cubes[k]


@entry_in_lanes
def measure_spread(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    outcomes: Floats,
    r_factors: Floats,
    projections: Floats,
    moments: Floats,
) -> None:
    """For a batch without weights, in each group's orthonormal columns q.

    `projections` `(groups, columns)` gets the residuals' root mean square and then the fit's coordinates. `moments`
    `(groups, columns, columns)` gets u in its first row and J below, as `spread.py` defines them.
    """
    data = bare(batch)
    work = bare(space)
    table = work.table
    columns = r_factors.shape[1]
    diagonal_sums = work.vectors[SOLUTION]
    for group in groups:
        n, p, _ = load_group(data, group, columns, work)
        for j in range(columns):
            for k in range(columns):
                r_factors[group, j, k] = work.r_factor[j, k]
        for i in range(n):
            table[OUTCOME, i] = outcomes[data.starts[group] + i]
        variation = 0.0
        for k in range(p):
            work.vectors[FIT, k] = inner(table, n, table[DESIGN + k], table[OUTCOME])
            projections[group, work.kept[k]] = work.vectors[FIT, k]
            variation += abs(work.vectors[FIT, k])
        residuals(table, n, p, work.vectors[FIT], table[OUTCOME], table[RESIDUAL])
        mean_square = inner(table, n, table[RESIDUAL], table[RESIDUAL])
        is_perfect = n == p or math.sqrt(mean_square) <= ZERO_BESIDE_SLOPES * variation
        projections[group, 0] = 0.0 if is_perfect else math.sqrt(mean_square)
        if is_perfect:
            continue
        df = n - p
        _fill_diagonal(n, p, table)
        _multiply(n, table[RESIDUAL], table[RESIDUAL], table[MOVE])
        for j in range(1, p):
            diagonal_sums[j] = n * inner(table, n, table[DESIGN + j], table[ROW_NORM])
            share = inner(table, n, table[DESIGN + j], table[MOVE]) / mean_square
            moments[group, 0, work.kept[j]] = df * share - diagonal_sums[j]
        _fill_squared_maker(n, p, work)
        for j in range(1, p):
            for k in range(1, p):
                product = df * work.cross_products[j, k] - diagonal_sums[j] * diagonal_sums[k]
                moments[group, work.kept[j], work.kept[k]] = 2 * product / (df + 2)
