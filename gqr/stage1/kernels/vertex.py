"""Set up a vertex, rebuild it free of rounding, and certify it.

Heaped outcomes put many rows on the fit, where a simplex can cycle. The pivots therefore run on
outcomes nudged by tiny, unequal amounts. Only the basis is kept: the answer is the fit through its
true outcomes, accepted once every true residual is seen to lie on its recorded side.
"""

import math

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.kernels.design import fitted, inner
from gqr.stage1.kernels.edges import FREE
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import Lanes, least, lesser, load, padded, positions, repeat, store, total, where
from gqr.stage1.kernels.selection import TIE
from gqr.stage1.kernels.simplex import exchange, move_by_slot
from gqr.stage1.kernels.workspace import (
    BELOW,
    DESIGN,
    FIT,
    NUDGED,
    OUTCOME,
    RESIDUAL,
    ROUNDING_ERROR,
    ROW_NORM,
    SIDE,
    SLOT_MOVE,
    SLOT_WEIGHT,
    TOTAL,
    WEIGHT,
    Workspace,
)

# A residual within this share of its row's outcome and fit is zero, and may count on either side.
ZERO = 1e-12
# With regressors, only rounding counts as a tie. Ranks stored in single precision give edges with slopes
# near 1e-10, and those have one exact minimiser, which other solvers find.
ROUNDING = 2e-12
ROUNDING_A_ROW = 1e-17
# A float's exponent lies above this many bits.
MANTISSA_BITS = 52


@step
def _typical_size(table: Floats, n: int) -> float:
    """About the geometric mean of the nonzero outcomes, from their bits. Huge outliers can make it far too large."""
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
def prepare(n: int, p: int, work: Workspace) -> float:
    """Fill the rows' norms, and the tie rule's tolerance and directions; return the outcomes' typical size."""
    table = work.table
    size = _typical_size(table, n)
    work.window_depths[0] = work.window_depths[1] = size
    for i in range(0, n, LANES):
        row_norm = repeat(0.0)
        for j in range(p):
            row_norm += abs(load(table[DESIGN + j], i))
        store(table[ROW_NORM], i, row_norm)
    for j in range(p):
        work.vectors[TOTAL, j] = inner(table, n, table[DESIGN], table[DESIGN + j])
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
            squared_norm += tie_directions[j, m] * tie_directions[j, m]
        for m in range(j, p):
            tie_directions[j, m] /= math.sqrt(squared_norm)
    return size


@step
def nudge(table: Floats, n: int, amount: float, size: float) -> None:
    """Fill NUDGED with the outcomes, each moved by up to `amount` times the sum of `size` and its own."""
    for i in range(padded(n)):
        # SplitMix64's mixing: any pattern that is linear in i could be collinear with a trend.
        bits = np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        uniform = np.int64(bits) * 2.0**-63  # on [-1, 1)
        table[NUDGED, i] = table[OUTCOME, i] + amount * (size + abs(table[OUTCOME, i])) * uniform


@step
def _empty_basis(p: int, work: Workspace) -> None:
    for k in range(p):
        work.previous_basis[k] = work.basis[k]
        work.basis[k] = -1
        work.vectors[SLOT_WEIGHT, k] = FREE * (p - k)  # The constant is the first to be fitted.
        for slot in range(0, p, LANES):
            store(work.inverse[k], slot, where(positions(slot) == float(k), repeat(1.0), repeat(0.0)))


@step
def _sum_below(n: int, p: int, work: Workspace) -> None:
    table = work.table
    for j in range(p):
        sums = repeat(0.0)
        for i in range(0, n, LANES):
            weight = where(load(table[SIDE], i) < 0.0, load(table[WEIGHT], i), repeat(0.0))
            sums += weight * load(table[DESIGN + j], i)
        work.vectors[BELOW, j] = total(sums)


@step
def start_cold(n: int, p: int, work: Workspace) -> None:
    """The least-squares fit, with every slot free; the next p pivots fill them."""
    table = work.table
    _empty_basis(p, work)
    for j in range(p):
        work.vectors[FIT, j] = inner(table, n, table[DESIGN + j], table[NUDGED])
    for i in range(0, n, LANES):
        residual = load(table[NUDGED], i) - fitted(table, p, work.vectors[FIT], i)
        store(table[RESIDUAL], i, residual)
        # The constant is zero in the padding, which so is on neither side.
        store(table[SIDE], i, where(residual < 0.0, repeat(-1.0), repeat(1.0)) * load(table[DESIGN], i))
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
        move_by_slot(work.table, p, work, row)
        for m in range(p):
            move = abs(work.vectors[SLOT_MOVE, m]) * (work.basis[m] < 0)
            if move > largest:
                slot = m
                largest = move
        if slot < 0:
            return False
        exchange(work.table, p, work, slot, row)
    return True


@step
def _interpolate(p: int, work: Workspace, outcomes: Floats) -> float:
    """Put in FIT the fit through the basis's outcomes, and return its largest element."""
    largest = 0.0
    for j in range(p):
        coefficient = 0.0
        for k in range(p):
            coefficient += work.inverse[j, k] * outcomes[work.basis[k]]
        work.vectors[FIT, j] = coefficient
        largest = max(largest, abs(coefficient))
    return largest


@step
def _zero(table: Floats, largest: float, i: int) -> Lanes:
    """The size up to which the residuals of the rows from i on are zero, for a fit with this largest element."""
    return ZERO * (abs(load(table[OUTCOME], i)) + largest * load(table[ROW_NORM], i))


@step
def rebuild(n: int, p: int, work: Workspace) -> bool:
    """Recompute the inverse, residuals, sides and sums from the basis alone."""
    if not _invert_basis(p, work):
        return False
    table = work.table
    largest = _interpolate(p, work, table[NUDGED])
    for i in range(0, n, LANES):
        residual = load(table[NUDGED], i) - fitted(table, p, work.vectors[FIT], i)
        side = load(table[SIDE], i)
        # Half of what `certify` allows, so that a side kept here passes there once the nudge is small.
        is_wrong = side * residual < -0.5 * _zero(table, largest, i)
        store(table[RESIDUAL], i, residual)
        store(table[SIDE], i, where(is_wrong, -1.0 * side, side))
    _sum_below(n, p, work)
    return True


@step
def certify(n: int, p: int, work: Workspace) -> tuple[bool, float]:
    """Leave the fit through the true outcomes in FIT, and say whether the sides hold for it.

    Also returns the size of the outcomes near the fit, which no outlier elsewhere can swell.
    """
    table = work.table
    largest = _interpolate(p, work, table[OUTCOME])
    slack = repeat(0.0)
    for i in range(0, n, LANES):
        residual = load(table[OUTCOME], i) - fitted(table, p, work.vectors[FIT], i)
        slack = lesser(load(table[SIDE], i) * residual + _zero(table, largest, i), slack)
    worst = least(slack)
    return worst >= 0 and math.isfinite(largest), largest - worst
