"""Each group's plain weighted quantiles. They are order statistics, so a fit without regressors compiles no simplex."""

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import bare, entry_in_lanes, step
from gqr.stage1.kernels.selection import TIE, select
from gqr.stage1.kernels.workspace import Batch, Workspace


@step
def _load_outcomes(batch: Batch, start: int, n: int, work: Workspace) -> float:
    """Fill the arguments of `select`, and return the total weight."""
    is_weighted = batch.weights[0] > 0
    total = 0.0
    for i in range(n):
        work.keys[i] = batch.values[0, start + i]
        work.masses[i] = batch.weights[start + i] if is_weighted else 1.0
        work.candidates[i] = i
        total += work.masses[i]
    return total


@step
def _place(work: Workspace, first: int, stop: int, mass: float) -> int:
    """Where among these candidates the weight reaches `mass`; the last place if it never does."""
    place = select(work.keys, work.masses, work.candidates, first, stop, mass)
    return place if place >= 0 else stop - 1


@step
def _midpoint(lowest: float, highest: float) -> float:
    """As `exact.py` averages the tie rule's corners, so that a group's last digit does not depend on its batch."""
    mean = lowest
    for corners in range(3, 5):
        mean += (highest - mean) / corners
    return mean


@entry_in_lanes
def fit_plain(
    batch: Batch, groups: Ints, space: Workspace, first: int, last: int, quantiles: Floats, fits: Floats
) -> None:
    """Fill the first column of `fits` `(groups, quantiles, columns)` at the rising quantiles `first` to `last`."""
    data = bare(batch)
    work = bare(space)
    for group in groups:
        n = data.starts[group + 1] - data.starts[group]
        total = _load_outcomes(data, data.starts[group], n, work)
        # The candidates before `passed` lie below all quantiles that are still to come.
        passed = 0
        weight_passed = 0.0
        for t in range(first, last):
            if work.halt[0]:
                return
            upper = _place(work, passed, n, (quantiles[t] + TIE) * total - weight_passed)
            highest = work.keys[work.candidates[upper]]
            lower = _place(work, passed, upper + 1, (quantiles[t] - TIE) * total - weight_passed)
            lowest = work.keys[work.candidates[lower]]
            fits[group, t, 0] = _midpoint(lowest, highest)
            for k in range(passed, lower):
                weight_passed += work.masses[work.candidates[k]]
            passed = lower
