"""The terms of a group's bias at one quantile, each with its derivative by s̄.

Every term is a vector u times e·(a'c), where e is one of the sorted residuals. While no basis and no rank changes,
s̄ moves only c and e. That e was divided by the σ of its own row q, so de = −e q'dσ / σ, with dσ in coordinates.
"""

import math

from gqr.arrays import Floats
from gqr.stage1.correction.kernels.shuffling import SPREAD, RefitTargets, Shuffling
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import Lanes, load, load_before, repeat, store, total, where
from gqr.stage1.kernels.selection import TIE
from gqr.stage1.kernels.workspace import DESIGN, GRADIENT, SOLUTION, WEIGHT, Workspace

# The vector for Σ weight·e q / σ over some residuals. The simplex keeps nothing in it from one call to the next.
RATES = GRADIENT
# Residuals that differ by this share of their range are equal but for rounding.
SAME_RESIDUAL = 1e-10
# The sparsity is the slope of the sorted residuals, within this many standard errors of the quantile's rank.
SPARSITY_REACH = 2.0


@step
def clear_terms(p: int, columns: int, work: Workspace) -> None:
    """The terms are summed in `cross_products`, by coordinate: first the bias, and then its derivatives."""
    for j in range(p):
        for k in range(0, columns, LANES):
            store(work.cross_products[j], k, repeat(0.0))


@step
def save_terms(group: int, t: int, p: int, columns: int, work: Workspace, task: Shuffling, share: float) -> None:
    """Add a share of their sum to `biases`."""
    for j in range(p):
        first = (t * columns + work.kept[j]) * columns
        for k in range(columns):
            task.biases[group, first + k] += share * work.cross_products[j, k]


@step
def _part_of_row(matrix: Floats, columns: int, row: int, k: int) -> Lanes:
    return load_before(matrix, row * columns + k, (row + 1) * columns, 0.0)


@step
def _add_to_terms(work: Workspace, j: int, k: int, values: Lanes) -> None:
    store(work.cross_products[j], k, load(work.cross_products[j], k) + values)


@step
def add_vertex(
    group: int, start: int, n: int, p: int, columns: int, work: Workspace, task: Shuffling, turn: int
) -> None:
    """Add Q_h⁻¹ diag(e_h) Q_h c, where the table's first row has the rank `turn`."""
    table = work.table
    spreads = task.spreads[group]
    tilts = task.tilts[group]
    for slot in range(p):
        row = work.basis[slot]
        rank = row + turn - n * (row + turn >= n)
        source = work.order[rank]
        for k in range(0, columns, LANES):
            spread = 0.0
            through_spread = through_residual = repeat(0.0)
            for j in range(p):
                spread += table[DESIGN + j, row] * spreads[work.kept[j] * columns]
                through_spread += table[DESIGN + j, row] * _part_of_row(spreads, columns, work.kept[j], k)
                through_residual += table[DESIGN + j, source] * _part_of_row(tilts, columns, work.kept[j], k)
            term = task.residuals[start + rank] * (through_spread - spread / table[SPREAD, source] * through_residual)
            for j in range(p):
                _add_to_terms(work, j, k, work.inverse[j, slot] * term)


@step
def _take_residual(start: int, p: int, work: Workspace, task: Shuffling, rank: int, weight: float) -> float:
    """Return a multiple of the e with this rank, and add that multiple's rate to RATES."""
    source = work.order[rank]
    taken = weight * task.residuals[start + rank]
    rate = taken / work.table[SPREAD, source]
    for j in range(p):
        work.vectors[RATES, j] += rate * work.table[DESIGN + j, source]
    return taken


@step
def _subtract(group: int, p: int, columns: int, work: Workspace, task: Shuffling, value: float, is_noise: bool) -> None:
    """Subtract a sum of residuals, whose rates are in RATES, times c; or for the noise, times SOLUTION·c₀."""
    spreads = task.spreads[group]
    for k in range(0, columns, LANES):
        rates = repeat(0.0)
        for j in range(p):
            rates += work.vectors[RATES, j] * _part_of_row(task.tilts[group], columns, work.kept[j], k)
        for j in range(p):
            row = 0 if is_noise else work.kept[j]
            term = spreads[row * columns] * rates - value * _part_of_row(spreads, columns, row, k)
            _add_to_terms(work, j, k, (work.vectors[SOLUTION, j] if is_noise else 1.0) * term)


