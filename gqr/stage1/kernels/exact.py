"""Exact quantile regression in each group, warm-started from one quantile to the next."""

import math

from gqr.arrays import Floats, Ints
from gqr.jit import entry, inlined
from gqr.stage1.kernels.design import load_group
from gqr.stage1.kernels.pointers import bare
from gqr.stage1.kernels.simplex import OPTIMAL, TIED, UNFINISHED, descend
from gqr.stage1.kernels.vertex import certify, nudge, prepare, rebuild, start_cold
from gqr.stage1.kernels.window import descend_nearby
from gqr.stage1.kernels.workspace import ANSWER, BELOW, THETA, Batch, Workspace

# The nudge starts far above rounding, and shrinks whenever true outcomes turn out to be closer still.
FIRST_NUDGE = 1e-8
SHRINK = 1e-3
# Below this many rows a window saves less than it costs.
WINDOW_FROM = 600
# Each round is one bounded descent, so no group can cycle; one that uses them up goes to the fallback.
ROUNDS = 40


@inlined
def _solve(n: int, p: int, work: Workspace, quantile: float, lean: int) -> int:
    """Move to the vertex that is optimal under one leaning of the tie rule, and leave it in THETA."""
    rows, limit = work.rows, 100 + 30 * p
    margin, amount = math.sqrt(n * p), FIRST_NUDGE
    for _ in range(ROUNDS):
        gap = (quantile - work.vectors[BELOW, 0]) * n
        nearby = n >= WINDOW_FROM and 2 * (margin + abs(gap)) < 0.5 * n
        state, pivots = descend(rows, n, p, work, quantile, lean, n, 1 if nearby else limit)
        if pivots == 0:
            if certify(n, p, work):
                return state
            amount *= SHRINK
            nudge(rows, n, amount)
        elif nearby:
            gap = (quantile - work.vectors[BELOW, 0]) * n
            descend_nearby(n, p, work, quantile, lean, margin + max(-gap, 0), margin + max(gap, 0), limit)
            margin *= 1.5
        if work.halt[0] or not rebuild(n, p, work):
            break
    return UNFINISHED


@inlined
def _restart(n: int, p: int, work: Workspace, quantile: float) -> bool:
    nudge(work.rows, n, FIRST_NUDGE)
    start_cold(n, p, work)
    descend(work.rows, n, p, work, quantile, 0, n, p)
    return rebuild(n, p, work)


@inlined
def _fit(n: int, p: int, work: Workspace, quantile: float, outcomes: Floats, start: int) -> bool:
    """Leave in ANSWER the optimum, or the mean of the tie rule's four corners if it is a set."""
    answer = work.vectors[ANSWER]
    for corner in range(4):
        state = _solve(n, p, work, quantile, corner ^ (corner >> 1))
        if state == UNFINISHED:
            return False
        if p == 1:  # A plain quantile is one of the outcomes, to the last digit.
            work.vectors[THETA, 0] = outcomes[start + work.basis[0]]
        for j in range(p):
            value = work.vectors[THETA, j]
            # A running mean of pairs, which leaves equal corners exactly as they are.
            answer[j] = value if corner == 0 else answer[j] + (value - answer[j]) / (corner + 1)
        if corner == 0 and state == OPTIMAL:
            return True
    return state in (OPTIMAL, TIED)


@entry
def fit_exact(
    batch: Batch, groups: Ints, space: Workspace, first: int, last: int, quantiles: Floats, fits: Floats
) -> None:
    """Fill `fits` `(groups, quantiles, columns)` at quantiles `first` to `last`; NaN marks a failure."""
    data, work = bare(batch), bare(space)
    for group in groups:
        n, p, origin = load_group(data, group, fits.shape[2], work)
        prepare(n, p, work)
        outcomes, start, warm = data.values[0], data.starts[group], False
        for t in range(first, last):
            if work.halt[0]:
                return
            warm = (warm or _restart(n, p, work, quantiles[t])) and _fit(n, p, work, quantiles[t], outcomes, start)
            for k in range(p):
                fits[group, t, work.kept[k]] = work.vectors[ANSWER, k] if warm else math.nan
            if p > 1:
                fits[group, t, 0] += origin
