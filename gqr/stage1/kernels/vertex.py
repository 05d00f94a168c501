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
from gqr.stage1.kernels.jit.lanes import anywhere, least, lesser, load, padded, positions, repeat, store, total, where
from gqr.stage1.kernels.selection import TIE
from gqr.stage1.kernels.simplex import exchange, move_by_slot, put_on_side
from gqr.stage1.kernels.workspace import (
    BELOW,
    CLOSENESS,
    DEPTH_ABOVE,
    DEPTH_BELOW,
    DESIGN,
    DOUBT,
    FIT,
    FLAT_SLOPE,
    MOVE,
    NUDGED,
    NUDGED_FIT,
    OUTCOME,
    OUTCOME_SIZE,
    RESIDUAL,
    ROUNDING_ERROR,
    ROW_NORM,
    ROW_WEIGHT,
    SIDE,
    SLOT_MOVE,
    SLOT_WEIGHT,
    TOTAL,
    UPDATES,
    WEIGHT,
    Workspace,
)

# A residual within this share of its row's outcome and fit is zero, and may count on either side.
ZERO = 1e-12
# With regressors, only rounding counts as a tie. Ranks stored in single precision give edges with slopes
# near 1e-10, and those have one exact minimiser, which other solvers find.
ROUNDING = 2e-12
ROUNDING_A_ROW = 1e-17
# An error in the basis's inverse of up to this size is below rounding once it is squared.
REFINABLE = 1e-10
# Each update of BELOW adds up to 1e-16 of rounding. It is summed afresh long before that could reach ROUNDING.
MOST_UPDATES = 2000
# A first fit that misses the outcomes by this many times their typical size has followed outliers. It is then made
# again, with those drawn in to a fence at so many times that size.
FAR_OFF = 3.0
FENCE = 16.0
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
def prepare(n: int, p: int, work: Workspace) -> None:
    """Fill the rows' norms, the sizes of outcomes and weights, and the tie rule's tolerance and directions."""
    table = work.table
    scalars = work.scalars
    scalars[OUTCOME_SIZE] = scalars[DEPTH_BELOW] = scalars[DEPTH_ABOVE] = _typical_size(table, n)
    scalars[ROW_WEIGHT] = inner(table, n, table[DESIGN], table[WEIGHT])
    for i in range(0, n, LANES):
        row_norm = squares = repeat(0.0)
        for j in range(p):
            column = load(table[DESIGN + j], i)
            row_norm += abs(column)
            squares += column * column
        store(table[ROW_NORM], i, row_norm)
        store(table[CLOSENESS], i, (2.0 * p) / (squares + float(p)))  # The mean of the squares is p.
    for j in range(p):
        work.vectors[TOTAL, j] = inner(table, n, table[DESIGN], table[DESIGN + j])
    tie = ROUNDING + ROUNDING_A_ROW * n
    for j in range(1, p):
        tie += work.vectors[ROUNDING_ERROR, j]
    scalars[FLAT_SLOPE] = TIE if p == 1 else min(tie, TIE)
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
def empty_basis(p: int, work: Workspace) -> None:
    for k in range(p):
        work.previous_basis[k] = work.basis[k]
        work.basis[k] = -1
        work.vectors[SLOT_WEIGHT, k] = FREE * (p - k)  # The constant is the first to be fitted.
        for slot in range(0, p, LANES):
            store(work.inverse[k], slot, where(positions(slot) == float(k), repeat(1.0), repeat(0.0)))


@step
def release_basis(p: int, work: Workspace) -> None:
    """Free every slot, and count its row as above the fit. The next p pivots fill them again."""
    for k in range(p):
        if work.basis[k] >= 0:
            put_on_side(work.table, p, work, work.basis[k], 1.0)
    empty_basis(p, work)


@step
def _sum_below(n: int, p: int, work: Workspace) -> None:
    table = work.table
    work.scalars[UPDATES] = 0.0
    for j in range(p):
        sums = repeat(0.0)
        for i in range(0, n, LANES):
            weight = where(load(table[SIDE], i) < 0.0, load(table[WEIGHT], i), repeat(0.0))
            sums += weight * load(table[DESIGN + j], i)
        work.vectors[BELOW, j] = total(sums)


@step
def take_sides(n: int, p: int, work: Workspace) -> None:
    """Put every row on the side of its residual, for a fit without a basis."""
    table = work.table
    for i in range(0, n, LANES):
        # The constant is zero in the padding, which so is on neither side.
        side = where(load(table[RESIDUAL], i) < 0.0, repeat(-1.0), repeat(1.0))
        store(table[SIDE], i, side * load(table[DESIGN], i))
    _sum_below(n, p, work)


@step
def _start_at_least_squares(n: int, p: int, work: Workspace, fence: float) -> float:
    """Fit the outcomes with their sizes cut to the fence, and return the mean distance of those from the fit."""
    table = work.table
    for i in range(0, n, LANES):
        outcome = load(table[NUDGED], i)
        store(table[MOVE], i, where(outcome < 0.0, repeat(-1.0), repeat(1.0)) * lesser(abs(outcome), repeat(fence)))
    for j in range(p):
        work.vectors[FIT, j] = inner(table, n, table[DESIGN + j], table[MOVE])
    distances = repeat(0.0)
    for i in range(0, n, LANES):
        fitted_values = fitted(table, p, work.vectors[FIT], i)
        distances += load(table[WEIGHT], i) * abs(load(table[MOVE], i) - fitted_values)
        store(table[RESIDUAL], i, load(table[NUDGED], i) - fitted_values)
    return total(distances)


