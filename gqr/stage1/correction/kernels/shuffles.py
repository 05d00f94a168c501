"""Refit each group on its residuals in other orders, and average how those fits depend on the residuals' spread.

A fit passes through the p rows h of its basis, so with outcomes e∘σ and σ = Qc it is Q_h⁻¹ diag(e_h) Q_h c. That
matrix gives the fit and its derivative by c at once, with no refit for another spread.
"""

import math
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.correction.kernels.division import (
    Division,
    add_change,
    clear_change,
    follow_shrinkage,
    follow_target,
    follow_vertex,
    gather_change,
)
from gqr.stage1.correction.kernels.moments import load_residuals
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.exact import CORNERS, find_first_vertex, solve_corner
from gqr.stage1.kernels.jit import bare, entry_in_lanes, step
from gqr.stage1.kernels.simplex import OPTIMAL, UNFINISHED
from gqr.stage1.kernels.vertex import prepare
from gqr.stage1.kernels.workspace import (
    CURVATURE,
    DESIGN,
    MOVE,
    OUTCOME,
    RESIDUAL,
    SOLUTION,
    WEIGHT,
    Batch,
    Workspace,
)

# The table's column for σ, which the simplex leaves alone.
SPREAD = CURVATURE
# A linear spread could turn negative at a far row, so its slopes are shrunk until it is at least this.
LEAST_SPREAD = 0.25
# A group's seed comes from this many of its residuals, in steps so coarse that rounding does not move them.
SEED_VALUES = 8
SEED_STEPS = 16.0
# It is irrational, so that round data do not fall on the edge of a step.
SEED_OFFSET = math.sqrt(0.5)
# The sparsity is the slope of the sorted residuals, within this many standard errors of the quantile's rank.
SPARSITY_REACH = 2.0
# A residual within this share of the residuals' spread is zero.
ZERO_BESIDE_SPREAD = 1e-9


class Shuffling(NamedTuple):
    """What the kernel reads and writes beside the batch. Arrays by group are indexed as the batch is."""

    quantiles: Floats
    shuffle_counts: Ints  # (groups,)
    slopes: Floats  # (columns,) γ, pooled
    spread_slopes: Floats  # (columns,) s̄, pooled
    rescalings: Floats  # (groups,) from residuals about the pooled slopes to the size of the group's own
    scales: Floats  # (groups,) the root mean square of its own
    residuals: Floats  # (rows,) it reads the outcomes of `draw_in_outliers`, and leaves each group's sorted e
    rows_on_fit: Floats  # (groups, quantiles) to fill: how many the group's own fit passes through


@step
def _precedes(batch: Batch, group: int, columns: int, a: int, b: int) -> bool:
    """Of two rows with equal keys. If neither precedes, it makes no difference which is first."""
    start = batch.starts[group]
    for j in range(1, columns):
        if batch.varies[group * columns + j] and batch.values[j, start + a] != batch.values[j, start + b]:
            return batch.values[j, start + a] < batch.values[j, start + b]
    return batch.weights[0] > 0 and batch.weights[start + a] < batch.weights[start + b]


@step
def _sort(batch: Batch, group: int, columns: int, n: int, work: Workspace) -> None:
    """Sort `work.keys`, and leave their rows in `work.candidates`."""
    for i in range(n):
        work.candidates[i] = i
    _sort_with_rows(batch, group, columns, n, work)


