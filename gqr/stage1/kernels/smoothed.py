"""Convolution-smoothed quantile regression in each group, by Newton's method from the exact fit.

Residuals and steps are kept in bandwidths and relative to the exact fit, so that a bandwidth far
below the size of the outcome costs no digits.
"""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.jit import bare, entry, step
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
    if epanechnikov:
        for i in range(n):
            u = max(-1.0, min(1.0, length * table[MOVE, i] - table[RESIDUAL, i]))
            cdf = 0.5 + 0.75 * u - 0.25 * u * u * u
            table[SCORE, i] = table[WEIGHT, i] * (cdf - quantile)
            table[CURVATURE, i] = table[WEIGHT, i] * 0.75 * (1 - u * u)
    else:
        for i in range(n):
            u = length * table[MOVE, i] - table[RESIDUAL, i]
            distance = abs(u) if abs(u) < FAR else FAR
            height = density(distance)
            tail = height * mills_ratio(distance)
            cdf = tail if u < 0 else 1 - tail
            table[SCORE, i] = table[WEIGHT, i] * (cdf - quantile)
            table[CURVATURE, i] = table[WEIGHT, i] * height
    slope = 0.0
    for i in range(n):
        slope += table[SCORE, i] * table[MOVE, i]
    return slope


@step
def _gradient(n: int, p: int, work: Workspace) -> float:
    """Fill GRADIENT, and return its largest absolute element."""
    largest = 0.0
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += work.table[SCORE, i] * work.table[DESIGN + j, i]
        work.vectors[GRADIENT, j] = total
        largest = max(largest, abs(total))
    return largest


@step
def _newton_step(n: int, p: int, work: Workspace, ridge: float) -> float:
    """Solve for the step by Cholesky, put each row's move in MOVE, and return the slope along it."""
    table = work.table
    cholesky = work.cross_products
    change = work.vectors[NEWTON_STEP]
    # Factorise the Hessian a row at a time, and substitute forwards.
    for j in range(p):
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += table[CURVATURE, i] * table[DESIGN + j, i] * table[DESIGN + k, i]
            floor = ridge + JITTER * abs(total)
            for m in range(k):
                total -= cholesky[j, m] * cholesky[k, m]
            cholesky[j, k] = math.sqrt(max(total, 0.0) + floor) if j == k else total / cholesky[k, k]
        total = -work.vectors[GRADIENT, j]
        for m in range(j):
            total -= cholesky[j, m] * change[m]
        change[j] = total / cholesky[j, j]
    for i in range(n):
        table[MOVE, i] = 0.0
    # Substitute backwards.
    slope = 0.0
    for j in range(p - 1, -1, -1):
        total = change[j]
        for m in range(j + 1, p):
            total -= cholesky[m, j] * change[m]
        amount = total / cholesky[j, j]
        change[j] = amount
        slope += amount * work.vectors[GRADIENT, j]
        for i in range(n):
            table[MOVE, i] += amount * table[DESIGN + j, i]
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
    radius = LEAST_RADIUS
    for i in range(n):
        table[RESIDUAL, i] /= bandwidth
        table[MOVE, i] = 0.0
        radius += table[WEIGHT, i] * abs(table[RESIDUAL, i])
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
        for i in range(n):
            table[RESIDUAL, i] -= length * table[MOVE, i]
        for j in range(p):
            work.vectors[SOLUTION, j] += length * work.vectors[NEWTON_STEP, j]
    return error <= FLAT


@entry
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