@step
def start_cold(n: int, p: int, work: Workspace) -> float:
    """Start at least squares, with every slot free, and return about how far the outcomes lie from that fit."""
    size = work.scalars[OUTCOME_SIZE]
    distance = _start_at_least_squares(n, p, work, math.inf)
    if distance > FAR_OFF * size:
        distance = _start_at_least_squares(n, p, work, FENCE * size)
    empty_basis(p, work)
    take_sides(n, p, work)
    return distance


@step
def has_full_basis(p: int, work: Workspace) -> bool:
    is_full = True
    for k in range(p):
        is_full &= work.basis[k] >= 0
    return is_full


@step
def _invert_basis(p: int, work: Workspace) -> bool:
    """Gauss-Jordan elimination with pivoting; False if the basis is singular."""
    empty_basis(p, work)
    for k in range(p):
        row = work.previous_basis[k]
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
def _refine_inverse(p: int, work: Workspace) -> bool:
    """One step of Newton and Schulz, which squares the error that the pivots have left; False if that is too large."""
    errors = work.inverse_errors
    squares = repeat(0.0)
    for slot in range(p):
        move_by_slot(work.table, p, work, work.basis[slot])
        for k in range(0, p, LANES):
            error = where(positions(k) == float(slot), repeat(1.0), repeat(0.0)) - load(work.vectors[SLOT_MOVE], k)
            squares += error * error
            store(errors[slot], k, error)
    if not total(squares) <= REFINABLE * REFINABLE:
        return False
    for j in range(p):
        for k in range(0, p, LANES):
            change = repeat(0.0)
            for slot in range(p):
                change += work.inverse[j, slot] * load(errors[slot], k)
            store(work.inverse[j], k, load(work.inverse[j], k) + change)
    return True


@step
def _change_for_gaps(p: int, work: Workspace, j: int) -> float:
    """Element j of the change in the fit that moves it by SLOT_MOVE at the basis's rows."""
    change = 0.0
    for k in range(p):
        change += work.inverse[j, k] * work.vectors[SLOT_MOVE, k]
    return change


@step
def _interpolate(p: int, work: Workspace) -> float:
    """Put in FIT and NUDGED_FIT the fits through the basis, and return the first one's largest element."""
    table = work.table
    fit = work.vectors[FIT]
    gaps = work.vectors[SLOT_MOVE]
    for k in range(p):
        gaps[k] = table[OUTCOME, work.basis[k]]
    for j in range(p):
        fit[j] = _change_for_gaps(p, work, j)
    for k in range(p):  # A second solve takes out the rounding of the first.
        gap = gaps[k]
        for j in range(p):
            gap -= fit[j] * table[DESIGN + j, work.basis[k]]
        gaps[k] = gap
    largest = 0.0
    for j in range(p):
        fit[j] += _change_for_gaps(p, work, j)
        largest = max(largest, abs(fit[j]))
    for k in range(p):
        gaps[k] = table[NUDGED, work.basis[k]] - table[OUTCOME, work.basis[k]]
    for j in range(p):
        work.vectors[NUDGED_FIT, j] = fit[j] + _change_for_gaps(p, work, j)
    return largest


@step
def rebuild(n: int, p: int, work: Workspace) -> bool:
    """Free the inverse, residuals, sides and sums of the pivots' rounding; False for a basis without rank.

    The same pass certifies the vertex. It leaves the fit through the true outcomes in FIT, and fills DOUBT.
    """
    if not (has_full_basis(p, work) and (_refine_inverse(p, work) or _invert_basis(p, work))):
        return False
    table = work.table
    fit = work.vectors[FIT]
    nudged_fit = work.vectors[NUDGED_FIT]
    largest = _interpolate(p, work)
    slack = repeat(0.0)
    sides_changed = False
    for i in range(0, n, LANES):
        true_fitted = repeat(fit[0])
        nudged_fitted = repeat(nudged_fit[0])
        for j in range(1, p):
            column = load(table[DESIGN + j], i)
            true_fitted += fit[j] * column
            nudged_fitted += nudged_fit[j] * column
        outcome = load(table[OUTCOME], i)
        residual = load(table[NUDGED], i) - nudged_fitted
        true_residual = outcome - true_fitted
        side = load(table[SIDE], i)
        store(table[RESIDUAL], i, residual)
        if anywhere(lesser(side * residual, side * true_residual) < 0.0):
            zero = ZERO * (abs(outcome) + largest * load(table[ROW_NORM], i))
            # With half the tolerance, a side that is kept holds for the true outcomes too once the nudge is small.
            is_wrong = side * residual < -0.5 * zero
            sides_changed |= anywhere(is_wrong)
            side = where(is_wrong, -1.0 * side, side)
            store(table[SIDE], i, side)
            slack = lesser(side * true_residual + zero, slack)
    if sides_changed or work.scalars[UPDATES] > MOST_UPDATES:
        _sum_below(n, p, work)
    worst = least(slack)
    # No outlier away from the fit can swell this size.
    work.scalars[DOUBT] = 0.0 if worst >= 0 and math.isfinite(largest) else largest - worst
    return True
