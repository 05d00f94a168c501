"""Each group's least squares of 1{y < t}, at many thresholds t from one factorisation."""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.design import inner, load_group
from gqr.stage1.kernels.jit import LANES, bare, entry_in_lanes
from gqr.stage1.kernels.jit.lanes import load_before, repeat, store, total, where
from gqr.stage1.kernels.workspace import DESIGN, RESIDUAL, Batch, Workspace


@entry_in_lanes
def fit_shares(
    batch: Batch, groups: Ints, space: Workspace, first: int, last: int, thresholds: Floats, fits: Floats
) -> None:
    """Fill `fits` `(groups, thresholds, columns)` at the thresholds `first` to `last`."""
    data = bare(batch)
    work = bare(space)
    for group in groups:
        n, p, _ = load_group(data, group, fits.shape[2], work)
        start = data.starts[group]
        indicators = work.table[RESIDUAL]
        for t in range(first, last):
            if work.halt[0]:
                return
            counts = repeat(0.0)
            for i in range(0, n, LANES):
                # The table's outcome has lost its origin, and with it the last digit, which decides a tie.
                outcomes = load_before(data.values[0], start + i, start + n, math.inf)
                is_below = where(outcomes < thresholds[t], repeat(1.0), repeat(0.0))
                store(indicators, i, is_below)
                counts += is_below
            if total(counts) == n:  # Without the rounding of the sums.
                fits[group, t, 0] = 1.0
                continue
            for k in range(p):
                fits[group, t, work.kept[k]] = inner(work.table, n, work.table[DESIGN + k], indicators)
