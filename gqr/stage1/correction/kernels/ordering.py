"""Sort a group's residuals, and shuffle its rows in a way that does not depend on the order in which they came."""

import math

import numpy as np

from gqr.stage1.correction.kernels.shuffling import SPREAD, Shuffling
from gqr.stage1.kernels.jit import LANES, step
from gqr.stage1.kernels.jit.lanes import load, load_before, repeat, store, where
from gqr.stage1.kernels.workspace import DESIGN, MOVE, WEIGHT, Batch, Workspace

# A linear spread could turn negative at a far row, so its slopes are shrunk until it is at least this.
LEAST_SPREAD = 0.25
# A group's seed comes from this many of its residuals, in steps so coarse that rounding does not move them.
SEED_VALUES = 8
SEED_STEPS = 16.0
# It is irrational, so that round data do not fall on the edge of a step.
SEED_OFFSET = math.sqrt(0.5)


@step
def _sort(n: int, work: Workspace) -> None:
    """Put in `work.candidates` the rows by rising `work.keys`.

    A row's place is the count of smaller keys. Up to the thousand rows that are corrected, counting in lanes is
    faster than a sort whose branches cannot be predicted.
    """
    keys = work.keys
    places = work.masses
    taken = work.window_rows  # how many rows with equal keys have claimed each place
    for i in range(0, n, LANES):
        these = load(keys, i)
        smaller = repeat(0.0)
        for k in range(n):
            smaller = where(these > keys[k], smaller + 1.0, smaller)
        store(places, i, smaller)
    for i in range(n):
        taken[i] = work.candidates[i] = 0  # A NaN, after an overflow, would leave a place unfilled.
    for i in range(n):
        place = int(places[i])
        work.candidates[place + taken[place]] = i
        taken[place] += 1


@step
def _precedes(batch: Batch, group: int, columns: int, a: int, b: int) -> bool:
    """Of two rows with equal outcomes. If neither precedes, it makes no difference which is first."""
    start = batch.starts[group]
    for j in range(1, columns):
        if batch.varies[group * columns + j] and batch.values[j, start + a] != batch.values[j, start + b]:
            return batch.values[j, start + a] < batch.values[j, start + b]
    return batch.weights[0] > 0 and batch.weights[start + a] < batch.weights[start + b]


@step
def _sort_ties(batch: Batch, group: int, columns: int, work: Workspace, first: int, stop: int) -> None:
    """Shell's sort of these candidates, by their columns and weights."""
    rows = work.candidates
    gap = stop - first
    while gap > 1:
        gap = (gap // 3) | 1
        for i in range(first + gap, stop):
            row = rows[i]
            k = i
            while k >= first + gap and _precedes(batch, group, columns, row, rows[k - gap]):
                rows[k] = rows[k - gap]
                k -= gap
            rows[k] = row


@step
def _shrink_tilts(batch: Batch, group: int, columns: int, task: Shuffling, row: int, tilt: float) -> float:
    """Return the λ that lifts σ to its least in the row whose z's̄ is `tilt`, and allow for it in `tilts`."""
    shrinkage = (1 - LEAST_SPREAD) / -tilt
    tilts = task.tilts[group]
    for first in range(0, columns * columns, columns):
        along = 0.0
        for k in range(1, columns):
            along += tilts[first + k] * task.spread_slopes[k]
        for k in range(1, columns):
            if batch.varies[group * columns + k]:
                pull = (batch.values[k, row] - task.means[group, k]) / tilt
                tilts[first + k] = shrinkage * (tilts[first + k] - along * pull)
    return shrinkage


@step
def sort_residuals(batch: Batch, group: int, columns: int, n: int, work: Workspace, task: Shuffling) -> None:
    """Fill SPREAD with σ, put the sorted e in place of the group's outcomes, and their rows in `work.order`."""
    table = work.table
    start = batch.starts[group]
    for i in range(0, n, LANES):
        residual = load_before(task.residuals, start + i, start + n, 0.0)
        tilt = repeat(0.0)
        for j in range(1, columns):
            if batch.varies[group * columns + j]:
                centred = load_before(batch.values[j], start + i, start + n, 0.0) - task.means[group, j]
                residual -= centred * task.slopes[j]
                tilt += centred * task.spread_slopes[j]
        store(work.keys, i, residual * task.rescalings[group])
        store(table[SPREAD], i, tilt)
    lowest = 0
    for i in range(n):
        if table[SPREAD, i] < table[SPREAD, lowest]:
            lowest = i
    shrinkage = 1.0
    if table[SPREAD, lowest] < LEAST_SPREAD - 1:
        shrinkage = _shrink_tilts(batch, group, columns, task, start + lowest, table[SPREAD, lowest])
    _sort(n, work)
    median = (work.keys[work.candidates[(n - 1) // 2]] + work.keys[work.candidates[n // 2]]) / 2
    for i in range(0, n, LANES):
        spread = 1.0 + shrinkage * load(table[SPREAD], i)
        store(table[SPREAD], i, spread)
        store(work.keys, i, (load(work.keys, i) - median) / spread)
    _sort(n, work)
    for rank in range(n):
        work.order[rank] = work.candidates[rank]
        task.residuals[start + rank] = work.keys[work.order[rank]]


@step
def _mixed(state: np.uint64, value: int) -> np.uint64:
    """SplitMix64's next number, with a value stirred in."""
    bits = state + np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@step
def _reorder(n: int, work: Workspace, column: int) -> None:
    table = work.table
    for i in range(0, n, LANES):
        store(table[MOVE], i, load(table[column], i))
    for i in range(n):
        table[column, i] = table[MOVE, work.candidates[i]]


@step
def shuffle_rows(batch: Batch, group: int, columns: int, n: int, p: int, work: Workspace, task: Shuffling) -> None:
    """Put the table's rows in a random order that depends on their values alone, and not on their units."""
    start = batch.starts[group]
    rows = work.candidates
    for i in range(0, n, LANES):
        store(work.keys, i, load_before(batch.values[0], start + i, start + n, 0.0))
    _sort(n, work)
    first = 0
    for stop in range(1, n + 1):
        if stop == n or work.keys[rows[stop]] != work.keys[rows[first]]:
            _sort_ties(batch, group, columns, work, first, stop)
            first = stop
    state = np.uint64(n)
    for k in range(SEED_VALUES):
        residual = task.residuals[start + k * n // SEED_VALUES] / task.scales[group]
        state = _mixed(state, math.floor(SEED_STEPS * abs(residual) + SEED_OFFSET))
    for i in range(1, n):
        state = _mixed(state, 0)
        other = np.int64(state % np.uint64(i + 1))
        rows[i], rows[other] = rows[other], rows[i]
    _reorder(n, work, WEIGHT)
    _reorder(n, work, SPREAD)
    for j in range(1, p):
        _reorder(n, work, DESIGN + j)
    new_places = work.window_rows
    for i in range(n):
        new_places[rows[i]] = i
    for rank in range(n):
        work.order[rank] = new_places[work.order[rank]]
