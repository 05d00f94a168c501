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
from gqr.stage1.kernels.simplex import exchange, move_of_row
from gqr.stage1.kernels.workspace import (
    BELOW,
    DESIGN,
    FIT,
    MAGNITUDE,
    MOVE,
    NUDGED,
    OUTCOME,
    RESIDUAL,
    ROUNDING_ERROR,
    ROW_NORM,
    SIDE,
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
ROUNDING = 2e-12
ROUNDING_A_ROW = 1e-17
# A float's exponent lies above this many bits.
MANTISSA_BITS = 52


@step
def _typical_size(table: Floats, n: int) -> float:
    """About the geometric mean of the nonzero outcomes, from their bits; outliers barely move it."""
    exponents = np.int64(0)
    count = 0
    for i in range(n):
        exponents += np.float64(abs(table[OUTCOME, i])).view(np.int64) >> MANTISSA_BITS
        count += table[OUTCOME, i] != 0
    if count == 0:
        return 1.0
    mean_exponent = exponents // count
    return np.int64(mean_exponent << MANTISSA_BITS).view(np.float64)


@step
def prepare(n: int, p: int, work: Workspace) -> None:
    """What stays fixed for a loaded group: the magnitudes, and the tie rule's tolerance and directions."""
    table = work.table
    size = _typical_size(table, n)
    work.window_depths[0] = work.window_depths[1] = size
    for i in range(n):
        table[MAGNITUDE, i] = size + abs(table[OUTCOME, i])
        table[ROW_NORM, i] = 0.0
    for j in range(p):
        work.vectors[TOTAL, j] = inner(table, n, table[DESIGN], table[DESIGN + j])
        for i in range(n):
            table[ROW_NORM, i] += abs(table[DESIGN + j, i])
    tie = ROUNDING + ROUNDING_A_ROW * n
    for j in range(1, p):
        tie += work.vectors[ROUNDING_ERROR, j]
    work.tie[0] = TIE if p == 1 else min(tie, TIE)
    # The mean fit is the first coordinate, and slope j is row j of R's inverse.
    tie_directions = work.tie_directions
    for j in range(p):
        tie_directions[j, j] = 1.0
        squared_norm = 1.0
        for m in range(j + 1, p):
            total = 0.0
            for k in range(j, m):
                total += tie_directions[j, k] * work.r_factor[work.kept[k], work.kept[m]]
            tie_directions[j, m] = -total / work.r_factor[work.kept[m], work.kept[m]] if j else 0.0
            squared_norm += tie_directions[j, m] ** 2
        for m in range(j, p):
            tie_directions[j, m] /= math.sqrt(squared_norm)


@step
def nudge(table: Floats, n: int, amount: float) -> None:
    """Fill NUDGED with the outcomes, each moved by up to `amount` times its magnitude."""
    for i in range(n):
        # SplitMix64's mixing: any pattern that is linear in i could be collinear with a trend.
        bits = np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        uniform = np.int64(bits) * 2.0**-63  # on [-1, 1)
        table[NUDGED, i] = table[OUTCOME, i] + amount * table[MAGNITUDE, i] * uniform


@step
def _empty_basis(p: int, work: Workspace) -> None:
    for k in range(p):
        work.previous_basis[k] = work.basis[k]
        work.basis[k] = -1
        for j in range(p):
            work.inverse[k, j] = 1.0 if j == k else 0.0


@step
def _sum_below(n: int, p: int, work: Workspace) -> None:
    table = work.table
    for j in range(p):
        total = 0.0
        for i in range(n):
            is_below = table[SIDE, i] < 0  # As a factor and not a branch, it lets the loop vectorise.
            total += table[WEIGHT, i] * table[DESIGN + j, i] * is_below
        work.vectors[BELOW, j] = total


@step
def start_cold(n: int, p: int, work: Workspace) -> None:
    """The fit zero, with every slot free; the next p pivots fill them."""
    table = work.table
    _empty_basis(p, work)
    for i in range(n):
        table[RESIDUAL, i] = table[NUDGED, i]
        table[SIDE, i] = math.copysign(1.0, table[NUDGED, i])
    _sum_below(n, p, work)


@step
def _invert_basis(p: int, work: Workspace) -> bool:
    """Gauss-Jordan elimination with pivoting; False if the basis is incomplete or singular."""
    _empty_basis(p, work)
    for k in range(p):
        row = work.previous_basis[k]
        if row < 0:
            return False
        slot = -1
        largest = 0.0
        for m in range(p):
            if work.basis[m] < 0:
                move = abs(move_of_row(work.table, p, work.inverse[m], row))
                if move > largest:
                    slot = m
                    largest = move
        if slot < 0:
            return False
        exchange(work.table, p, work, slot, row)
    return True


@step
def _interpolate(n: int, p: int, work: Workspace, outcomes: Floats, target: Floats) -> float:
    """Put in FIT the fit through the basis's outcomes, and in `target` its residuals; return its largest element."""
    fit = work.vectors[FIT]
    largest = 0.0
    for j in range(p):
        total = 0.0
        for k in range(p):
            total += work.inverse[k, j] * outcomes[work.basis[k]]
        fit[j] = total
        largest = max(largest, abs(total))
    residuals(work.table, n, p, fit, outcomes, target)
    return largest


@step
def rebuild(n: int, p: int, work: Workspace) -> bool:
    """Recompute the inverse, residuals, sides and sums from the basis alone."""
    if not _invert_basis(p, work):
        return False
    table = work.table
    largest = _interpolate(n, p, work, table[NUDGED], table[RESIDUAL])
    for i in range(n):
        side = table[SIDE, i]
        magnitude = table[MAGNITUDE, i] + largest * table[ROW_NORM, i]
        # Half of what `certify` allows, so that a side kept here passes there once the nudge is small.
        wrong = side * table[RESIDUAL, i] < -0.5 * ZERO * magnitude
        table[SIDE, i] = -side if wrong else side
    _sum_below(n, p, work)
    return True


@step
def certify(n: int, p: int, work: Workspace) -> bool:
    """Leave the fit through the true outcomes in FIT, and say whether the sides hold for it."""
    table = work.table
    largest = _interpolate(n, p, work, table[OUTCOME], table[MOVE])
    wrong = 0
    for i in range(n):
        magnitude = table[MAGNITUDE, i] + largest * table[ROW_NORM, i]
        wrong += table[SIDE, i] * table[MOVE, i] < -ZERO * magnitude
    return wrong == 0 and math.isfinite(largest)
