"""The residuals of a fit and their spread, which bandwidths are measured in."""

import math

from gqr.arrays import Floats
from gqr.jit import step
from gqr.stage1.kernels.design import inner, residuals
from gqr.stage1.kernels.selection import select
from gqr.stage1.kernels.workspace import DESIGN, OUTCOME, RESIDUAL, THETA, WEIGHT, Workspace

# A spread this small beside the fit is rounding in residuals that are truly equal.
ROUNDING = 1e-11
# Keeps a cumulative weight that equals its target from depending on the order of the sum.
SLACK = 1e-10


@step
def _quartile(n: int, work: Workspace, share: float) -> float:
    """A weighted quantile of the residuals; with equal weights, the usual interpolated one (R's type 7)."""
    values, weights, ranks = work.rows[RESIDUAL], work.rows[WEIGHT], work.ranks
    place = math.floor(share * (n - 1))
    stop = select(values, weights, ranks, n, (place + 0.5) / n - SLACK)
    low, mass = values[ranks[stop]], 0.0
    for k in range(stop + 1):
        mass += weights[ranks[k]]
    high, lacking = low, (place + 1.5) / n - SLACK - mass
    if lacking > 0 and stop + 1 < n:
        following = ranks[stop + 1]
        for k in range(stop + 2, n):
            following = ranks[k] if values[ranks[k]] < values[following] else following
        if weights[following] < lacking:
            following = ranks[select(values, weights, ranks, n, (place + 1.5) / n - SLACK)]
        high = values[following]
    return low + (share * (n - 1) - place) * (high - low)


@step
def load_residuals(n: int, p: int, work: Workspace, fit: Floats, origin: float) -> float:
    """Put a fit's residuals in RESIDUAL, and return the size below which they are rounding."""
    theta, size = work.vectors[THETA], 1e-4 * abs(origin)
    for k in range(p):
        theta[k] = fit[k] - (origin if k == 0 else 0.0)
        size += abs(theta[k])
    residuals(work.rows, n, p, theta, work.rows[OUTCOME], work.rows[RESIDUAL])
    return ROUNDING * size


@step
def spread(n: int, work: Workspace, normal_range: float, rounding: float) -> float:
    """min(sd, IQR / normal_range) of the residuals; the sd where the IQR is zero."""
    rows = work.rows
    mean, variance = inner(rows, n, rows[DESIGN], rows[RESIDUAL]), 0.0
    for i in range(n):
        variance += rows[WEIGHT, i] * (rows[RESIDUAL, i] - mean) ** 2
        work.ranks[i] = i
    deviation = math.sqrt(variance * n / max(n - 1, 1))
    if deviation <= rounding:
        return 0.0
    middle = _quartile(n, work, 0.75) - _quartile(n, work, 0.25)
    return min(deviation, middle / normal_range) if middle > rounding else deviation