@step
def _sort_with_rows(batch: Batch, group: int, columns: int, n: int, work: Workspace) -> None:
    """Shell's sort of `work.keys`, whose rows are already in `work.candidates`."""
    keys = work.keys
    rows = work.candidates
    gap = n
    while gap > 1:
        gap = (gap // 3) | 1
        for i in range(gap, n):
            key = keys[i]
            row = rows[i]
            k = i
            while k >= gap and (
                key < keys[k - gap] or (key == keys[k - gap] and _precedes(batch, group, columns, row, rows[k - gap]))
            ):
                keys[k] = keys[k - gap]
                rows[k] = rows[k - gap]
                k -= gap
            keys[k] = key
            rows[k] = row


@step
def _mixed(state: np.uint64, value: int) -> np.uint64:
    """SplitMix64's next number, with a value stirred in."""
    bits = state + np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@step
def _sort_residuals(
    batch: Batch, group: int, columns: int, n: int, work: Workspace, task: Shuffling, division: Division
) -> tuple[float, int, float]:
    """Fill SPREAD with σ, and put the sorted e in place of the group's outcomes.

    Returns the factor by which σ's slopes were shrunk, the batch's row with the least z's̄, and that value.
    """
    table = work.table
    start = batch.starts[group]
    lowest = 0.0
    lowest_row = start
    for i in range(n):
        residual = task.residuals[start + i]
        tilt = 0.0
        for j in range(1, columns):
            if batch.varies[group * columns + j]:
                centred = batch.values[j, start + i] - division.means[group, j]
                residual -= centred * task.slopes[j]
                tilt += centred * task.spread_slopes[j]
        work.keys[i] = table[RESIDUAL, i] = residual * task.rescalings[group]
        table[SPREAD, i] = tilt
        if tilt < lowest:
            lowest = tilt
            lowest_row = start + i
    shrinkage = (1 - LEAST_SPREAD) / max(-lowest, 1 - LEAST_SPREAD)
    _sort(batch, group, 0, n, work)
    median = (work.keys[(n - 1) // 2] + work.keys[n // 2]) / 2
    for i in range(n):
        table[SPREAD, i] = 1 + shrinkage * table[SPREAD, i]
    for i in range(n):  # In that order they are nearly sorted.
        work.keys[i] = (work.keys[i] - median) / table[SPREAD, work.candidates[i]]
    _sort_with_rows(batch, group, 0, n, work)
    for i in range(n):
        task.residuals[start + i] = work.keys[i]
        division.sources[start + i] = start + work.candidates[i]
        division.rates[start + i] = -work.keys[i] / table[SPREAD, work.candidates[i]]
    return shrinkage, lowest_row, lowest


@step
def _reorder(n: int, work: Workspace, column: int) -> None:
    table = work.table
    for i in range(n):
        table[MOVE, i] = table[column, work.candidates[i]]
    for i in range(n):
        table[column, i] = table[MOVE, i]


@step
def _shuffle_rows(batch: Batch, group: int, columns: int, n: int, p: int, work: Workspace, task: Shuffling) -> None:
    """Put the table's rows in a random order that depends on their values alone, and not on their units."""
    start = batch.starts[group]
    for i in range(n):
        work.keys[i] = batch.values[0, start + i]
    _sort(batch, group, columns, n, work)
    state = np.uint64(n)
    for k in range(SEED_VALUES):
        residual = task.residuals[start + k * n // SEED_VALUES] / task.scales[group]
        state = _mixed(state, math.floor(SEED_STEPS * abs(residual) + SEED_OFFSET))
    rows = work.candidates
    for i in range(1, n):
        state = _mixed(state, 0)
        other = np.int64(state % np.uint64(i + 1))
        rows[i], rows[other] = rows[other], rows[i]
    _reorder(n, work, WEIGHT)
    _reorder(n, work, SPREAD)
    for j in range(1, p):
        _reorder(n, work, DESIGN + j)


@step
def _add_vertex(p: int, work: Workspace, share: float) -> None:
    """Add a share of Q_h⁻¹ diag(e_h) Q_h to `cross_products`."""
    table = work.table
    for slot in range(p):
        row = work.basis[slot]
        residual = share * table[OUTCOME, row] / table[SPREAD, row]
        for j in range(p):
            factor = work.inverse[j, slot] * residual
            for k in range(p):
                work.cross_products[j, k] += factor * table[DESIGN + k, row]


@step
def _solve(
    batch: Batch,
    group: int,
    columns: int,
    t: int,
    n: int,
    p: int,
    work: Workspace,
    task: Shuffling,
    division: Division,
    turn: int,
    is_certified: bool,
) -> bool:
    """Leave the optimum's matrix in `cross_products`; under the tie rule, the mean of its four corners'."""
    quantile = task.quantiles[t]
    for j in range(p):
        for k in range(p):
            work.cross_products[j, k] = 0.0
    for visited in range(CORNERS):
        state = solve_corner(n, p, work, quantile, visited ^ (visited >> 1), is_certified or visited > 0)
        if state == UNFINISHED:
            return False
        is_unique = visited == 0 and state == OPTIMAL
        share = 1.0 if is_unique else 1.0 / CORNERS
        _add_vertex(p, work, share)
        follow_vertex(batch, group, columns, t, n, p, work, division, turn, share / task.shuffle_counts[group])
        if is_unique:
            break
    return True


@step
def _accumulate_rows(n: int, p: int, work: Workspace) -> None:
    """Put in the window's design the weighted sums of the rows before each. The simplex will write over them."""
    for j in range(p):
        work.window[DESIGN + j, 0] = 0.0
        for i in range(n):
            work.window[DESIGN + j, i + 1] = (
                work.window[DESIGN + j, i] + work.table[WEIGHT, i] * work.table[DESIGN + j, i]
            )


@step
def _first_order_noise(n: int, p: int, work: Workspace, quantile: float, shuffles: int) -> tuple[int, int]:
    """Put in SOLUTION how far these shuffles move the mean fit by the luck of which rows get the low ranks.

    That is Bahadur's term, sparsity × Σ w q (τ − 1{below}). Its mean over all shuffles is zero, whatever the sparsity.
    It is for each unit of distance between the e of the two ranks that are returned.
    """
    below = int(quantile * n + 0.5)
    reach = int(SPARSITY_REACH * math.sqrt(n * quantile * (1 - quantile))) + 1
    low = max(below - reach, 0)
    high = min(below + reach, n - 1)
    sparsity = n / (high - low)
    for j in range(p):
        sums = work.window[DESIGN + j]
        total = 0.0
        for shuffle in range(shuffles):
            lowest = n - shuffle * n // shuffles  # The rows from this one on, and round the end, have the low ranks.
            total += sums[min(lowest + below, n)] - sums[lowest] + sums[max(lowest + below - n, 0)]
        work.vectors[SOLUTION, j] = sparsity * (sums[n] * below / n - total / shuffles)
    return low, high


@entry_in_lanes
def fit_shuffles(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    shuffling: Shuffling,
    dividing: Division,
    own_fits: Floats,
    matrices: Floats,
) -> None:
    """Add the mean matrix to `matrices` `(groups, quantiles, columns, columns)`, or NaN where the simplex fails."""
    data = bare(batch)
    work = bare(space)
    task = bare(shuffling)
    division = bare(dividing)
    table = work.table
    columns = own_fits.shape[2]
    for group in groups:
        n, p, origin = load_group(data, group, columns, work)
        for t in range(first, last):
            for j in range(columns):
                work.vectors[SOLUTION, j] = own_fits[group, t, j]
            zero = load_residuals(n, p, work, work.vectors[SOLUTION], origin) + ZERO_BESIDE_SPREAD * task.scales[group]
            count = 0
            for i in range(n):
                count += abs(table[RESIDUAL, i]) <= zero
            task.rows_on_fit[group, t] = float(count)

        shrinkage, lowest_row, lowest = _sort_residuals(data, group, columns, n, work, task, division)
        _shuffle_rows(data, group, columns, n, p, work, task)
        start = data.starts[group]
        shuffle_count = task.shuffle_counts[group]
        _accumulate_rows(n, p, work)
        for t in range(first, last):
            follow_target(data, group, columns, t, n, work, division)
            low, high = _first_order_noise(n, p, work, task.quantiles[t], shuffle_count)
            distance = task.residuals[start + high] - task.residuals[start + low]
            clear_change(columns, work)
            gather_change(data, group, columns, work, division, high, 1.0)
            gather_change(data, group, columns, work, division, low, -1.0)
            for j in range(p):  # The constant's column, since σ has a mean of one.
                matrices[group, t, work.kept[j], 0] -= distance * work.vectors[SOLUTION, j]
                noise = work.vectors[SOLUTION, j] * division.own_spreads[group, 0]
                add_change(group, columns, t, work.kept[j], work, division, -noise)
        for shuffle in range(shuffle_count):
            # Each row gets evenly spaced ranks in turn, so most of the shuffles' noise cancels.
            turn = shuffle * n // shuffle_count
            for i in range(n):
                rank = i + turn - n * (i + turn >= n)
                table[OUTCOME, i] = task.residuals[start + rank] * table[SPREAD, i]
            size = prepare(n, p, work)
            solved = False
            for t in range(first, last):
                if work.halt[0]:
                    return
                at_vertex = solved or find_first_vertex(n, p, work, task.quantiles[t], size)
                solved = at_vertex and _solve(data, group, columns, t, n, p, work, task, division, turn, solved)
                share = 1.0 / shuffle_count if solved else math.nan
                for j in range(p):
                    for k in range(p):
                        matrices[group, t, work.kept[j], work.kept[k]] += share * work.cross_products[j, k]
        if shrinkage < 1:
            for t in range(first, last):
                follow_shrinkage(data, group, columns, t, division, task.spread_slopes, shrinkage, lowest_row, lowest)
