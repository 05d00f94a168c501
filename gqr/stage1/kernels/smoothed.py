"""Convolution-smoothed quantile regression in each group, by Newton's method from the exact fit.

Residuals and steps are kept in bandwidths and relative to the exact fit, so that a bandwidth far
below the size of the outcome costs no digits.
"""

import math

from gqr.arrays import Floats, Ints
from gqr.jit import entry, step
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.normal import FAR, density, mills_ratio
from gqr.stage1.kernels.pointers import bare
from gqr.stage1.kernels.spread import load_residuals, spread
from gqr.stage1.kernels.workspace import (
    ANSWER,
    CURVATURE,
    DESIGN,
    GRADIENT,
    MOVE,
    RESIDUAL,
    SCORE,
    STEP,
    WEIGHT,
    Batch,
    Workspace,
)

# The equations are means of scores in [-1, 1] times orthonormal columns, so they have no units.
SOLVED = 1e-11
# What the exact fit counts as a tie may be as flat here, and is accepted once the steps run out.
FLAT = 1e-8
ITERATIONS = 300


@step
def _weigh(rows: Floats, n: int, quantile: float, length: float, bounded: bool) -> float:
    """Each row's score and curvature after a step of this length; return the objective's slope there."""
    if bounded:  # Epanechnikov
        for i in range(n):
            u = max(-1.0, min(1.0, length * rows[MOVE, i] - rows[RESIDUAL, i]))
            rows[SCORE, i] = rows[WEIGHT, i] * (0.5 + 0.75 * u - 0.25 * u * u * u - quantile)
            rows[CURVATURE, i] = rows[WEIGHT, i] * 0.75 * (1 - u * u)
    else:
        for i in range(n):
            u = length * rows[MOVE, i] - rows[RESIDUAL, i]
            distance = abs(u) if abs(u) < FAR else FAR
            height = density(distance)
            tail = height * mills_ratio(distance)
            rows[SCORE, i] = rows[WEIGHT, i] * ((tail if u < 0 else 1 - tail) - quantile)
            rows[CURVATURE, i] = rows[WEIGHT, i] * height
    slope = 0.0
    for i in range(n):
        slope += rows[SCORE, i] * rows[MOVE, i]
    return slope


@step
def _gradient(n: int, p: int, work: Workspace) -> float:
    largest = 0.0
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += work.rows[SCORE, i] * work.rows[DESIGN + j, i]
        work.vectors[GRADIENT, j], largest = total, max(largest, abs(total))
    return largest


@step
def _newton_step(n: int, p: int, work: Workspace, ridge: float) -> float:
    """Solve for the step by Cholesky, put each row's move in MOVE, and return the slope along it."""
    rows, lower, change, slope = work.rows, work.square, work.vectors[STEP], 0.0
    for j in range(p):
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += rows[CURVATURE, i] * rows[DESIGN + j, i] * rows[DESIGN + k, i]
            floor = ridge + 1e-14 * abs(total)
            for m in range(k):
                total -= lower[j, m] * lower[k, m]
            lower[j, k] = math.sqrt(max(total, 0.0) + floor) if j == k else total / lower[k, k]
        total = -work.vectors[GRADIENT, j]
        for m in range(j):
            total -= lower[j, m] * change[m]
        change[j] = total / lower[j, j]
    for i in range(n):
        rows[MOVE, i] = 0.0
    for j in range(p - 1, -1, -1):
        total = change[j]
        for m in range(j + 1, p):
            total -= lower[m, j] * change[m]
        amount = change[j] = total / lower[j, j]
        slope += amount * work.vectors[GRADIENT, j]
        for i in range(n):
            rows[MOVE, i] += amount * rows[DESIGN + j, i]
    return slope


@step
def _search(rows: Floats, n: int, quantile: float, start: float, bounded: bool) -> float:
    """The full step unless it overshoots; then bisect for a point where the slope has mostly gone."""
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(80):
        slope = _weigh(rows, n, quantile, length, bounded)
        if slope > (-0.2 * start if length == 1 else 0.0):
            high = length
        elif slope < 0.7 * start and length < 1:
            low = length
        else:
            return length
        length = (low + high) / 2
    _weigh(rows, n, quantile, low, bounded)
    return low


@step
def _solve(n: int, p: int, work: Workspace, quantile: float, width: float, bounded: bool) -> bool:
    """Leave in ANSWER the move from the exact fit, in bandwidths."""
    rows, radius = work.rows, 30.0
    for i in range(n):
        rows[RESIDUAL, i] /= width
        rows[MOVE, i] = 0.0
        radius += rows[WEIGHT, i] * abs(rows[RESIDUAL, i])
    for j in range(p):
        work.vectors[ANSWER, j] = 0.0
    _weigh(rows, n, quantile, 0.0, bounded)
    for _ in range(ITERATIONS):
        error = _gradient(n, p, work)
        if error <= SOLVED or work.halt[0]:
            break
        # The ridge bounds a step where no row is near the fit, and vanishes at the solution.
        length = _search(rows, n, quantile, _newton_step(n, p, work, error / radius), bounded)
        for i in range(n):
            rows[RESIDUAL, i] -= length * rows[MOVE, i]
        for j in range(p):
            work.vectors[ANSWER, j] += length * work.vectors[STEP, j]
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
    bounded: bool,
    widths: Floats,
    fits: Floats,
) -> None:
    """Turn exact `fits` `(groups, quantiles, columns)` into smoothed ones; NaN marks a failure.

    If `relative`, `widths` `(groups, quantiles)` are first multiplied by the residuals' spread.
    """
    data, work = bare(batch), bare(space)
    for group in groups:
        n, p, origin = load_group(data, group, fits.shape[2], work)
        for t in range(first, last):
            if work.halt[0]:
                return
            for k in range(p):
                work.vectors[ANSWER, k] = fits[group, t, work.kept[k]]
            rounding = load_residuals(n, p, work, work.vectors[ANSWER], origin)
            if relative:
                widths[group, t] *= spread(n, work, 1.349, rounding)
            width = widths[group, t]
            if width > 0:
                solved = _solve(n, p, work, quantiles[t], width, bounded)
                for k in range(p):
                    fits[group, t, work.kept[k]] += width * work.vectors[ANSWER, k] if solved else math.nan
