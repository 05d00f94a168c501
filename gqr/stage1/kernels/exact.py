"""Exact quantile regression in each group, warm-started from one quantile to the next."""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.jit import bare, entry_in_lanes, step
from gqr.stage1.kernels.newton import approach, guess_hessian, near_enough
from gqr.stage1.kernels.simplex import OPTIMAL, UNFINISHED, descend
from gqr.stage1.kernels.vertex import (
    empty_basis,
    has_full_basis,
    nudge,
    prepare,
    rebuild,
    release_basis,
    start_cold,
    take_sides,
)
from gqr.stage1.kernels.window import descend_nearby, list_around, list_nearest
from gqr.stage1.kernels.workspace import (
    BELOW,
    DOUBT,
    FIT,
    NEWTON_HELPS,
    OUTCOME_SIZE,
    SOLUTION,
    Batch,
    Workspace,
)

# The nudge starts far above rounding, and shrinks whenever true outcomes turn out to be closer still.
FIRST_NUDGE = 1e-8
NUDGE_SHRINKAGE = 1e-3
# With fewer rows in the group, or a larger share of them in the window, a window saves less than it costs.
WINDOW_FROM = 250
LARGEST_WINDOW = 0.8
# A window ends this many times √(np) rows past the fit's goal, and at least this share of that behind the fit.
MARGIN = 0.7
LEAST_MARGIN = 0.6
# A window that did not hold the optimum is tried again with this much more margin.
MARGIN_GROWTH = 1.5
# After Newton's steps, a window of this many times the rows in the gradient and in `near_enough` seldom fails.
NEWTON_WINDOW = 3.6
# It serves fewer pivots than the other kind, and so pays only up to this share of the rows.
LARGEST_NEWTON_WINDOW = 0.4
# Steps that leave this share of the gradient have failed, as at heaped outcomes. The group then goes on without them.
NEWTON_FAILS = 0.25
# Each round is one bounded descent, so no group can cycle; one that uses them up goes to the fallback.
ROUNDS = 40
PIVOTS_A_ROUND = 100
PIVOTS_A_COLUMN = 30
# The tie rule's corners: every combination of FROM_ABOVE and LARGEST_SLOPES in edges.py.
CORNERS = 4


@step
def _rows_to_cross(n: int, work: Workspace, quantile: float) -> float:
    """About how many rows the fit must rise past, or if negative fall past, to reach the quantile."""
    return (quantile - work.vectors[BELOW, 0]) * n


@step
def solve_corner(n: int, p: int, work: Workspace, quantile: float, corner: int) -> int:
    """Move to the optimal vertex that one corner of the tie rule prefers, leave it in FIT, and return the state."""
    most_pivots = PIVOTS_A_ROUND + PIVOTS_A_COLUMN * p
    margin = MARGIN * math.sqrt(n * p)
    nudge_size = FIRST_NUDGE
    for _ in range(ROUNDS):
        window_size = 2 * (margin + abs(_rows_to_cross(n, work, quantile)))
        use_window = n >= WINDOW_FROM and window_size < LARGEST_WINDOW * n
        # Before a window, this only looks whether the vertex is optimal already.
        state, pivots = descend(work.table, n, p, work, quantile, corner, n, 0 if use_window else most_pivots)
        if pivots == 0 and state != UNFINISHED:
            if work.scalars[DOUBT] == 0:
                return state
            nudge_size *= NUDGE_SHRINKAGE
            nudge(work.table, n, nudge_size, work.scalars[DOUBT])
        elif use_window:
            to_cross = _rows_to_cross(n, work, quantile)
            rows_below = max(margin - to_cross, LEAST_MARGIN * margin)
            rows_above = max(margin + to_cross, LEAST_MARGIN * margin)
            descend_nearby(n, p, work, quantile, corner, list_nearest(n, work, rows_below, rows_above), most_pivots)
            margin *= MARGIN_GROWTH
        if work.halt[0] or not rebuild(n, p, work):
            break
    return UNFINISHED


@step
def find_vertex(n: int, p: int, work: Workspace, quantile: float, at_vertex: bool) -> bool:
    """Reach a vertex from which the optimum is not far: that of the last quantile, or one found by Newton's method."""
    scalars = work.scalars
    near = near_enough(p, work)
    gap = abs(quantile - work.vectors[BELOW, 0]) if at_vertex else math.inf
    if not at_vertex:
        nudge(work.table, n, FIRST_NUDGE, scalars[OUTCOME_SIZE])
        guess_hessian(p, work, start_cold(n, p, work))
    elif gap > near and scalars[NEWTON_HELPS]:
        release_basis(p, work)
    else:
        return True
    gradient = approach(n, p, work, quantile)
    scalars[NEWTON_HELPS] = 1.0 if gradient <= max(near, NEWTON_FAILS * gap) else 0.0
    most_pivots = PIVOTS_A_ROUND + PIVOTS_A_COLUMN * p
    rows = NEWTON_WINDOW * (gradient + near) * n
    while rows < LARGEST_NEWTON_WINDOW * n:
        descend_nearby(n, p, work, quantile, 0, list_around(n, work, rows, work.inverse_hessian[0, 0]), most_pivots)
        if has_full_basis(p, work):
            return rebuild(n, p, work)
        # The window lacked the rows to fix some coefficient, as it may a rare dummy's.
        empty_basis(p, work)
        take_sides(n, p, work)
        rows *= 2
    descend(work.table, n, p, work, quantile, 0, n, most_pivots if n < WINDOW_FROM else p)
    return rebuild(n, p, work)


@step
def _solve(n: int, p: int, work: Workspace, quantile: float, outcomes: Floats, start: int) -> bool:
    """Leave in SOLUTION the optimum, or the mean of the tie rule's four corners if it is a set."""
    solution = work.vectors[SOLUTION]
    for visited in range(CORNERS):
        corner = visited ^ (visited >> 1)  # In Gray's order, each corner is next to the last.
        state = solve_corner(n, p, work, quantile, corner)
        if state == UNFINISHED:
            return False
        if p == 1:  # A plain quantile is one of the outcomes, to the last digit.
            work.vectors[FIT, 0] = outcomes[start + work.basis[0]]
        for j in range(p):
            value = work.vectors[FIT, j]
            # A running mean, which leaves equal corners exactly as they are.
            solution[j] = value if visited == 0 else solution[j] + (value - solution[j]) / (visited + 1)
        if visited == 0 and state == OPTIMAL:
            break
    return True


@entry_in_lanes
def fit_exact(
    batch: Batch, groups: Ints, space: Workspace, first: int, last: int, quantiles: Floats, fits: Floats
) -> None:
    """Fill `fits` `(groups, quantiles, columns)` at quantiles `first` to `last`, with NaN for a failure."""
    data = bare(batch)
    work = bare(space)
    for group in groups:
        n, p, origin = load_group(data, group, fits.shape[2], work)
        prepare(n, p, work)
        outcomes = data.values[0]
        start = data.starts[group]
        solved = False
        for t in range(first, last):
            if work.halt[0]:
                return
            solved = find_vertex(n, p, work, quantiles[t], solved) and _solve(n, p, work, quantiles[t], outcomes, start)
            for k in range(p):
                fits[group, t, work.kept[k]] = work.vectors[SOLUTION, k] if solved else math.nan
            if p > 1:  # A plain quantile was read from the outcomes as they were given.
                fits[group, t, 0] += origin
