"""The residuals of a fit and their spread, which bandwidths are measured in."""

import math

from gqr.arrays import Floats
from gqr.stage1.kernels.design import inner, residuals
from gqr.stage1.kernels.jit import step
from gqr.stage1.kernels.selection import select
from gqr.stage1.kernels.workspace import DESIGN, FIT, OUTCOME, RESIDUAL, WEIGHT, Workspace

# A spread this small beside the fit is rounding in residuals that are truly equal.
ROUNDING = 1e-11
# The origin counts for this share of its size in the fit's, since its rounding is only that of the stored outcomes.
ORIGIN_SHARE = 1e-4
# Keeps a cumulative weight that equals its target from depending on the order of the sum.
SLACK = 1e-10


@step
def _quartile(n: int, work: Workspace, share: float) -> float:
    """A weighted quantile of the residuals; with equal weights, the usual interpolated one (R's type 7)."""
    values = work.table[RESIDUAL]
    weights = work.table[WEIGHT]
    candidates = work.candidates
    # The quantile lies between the order statistics `place` and `place` + 1, each found at the middle of its mass.
    place = math.floor(share * (n - 1))
    stop = select(values, weights, candidates, 0, n, (place + 0.5) / n - SLACK)
    low = values[candidates[stop]]
    mass = 0.0
    for k in range(stop + 1):
        mass += weights[candidates[k]]
    high = low
    lacking = (place + 1.5) / n - SLACK - mass
    if lacking > 0 and stop + 1 < n:
        # The next larger residual usually has the mass that is lacking, which spares a second selection.
        following = candidates[stop + 1]
        for k in range(stop + 2, n):
            following = candidates[k] if values[candidates[k]] < values[following] else following
        if weights[following] < lacking:
            following = candidates[select(values, weights, candidates, 0, n, (place + 1.5) / n - SLACK)]
        high = values[following]
    return low + (share * (n - 1) - place) * (high - low)


@step
def load_residuals(n: int, p: int, work: Workspace, fit: Floats, origin: float) -> float:
    """Put a fit's residuals in RESIDUAL, and return the size below which they are rounding."""
    centred_fit = work.vectors[FIT]
    size = ORIGIN_SHARE * abs(origin)
    for k in range(p):
        centred_fit[k] = fit[k] - (origin if k == 0 else 0.0)
        size += abs(centred_fit[k])
    residuals(work.table, n, p, centred_fit, work.table[OUTCOME], work.table[RESIDUAL])
    return ROUNDING * size


@step
def spread(n: int, work: Workspace, normal_iqr: float, rounding: float) -> float:
    """min(sd, IQR / normal_iqr) of the residuals; the sd where the IQR is zero."""
    table = work.table
    mean = inner(table, n, table[DESIGN], table[RESIDUAL])
    variance = 0.0
    for i in range(n):
        variance += table[WEIGHT, i] * (table[RESIDUAL, i] - mean) ** 2
        work.candidates[i] = i
    sd = math.sqrt(variance * n / max(n - 1, 1))
    if sd <= rounding:
        return 0.0
    iqr = _quartile(n, work, 0.75) - _quartile(n, work, 0.25)
    return min(sd, iqr / normal_iqr) if iqr > rounding else sd
