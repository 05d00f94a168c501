"""The residuals of a fit and their spread, which bandwidths are measured in."""

import math

from gqr.arrays import Floats
from gqr.stage1.kernels.design import inner, residuals
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import append_where, load, repeat, total, where
from gqr.stage1.kernels.selection import select
from gqr.stage1.kernels.workspace import DESIGN, FIT, OUTCOME, RESIDUAL, WEIGHT, Workspace

# A spread this small beside the fit is rounding in residuals that are truly equal.
ROUNDING = 1e-11
# The origin counts for this share of its size in the fit's, since its rounding is only that of the stored outcomes.
ORIGIN_SHARE = 1e-4
# Keeps a cumulative weight that equals its target from depending on the order of the sum.
SLACK = 1e-10
# By Cantelli's inequality, the quartiles lie within √3 standard deviations of the mean.
QUARTILES_WITHIN = 2.0
# Bisection, which works in lanes, leaves about this many rows to selection. Ties or outliers can leave more.
FEW_ROWS = 8
BISECTIONS = 12


@step
def _list_between(n: int, work: Workspace, first: float, last: float, centre: float, sd: float) -> tuple[int, float]:
    """List as candidates some neighbouring residuals, over which the mass rises from under `first` to over `last`.

    Returns their number, and the mass before them.
    """
    table = work.table
    low, high = -math.inf, math.inf
    mass_before, mass_through = 0.0, 1.0
    stride = QUARTILES_WITHIN * sd
    for _ in range(BISECTIONS if stride < math.inf else 0):  # An outlier's square may have overflowed.
        masses = repeat(0.0)
        for i in range(0, n, LANES):
            masses += where(load(table[RESIDUAL], i) <= centre, load(table[WEIGHT], i), repeat(0.0))
        mass = total(masses)
        stride /= 2
        if mass < first:
            low, mass_before = centre, mass
            centre += stride
        elif mass > last + SLACK:
            high, mass_through = centre, mass
            centre -= stride
        else:
            break
        if (mass_through - mass_before) * n <= FEW_ROWS:
            break
    count = 0
    for i in range(0, n, LANES):
        residual = load(table[RESIDUAL], i)
        is_between = (residual > low) & (residual <= high) & (load(table[DESIGN], i) > 0.0)
        count = append_where(is_between, i, work.candidates, count)
    return count, mass_before


@step
def _residual_at(work: Workspace, count: int, mass: float) -> float:
    """That of the candidate at which the mass is reached; NaN if it never is, since residuals have overflowed."""
    place = select(work.table[RESIDUAL], work.table[WEIGHT], work.candidates, 0, count, mass)
    return work.table[RESIDUAL, work.candidates[place]] if place >= 0 else math.nan


@step
def _quartile(n: int, work: Workspace, share: float, mean: float, sd: float) -> float:
    """A weighted quantile of the residuals; with equal weights, the usual interpolated one (R's type 7)."""
    # The quantile lies between the order statistics `place` and `place` + 1, each found at the middle of its mass.
    place = math.floor(share * (n - 1))
    first = (place + 0.5) / n - SLACK
    last = first + 1 / n
    count, mass_before = _list_between(n, work, first, last, mean, sd)
    low = _residual_at(work, count, first - mass_before)
    high = _residual_at(work, count, last - mass_before)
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
    squares = repeat(0.0)
    for i in range(0, n, LANES):
        deviation = load(table[RESIDUAL], i) - mean * load(table[DESIGN], i)  # zero in the padding
        squares += load(table[WEIGHT], i) * deviation * deviation
    sd = math.sqrt(total(squares) * n / max(n - 1, 1))
    if sd <= rounding:
        return 0.0
    iqr = _quartile(n, work, 0.75, mean, sd) - _quartile(n, work, 0.25, mean, sd)
    return min(sd, iqr / normal_iqr) if iqr > rounding else sd
