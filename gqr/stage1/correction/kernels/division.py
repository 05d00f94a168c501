"""How a group's bias moves with s̄ through its sorted residuals, each of which was divided by its own row's σ.

While no basis and no rank changes, the bias is linear in them. With σ = 1 + z's̄, each moves by de = −e z'ds̄ / σ.
"""

from typing import NamedTuple

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import step
from gqr.stage1.kernels.workspace import DESIGN, NEWTON_STEP, Batch, Workspace

# The vector for a derivative by each column's s̄. The simplex keeps nothing in it from one call to the next.
CHANGE = NEWTON_STEP


class Division(NamedTuple):
    """Arrays by group are indexed as the batch is, and those by row as the sorted e are."""

    means: Floats  # (groups, columns) without weights
    own_spreads: Floats  # (groups, columns) c
    rank_weights: Floats  # (quantiles, ranks) of the sorted e in q, for one size of group after another
    rank_starts: Ints  # (groups,) where those of its size begin
    sources: Ints  # (rows,) to fill: the row of the batch that each e came from
    rates: Floats  # (rows,) to fill: −e / σ
    derivatives: Floats  # (groups, quantiles × columns × columns) to add to: the bias's, by each column's s̄


@step
def clear_change(columns: int, work: Workspace) -> None:
    for k in range(columns):
        work.vectors[CHANGE, k] = 0.0


@step
def gather_change(
    batch: Batch, group: int, columns: int, work: Workspace, division: Division, rank: int, weight: float
) -> None:
    """Add to CHANGE a multiple of the derivative of the e with this rank."""
    place = batch.starts[group] + rank
    rate = weight * division.rates[place]
    for k in range(1, columns):
        if batch.varies[group * columns + k]:
            work.vectors[CHANGE, k] += rate * (batch.values[k, division.sources[place]] - division.means[group, k])


@step
def add_change(
    group: int, columns: int, t: int, coordinate: int, work: Workspace, division: Division, factor: float
) -> None:
    """To one coordinate of the bias, add a multiple of CHANGE."""
    for k in range(1, columns):
        division.derivatives[group, (t * columns + coordinate) * columns + k] += factor * work.vectors[CHANGE, k]


@step
def follow_vertex(
    batch: Batch,
    group: int,
    columns: int,
    t: int,
    n: int,
    p: int,
    work: Workspace,
    division: Division,
    turn: int,
    share: float,
) -> None:
    """Add a share of Q_h⁻¹ diag(de_h) Q_h c, where the table's first row has the rank `turn`."""
    for slot in range(p):
        row = work.basis[slot]
        spread = 0.0
        for j in range(p):
            spread += work.table[DESIGN + j, row] * division.own_spreads[group, work.kept[j]]
        clear_change(columns, work)
        gather_change(batch, group, columns, work, division, row + turn - n * (row + turn >= n), share * spread)
        for j in range(p):
            add_change(group, columns, t, work.kept[j], work, division, work.inverse[j, slot])


@step
def follow_target(batch: Batch, group: int, columns: int, t: int, n: int, work: Workspace, division: Division) -> None:
    """Subtract dq c."""
    clear_change(columns, work)
    for rank in range(n):
        gather_change(
            batch, group, columns, work, division, rank, division.rank_weights[t, division.rank_starts[group] + rank]
        )
    for j in range(columns):
        add_change(group, columns, t, j, work, division, -division.own_spreads[group, j])


@step
def follow_shrinkage(
    batch: Batch,
    group: int,
    columns: int,
    t: int,
    division: Division,
    slopes: Floats,
    shrinkage: float,
    row: int,
    tilt: float,
) -> None:
    """Where σ's slopes were λs̄, take the derivatives on to s̄. λ keeps σ fixed in the row whose z's̄ is `tilt`."""
    for j in range(columns):
        first = (t * columns + j) * columns
        along = 0.0
        for k in range(1, columns):
            along += division.derivatives[group, first + k] * slopes[k]
        for k in range(1, columns):
            if batch.varies[group * columns + k]:
                pull = (batch.values[k, row] - division.means[group, k]) / tilt
                division.derivatives[group, first + k] -= along * pull
                division.derivatives[group, first + k] *= shrinkage