@step
def _is_mass_point(start: int, n: int, task: Shuffling, value: float, most_on_point: float) -> bool:
    reach = SAME_RESIDUAL * (task.residuals[start + n - 1] - task.residuals[start])
    counts = repeat(0.0)
    for i in range(start, start + n, LANES):
        is_on = abs(load_before(task.residuals, i, start + n, math.inf) - value) <= reach
        counts = where(is_on, counts + 1.0, counts)
    return total(counts) > most_on_point


@step
def subtract_target(
    group: int,
    start: int,
    n: int,
    p: int,
    columns: int,
    work: Workspace,
    task: Shuffling,
    targets: RefitTargets,
    t: int,
    quantile_count: int,
    node_count: int,
) -> None:
    """Subtract qc, where q is e's quantile as `plain_quantiles` corrects it. dq ignores the cap and mass points."""
    size_code = targets.size_codes[group]
    node_weights = targets.node_weights[size_code * quantile_count + t]
    for j in range(p):
        work.vectors[RATES, j] = 0.0
    target = 0.0
    plain_weight = 1.0
    for node in range(node_count):  # No node is tied between two ranks.
        target += _take_residual(start, p, work, task, int(targets.nodes[node] * n), node_weights[node])
        plain_weight -= node_weights[node]
    plain = 0.0
    for sign in range(-1, 2, 2):
        rank = min(int((task.quantiles[t] + sign * TIE) * n), n - 1)
        plain += task.residuals[start + rank] / 2
        target += _take_residual(start, p, work, task, rank, plain_weight / 2)
    low = task.residuals[start + int(targets.nodes[targets.cap_nodes[0]] * n)]
    high = task.residuals[start + int(targets.nodes[targets.cap_nodes[1]] * n)]
    cap = 0.0
    if not _is_mass_point(start, n, task, plain, targets.most_on_point[size_code]):
        cap = max(high, plain) - min(low, plain)
    _subtract(group, p, columns, work, task, min(max(target, plain - cap), plain + cap), False)


@step
def accumulate_rows(n: int, p: int, work: Workspace) -> None:
    """Put in the window's design the weighted sums of the rows before each. The simplex will write over them."""
    for j in range(p):
        work.window[DESIGN + j, 0] = running = 0.0
        for i in range(n):
            running += work.table[WEIGHT, i] * work.table[DESIGN + j, i]
            work.window[DESIGN + j, i + 1] = running


@step
def subtract_noise(
    group: int, start: int, n: int, p: int, columns: int, work: Workspace, task: Shuffling, t: int
) -> None:
    """Subtract how far the shuffles move the mean fit by the luck of which rows get the low ranks.

    That is Bahadur's term, sparsity × Σ w q (τ − 1{below}). Its mean over all shuffles is zero, whatever the sparsity.
    """
    quantile = task.quantiles[t]
    shuffles = task.shuffle_counts[group]
    below = int(quantile * n + 0.5)
    reach = int(SPARSITY_REACH * math.sqrt(n * quantile * (1 - quantile))) + 1
    low = max(below - reach, 0)
    high = min(below + reach, n - 1)
    for j in range(p):
        work.vectors[RATES, j] = 0.0
        work.vectors[SOLUTION, j] = work.window[DESIGN + j, n] * below / n
    for shuffle in range(shuffles):
        lowest = n - shuffle * n // shuffles  # The rows from this one on, and round the end, have the low ranks.
        for j in range(p):
            sums = work.window[DESIGN + j]
            rows_below = sums[min(lowest + below, n)] - sums[lowest] + sums[max(lowest + below - n, 0)]
            work.vectors[SOLUTION, j] -= rows_below / shuffles
    sparsity = _take_residual(start, p, work, task, high, n / (high - low))
    sparsity += _take_residual(start, p, work, task, low, -n / (high - low))
    _subtract(group, p, columns, work, task, sparsity, True)
