"""Bring the fit near the optimum by quasi-Newton steps, where the simplex would have many rows to cross.

Over many rows the objective is nearly quadratic. Its gradient is BELOW − τ·TOTAL, and in orthonormal columns its
inverse Hessian is about the sparsity times the identity. BFGS updates learn the rest, from one quantile to the next.
A step is one pass over the rows, and ends at no vertex. Nothing here decides the answer, only how soon it comes.
"""

import math

from gqr.arrays import Floats
from gqr.stage1.kernels.design import fitted
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import append_where, load, store
from gqr.stage1.kernels.simplex import cross
from gqr.stage1.kernels.workspace import (
    BELOW,
    GRADIENT,
    GRADIENT_CHANGE,
    NEWTON_STEP,
    PREDICTED_STEP,
    RESIDUAL,
    ROW_WEIGHT,
    SIDE,
    TOTAL,
    WAY_BACK,
    Workspace,
)

# A gradient as long as this many rows' weight, and one more for each column, is left to the simplex.
NEAR_ROWS = 10.0
# The rows that a step crosses are a sample. Over this many, they count as much as the Hessian that is known already.
NOISY_ROWS = 25.0
# A normal's sparsity is 3.1 mean distances at its median, and on average 4.6 from there to its 5% quantile.
SPARSITY_A_DISTANCE = 3.5
# The first step towards a quantile rescales the whole Hessian, by at most this factor.
LARGEST_RESCALING = 3.0
# Powell's damping: a step is taken to have met at least this share of the curvature that was expected.
LEAST_CURVATURE = 0.2
MOST_STEPS = 16
# Heaped outcomes make the gradient jump. The search ends after this many steps in a row that find no shorter one.
MOST_IDLE_STEPS = 2


@step
def near_enough(p: int, work: Workspace) -> float:
    """The length of a gradient that is too short for Newton's method to gain on the simplex."""
    return (NEAR_ROWS + p) * work.scalars[ROW_WEIGHT]


@step
def guess_hessian(p: int, work: Workspace, mean_distance: float) -> None:
    """From the size of the residuals."""
    sparsity = SPARSITY_A_DISTANCE * mean_distance
    for j in range(p):
        for k in range(p):
            work.inverse_hessian[j, k] = sparsity if j == k else 0.0


@step
def _update_gradient(p: int, work: Workspace, quantile: float) -> float:
    """Fill GRADIENT and GRADIENT_CHANGE, and return the gradient's length."""
    vectors = work.vectors
    squares = 0.0
    for j in range(p):
        gradient = vectors[BELOW, j] - quantile * vectors[TOTAL, j]
        vectors[GRADIENT_CHANGE, j] = gradient - vectors[GRADIENT, j]
        vectors[GRADIENT, j] = gradient
        squares += gradient * gradient
    return math.sqrt(squares)


@step
def _multiply(p: int, work: Workspace, factor: float, source: int, target: int) -> float:
    """Put in one vector a multiple of the inverse Hessian times another; return the inner product of the two."""
    product = 0.0
    for j in range(p):
        element = 0.0
        for k in range(p):
            element += work.inverse_hessian[j, k] * work.vectors[source, k]
        work.vectors[target, j] = factor * element
        product += factor * element * work.vectors[source, j]
    return product


@step
def _learn(p: int, work: Workspace, expected: float, trust: float, is_first: bool) -> None:
    """The BFGS update, after a step along which the slope was `expected` to rise by so much.

    The gradient's change counts with the weight `trust`, and the change that was expected with the rest.
    """
    taken = work.vectors[NEWTON_STEP]
    change = work.vectors[GRADIENT_CHANGE]
    predicted = work.vectors[PREDICTED_STEP]
    rise = 0.0
    for j in range(p):
        rise += taken[j] * change[j]
    if rise < LEAST_CURVATURE * expected:
        trust = min(trust, (1 - LEAST_CURVATURE) * expected / (expected - rise))
    rise = expected + trust * (rise - expected)
    for j in range(p):  # The gradient was expected to vanish.
        change[j] -= (1 - trust) * work.vectors[GRADIENT, j]
    scale = min(max(expected / rise, 1 / LARGEST_RESCALING), LARGEST_RESCALING) if is_first else 1.0
    along = 1 + _multiply(p, work, scale, GRADIENT_CHANGE, PREDICTED_STEP) / rise
    for j in range(p):
        by_taken = (along * taken[j] - predicted[j]) / rise
        by_predicted = taken[j] / rise
        row = work.inverse_hessian[j]
        for k in range(p):
            row[k] = scale * row[k] + by_taken * taken[k] - by_predicted * predicted[k]


@step
def _move_fit(n: int, p: int, work: Workspace, change: Floats) -> None:
    """Add a change to a fit without a basis, and put every row on its side."""
    table = work.table
    count = 0
    for i in range(0, n, LANES):
        residual = load(table[RESIDUAL], i) - fitted(table, p, change, i)
        store(table[RESIDUAL], i, residual)
        count = append_where(load(table[SIDE], i) * residual < 0.0, i, work.candidates, count)
    cross(table, p, work, count)


@step
def approach(n: int, p: int, work: Workspace, quantile: float) -> float:
    """Step on from a fit without a basis. End at the best fit, and return its gradient's length."""
    way_back = work.vectors[WAY_BACK]
    length = shortest = _update_gradient(p, work, quantile)
    idle_steps = 0
    for steps in range(MOST_STEPS):
        if shortest <= near_enough(p, work) or idle_steps == MOST_IDLE_STEPS or work.halt[0]:
            break
        expected = -_multiply(p, work, -1.0, GRADIENT, NEWTON_STEP)
        if not 0 < expected < math.inf:
            break
        _move_fit(n, p, work, work.vectors[NEWTON_STEP])
        for j in range(p):
            way_back[j] = (way_back[j] if idle_steps else 0.0) - work.vectors[NEWTON_STEP, j]
        noise = NOISY_ROWS * work.scalars[ROW_WEIGHT] / length
        length = _update_gradient(p, work, quantile)
        _learn(p, work, expected, 1 / (1 + noise * noise), steps == 0)
        idle_steps = 0 if length < shortest else idle_steps + 1
        shortest = min(length, shortest)
    if idle_steps:
        _move_fit(n, p, work, way_back)
    return shortest
