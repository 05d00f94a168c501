"""Refit each group on its residuals in other orders, and average how those fits depend on the residuals' spread.

A fit passes through the p rows h of its basis, so with outcomes e∘σ and σ = Qc it is Q_h⁻¹ diag(e_h) Q_h c. That
gives the fit and its derivative by c at once, with no refit for another spread.
"""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.correction.kernels.moments import load_residuals
from gqr.stage1.correction.kernels.ordering import shuffle_rows, sort_residuals
from gqr.stage1.correction.kernels.shuffling import SPREAD, RefitTargets, Shuffling
from gqr.stage1.correction.kernels.terms import (
    accumulate_rows,
    add_vertex,
    clear_terms,
    save_terms,
    subtract_noise,
    subtract_target,
)
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.exact import CORNERS, find_vertex, solve_corner
from gqr.stage1.kernels.jit import LANES, bare, entry_in_lanes, step
from gqr.stage1.kernels.jit.lanes import load, repeat, total, where
from gqr.stage1.kernels.simplex import OPTIMAL, UNFINISHED
from gqr.stage1.kernels.vertex import prepare
from gqr.stage1.kernels.workspace import DESIGN, OUTCOME, RESIDUAL, SOLUTION, Batch, Workspace

# A residual within this share of the residuals' spread is zero.
ZERO_BESIDE_SPREAD = 1e-9


@step
def _count_zeros(n: int, table: Floats, zero: float) -> float:
    counts = repeat(0.0)
    for i in range(0, n, LANES):
        counts += where(abs(load(table[RESIDUAL], i)) <= zero, load(table[DESIGN], i), repeat(0.0))
    return total(counts)


@step
def _refit(
    group: int, start: int, n: int, p: int, columns: int, work: Workspace, task: Shuffling, t: int, turn: int
) -> int:
    """Add the optimum to the terms, or all four corners of the tie rule. Return how many that is; 0 for a failure."""
    for visited in range(CORNERS):
        state = solve_corner(n, p, work, task.quantiles[t], visited ^ (visited >> 1))
        if state == UNFINISHED:
            return 0
        add_vertex(group, start, n, p, columns, work, task, turn)
        if visited == 0 and state == OPTIMAL:
            return 1
    return CORNERS


@entry_in_lanes
def fit_shuffles(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    shuffling: Shuffling,
    recipe: RefitTargets,
    own_fits: Floats,
) -> None:
    """Fill `shuffling.biases`, with NaN where the simplex fails. `own_fits` is `(groups, quantiles, columns)`."""
    data = bare(batch)
    work = bare(space)
    task = bare(shuffling)
    targets = bare(recipe)
    table = work.table
    _, quantile_count, columns = own_fits.shape
    for group in groups:
        n, p, origin = load_group(data, group, columns, work)
        for t in range(first, last):
            for j in range(columns):
                work.vectors[SOLUTION, j] = own_fits[group, t, j]
            zero = load_residuals(n, p, work, work.vectors[SOLUTION], origin) + ZERO_BESIDE_SPREAD * task.scales[group]
            task.rows_on_fit[group, t] = _count_zeros(n, table, zero)

        sort_residuals(data, group, columns, n, work, task)
        shuffle_rows(data, group, columns, n, p, work, task)
        start = data.starts[group]
        accumulate_rows(n, p, work)
        for t in range(first, last):
            clear_terms(p, columns, work)
            subtract_target(group, start, n, p, columns, work, task, targets, t, quantile_count, len(recipe.nodes))
            subtract_noise(group, start, n, p, columns, work, task, t)
            save_terms(group, t, p, columns, work, task, 1.0)

        shuffle_count = task.shuffle_counts[group]
        for shuffle in range(shuffle_count):
            # Each row gets evenly spaced ranks in turn, so most of the shuffles' noise cancels.
            turn = shuffle * n // shuffle_count
            for i in range(n):
                rank = i + turn - n * (i + turn >= n)
                table[OUTCOME, i] = task.residuals[start + rank] * table[SPREAD, i]
            prepare(n, p, work)
            corners = 0
            for t in range(first, last):
                if work.halt[0]:
                    return
                clear_terms(p, columns, work)
                at_vertex = find_vertex(n, p, work, task.quantiles[t], corners > 0)
                corners = _refit(group, start, n, p, columns, work, task, t, turn) if at_vertex else 0
                save_terms(group, t, p, columns, work, task, 1 / (corners * shuffle_count) if corners else math.nan)
