"""Set up a vertex, rebuild it free of rounding, and certify it.

Heaped outcomes put many rows on the fit, where a simplex can cycle. The pivots therefore run on
outcomes nudged by tiny, unequal amounts. Only the basis is kept: the answer is the fit through its
true outcomes, accepted once every true residual is seen to lie on its recorded side.
"""

import math

import numpy as np

from gqr.arrays import Floats
from gqr.jit import step
from gqr.stage1.kernels.design import inner, residuals
from gqr.stage1.kernels.simplex import along, exchange
from gqr.stage1.kernels.workspace import (
    BELOW,
    DESIGN,
    MOVE,
    NOISE,
    NUDGED,
    OUTCOME,
    REACH,
    RESIDUAL,
    SIDE,
    SIZE,
    THETA,
    TOTAL,
    WEIGHT,
    Workspace,
)

# A residual within this share of its row's magnitude is zero, and may count on either side.
ZERO = 1e-12
# A plain quantile is tied when the cumulative weight is within this share of the total from its target.
TIE = 1e-9
# With regressors, only rounding counts as a tie. Ranks stored in single precision give edges with slopes
# near 1e-10, and those have one exact minimiser, which other solvers find.
ROUNDING, ROUNDING_A_ROW = 2e-12, 1e-17


@step
def _typical_size(rows: Floats, n: int) -> float:
    """About the geometric mean of the nonzero outcomes, from their bits; outliers barely move it."""
    exponents, count = np.int64(0), 0
    for i in range(n):
        exponents += np.float64(abs(rows[OUTCOME, i])).view(np.int64) >> 52
        count += rows[OUTCOME, i] != 0
    return np.int64((exponents // count) << 52).view(np.float64) if count else 1.0


@step
def prepare(n: int, p: int, work: Workspace) -> None:
    """What stays fixed for a loaded group: the magnitudes, and the tie rule's tolerance and directions."""
    rows, order = work.rows, work.order
    size = work.depths[0] = work.depths[1] = _typical_size(rows, n)
    for i in range(n):
        rows[SIZE, i] = size + abs(rows[OUTCOME, i])
        rows[REACH, i] = 0.0
    for j in range(p):
        work.vectors[TOTAL, j] = inner(rows, n, rows[DESIGN], rows[DESIGN + j])
        for i in range(n):
            rows[REACH, i] += abs(rows[DESIGN + j, i])
    tie = ROUNDING + ROUNDING_A_ROW * n
    for j in range(1, p):
        tie += work.vectors[NOISE, j]
    work.tie[0] = TIE if p == 1 else min(tie, TIE)
    # The mean fit is the first coordinate, and slope j is line j of R's inverse.
    for j in range(p):
        order[j, j], norm = 1.0, 1.0
        for m in range(j + 1, p):
            total = 0.0
            for k in range(j, m):
                total += order[j, k] * work.triangle[work.kept[k], work.kept[m]]
            order[j, m] = -total / work.triangle[work.kept[m], work.kept[m]] if j else 0.0
            norm += order[j, m] ** 2
        for m in range(j, p):
            order[j, m] /= math.sqrt(norm)


@step
def nudge(rows: Floats, n: int, amount: float) -> None:
    for i in range(n):
        # SplitMix64's mixing: any pattern that is linear in i could be collinear with a trend.
        bits = np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        rows[NUDGED, i] = rows[OUTCOME, i] + amount * rows[SIZE, i] * (np.int64(bits) * 2.0**-63)


@step
def _empty_basis(p: int, work: Workspace) -> None:
    for k in range(p):
        work.spare[k], work.basis[k] = work.basis[k], -1
        for j in range(p):
            work.square[k, j] = 1.0 if j == k else 0.0


@step
def _sum_below(n: int, p: int, work: Workspace) -> None:
    rows = work.rows
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += rows[WEIGHT, i] * rows[DESIGN + j, i] * (rows[SIDE, i] < 0)
        work.vectors[BELOW, j] = total


@step
def start_cold(n: int, p: int, work: Workspace) -> None:
    """The fit zero, with every slot free; the next p pivots fill them."""
    rows = work.rows
    _empty_basis(p, work)
    for i in range(n):
        rows[RESIDUAL, i] = rows[NUDGED, i]
        rows[SIDE, i] = math.copysign(1.0, rows[NUDGED, i])
    _sum_below(n, p, work)


@step
def _invert_basis(p: int, work: Workspace) -> bool:
    """Gauss-Jordan elimination with pivoting; False if the basis is incomplete or singular."""
    _empty_basis(p, work)
    for k in range(p):
        row, slot, largest = work.spare[k], -1, 0.0
        if row < 0:
            return False
        for m in range(p):
            if work.basis[m] < 0:
                move = abs(along(work.rows, p, work.square[m], row))
                if move > largest:
                    slot, largest = m, move
        if slot < 0:
            return False
        exchange(work.rows, p, work, slot, row)
    return True


@step
def _interpolate(n: int, p: int, work: Workspace, source: Floats, target: Floats) -> float:
    """The fit through the basis's values of one line, and its residuals; return its largest coordinate."""
    theta, largest = work.vectors[THETA], 0.0
    for j in range(p):
        total = 0.0
        for k in range(p):
            total += work.square[k, j] * source[work.basis[k]]
        theta[j], largest = total, max(largest, abs(total))
    residuals(work.rows, n, p, theta, source, target)
    return largest


@step
def rebuild(n: int, p: int, work: Workspace) -> bool:
    """Recompute the inverse, residuals, sides and sums from the basis alone."""
    if not _invert_basis(p, work):
        return False
    rows = work.rows
    largest = _interpolate(n, p, work, rows[NUDGED], rows[RESIDUAL])
    for i in range(n):
        side = rows[SIDE, i]
        wrong = side * rows[RESIDUAL, i] < -0.5 * ZERO * (rows[SIZE, i] + largest * rows[REACH, i])
        rows[SIDE, i] = -side if wrong else side
    _sum_below(n, p, work)
    return True


@step
def certify(n: int, p: int, work: Workspace) -> bool:
    """Leave the fit through the true outcomes in THETA, and say whether the sides hold for it."""
    rows, wrong = work.rows, 0
    largest = _interpolate(n, p, work, rows[OUTCOME], rows[MOVE])
    for i in range(n):
        wrong += rows[SIDE, i] * rows[MOVE, i] < -ZERO * (rows[SIZE, i] + largest * rows[REACH, i])
    return wrong == 0 and math.isfinite(largest)
