"""Convolution-smoothed quantile regression in each group, by Newton's method from the exact fit.

Residuals and steps are kept in bandwidths and relative to the exact fit, so that a bandwidth far
below the size of the outcome costs no digits.
"""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.design import fitted, load_group, sum_of_products
from gqr.stage1.kernels.jit import LANES, bare, entry_in_lanes, step
from gqr.stage1.kernels.jit.lanes import lesser, load, repeat, store, total, where
from gqr.stage1.kernels.normal import FAR, density, mills_ratio
from gqr.stage1.kernels.smoothed_settings import (
    BISECTIONS,
    FLAT,
    ITERATIONS,
    LEAST_RADIUS,
    NORMAL_IQR,
    OVERSHOOT,
    SLOPE_LEFT,
    SOLVED,
)
from gqr.stage1.kernels.spread import load_residuals, spread
from gqr.stage1.kernels.workspace import (
    CURVATURE,
    DESIGN,
    GRADIENT,
    MOVE,
    NEWTON_STEP,
    RESIDUAL,
    SCORE,
    SOLUTION,
    WEIGHT,
    Batch,
    Workspace,
)

# This share of each diagonal element is added to the Hessian, so that rounding cannot make it singular.
JITTER = 1e-14


@step
def _evaluate(table: Floats, n: int, quantile: float, length: float, epanechnikov: bool) -> float:
    """Each row's score and curvature after a step of this length; return the objective's slope there."""
    slopes = repeat(0.0)
    for i in range(0, n, LANES):
        move = load(table[MOVE], i)
        u = length * move - load(table[RESIDUAL], i)
        if epanechnikov:
            distance = lesser(abs(u), repeat(1.0))
            height = 0.75 * (1.0 - distance * distance)
            tail = 0.5 - 0.75 * distance + 0.25 * distance * distance * distance
        else:
            distance = lesser(abs(u), repeat(FAR))
            height = density(distance)
            tail = height * mills_ratio(distance)
        weight = load(table[WEIGHT], i)
        score = weight * (where(u < 0.0, tail, 1.0 - tail) - quantile)
        store(table[SCORE], i, score)
        store(table[CURVATURE], i, weight * height)
        slopes += score * move
    return total(slopes)


@step
def _gradient(n: int, p: int, work: Workspace) -> float:
    """Fill GRADIENT, and return its largest absolute element."""
    largest = 0.0
    for j in range(p):
        products = repeat(0.0)
        for i in range(0, n, LANES):
            products += load(work.table[SCORE], i) * load(work.table[DESIGN + j], i)
        work.vectors[GRADIENT, j] = total(products)
        largest = max(largest, abs(work.vectors[GRADIENT, j]))
    return largest


@step
def _newton_step(n: int, p: int, work: Workspace, ridge: float) -> float:
    """Solve for the step by Cholesky, put each row's move in MOVE, and return the slope along it."""
    table = work.table
    cholesky = work.cross_products
    change = work.vectors[NEWTON_STEP]
    for j in range(p):
        for k in range(j + 1):
            cholesky[j, k] = sum_of_products(n, table[CURVATURE], table[DESIGN + j], table[DESIGN + k])
    # Factorise that Hessian a row at a time, and substitute forwards.
    for j in range(p):
        floor = ridge + JITTER * abs(cholesky[j, j])
        for k in range(j + 1):
            rest = cholesky[j, k]
            for m in range(k):
                rest -= cholesky[j, m] * cholesky[k, m]
            cholesky[j, k] = math.sqrt(max(rest, 0.0) + floor) if j == k else rest / cholesky[k, k]
        rest = -work.vectors[GRADIENT, j]
        for m in range(j):
            rest -= cholesky[j, m] * change[m]
        change[j] = rest / cholesky[j, j]
    # Substitute backwards.
    slope = 0.0
    for j in range(p - 1, -1, -1):
        rest = change[j]
        for m in range(j + 1, p):
            rest -= cholesky[m, j] * change[m]
        change[j] = rest / cholesky[j, j]
        slope += change[j] * work.vectors[GRADIENT, j]
    for i in range(0, n, LANES):
        store(table[MOVE], i, fitted(table, p, change, i))
    return slope


@step
def _step_length(table: Floats, n: int, quantile: float, first_slope: float, epanechnikov: bool) -> float:
    """The full step unless it overshoots; then bisect for a point where the slope has mostly gone."""
    low, high = 0.0, 1.0
    length = 1.0
    for _ in range(BISECTIONS):
        slope = _evaluate(table, n, quantile, length, epanechnikov)
        highest_slope = -OVERSHOOT * first_slope if length == 1 else 0.0
        if slope > highest_slope:
            high = length
        elif slope < SLOPE_LEFT * first_slope and length < 1:
            low = length
        else:
            return length
        length = (low + high) / 2
    _evaluate(table, n, quantile, low, epanechnikov)
    return low


@step
def _solve(n: int, p: int, work: Workspace, quantile: float, bandwidth: float, epanechnikov: bool) -> bool:
    """Leave in SOLUTION the move from the exact fit, in bandwidths."""
    table = work.table
    distances = repeat(0.0)
    for i in range(0, n, LANES):
        residual = load(table[RESIDUAL], i) / bandwidth
        store(table[RESIDUAL], i, residual)
        store(table[MOVE], i, repeat(0.0))
        distances += load(table[WEIGHT], i) * abs(residual)
    radius = LEAST_RADIUS + total(distances)
    for j in range(p):
        work.vectors[SOLUTION, j] = 0.0
    _evaluate(table, n, quantile, 0.0, epanechnikov)
    for _ in range(ITERATIONS):
        error = _gradient(n, p, work)
        if error <= SOLVED or work.halt[0]:
            break
        # The ridge bounds a step where no row is near the fit, and vanishes at the solution.
        ridge = error / radius
        slope = _newton_step(n, p, work, ridge)
        length = _step_length(table, n, quantile, slope, epanechnikov)
        for i in range(0, n, LANES):
            store(table[RESIDUAL], i, load(table[RESIDUAL], i) - length * load(table[MOVE], i))
        for j in range(p):
            work.vectors[SOLUTION, j] += length * work.vectors[NEWTON_STEP, j]
    return error <= FLAT


@entry_in_lanes
def fit_smoothed(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    quantiles: Floats,
    relative: bool,
    epanechnikov: bool,
    bandwidths: Floats,
    fits: Floats,
) -> None:
    """Turn exact `fits` `(groups, quantiles, columns)` into smoothed ones, with NaN for a failure.

    If `relative`, `bandwidths` `(groups, quantiles)` are first multiplied by the residuals' spread.
    """
    data = bare(batch)
    work = bare(space)
    for group in groups:
        n, p, origin = load_group(data, group, fits.shape[2], work)
        for t in range(first, last):
            if work.halt[0]:
                return
            for k in range(p):
                work.vectors[SOLUTION, k] = fits[group, t, work.kept[k]]
            rounding = load_residuals(n, p, work, work.vectors[SOLUTION], origin)
            if relative:
                bandwidths[group, t] *= spread(n, work, NORMAL_IQR, rounding)
            bandwidth = bandwidths[group, t]
            if bandwidth > 0:
                solved = _solve(n, p, work, quantiles[t], bandwidth, epanechnikov)
                for k in range(p):
                    fits[group, t, work.kept[k]] += bandwidth * work.vectors[SOLUTION, k] if solved else math.nan
