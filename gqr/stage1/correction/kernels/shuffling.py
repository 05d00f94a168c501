"""What the refits read and write beside the batch."""

from typing import NamedTuple

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.workspace import CURVATURE

# The table's column for σ, which the simplex leaves alone.
SPREAD = CURVATURE


class Shuffling(NamedTuple):
    """Arrays by group are indexed as the batch is. A group's matrices and tables are flattened, row after row."""

    quantiles: Floats
    shuffle_counts: Ints  # (groups,)
    slopes: Floats  # (columns,) γ, pooled
    spread_slopes: Floats  # (columns,) s̄, pooled
    means: Floats  # (groups, columns) without weights
    rescalings: Floats  # (groups,) from residuals about the pooled slopes to the size of the group's own
    scales: Floats  # (groups,) the root mean square of its own
    spreads: Floats  # (groups, columns × columns) c in the first column, and its derivative by each s̄ in the others
    tilts: Floats  # (groups, columns × columns) the same derivatives of σ's coordinates, after a column of zeros
    residuals: Floats  # (rows,) it reads the outcomes of `draw_in_outliers`, and leaves each group's sorted e
    rows_on_fit: Floats  # (groups, quantiles) to fill: how many the group's own fit passes through
    biases: Floats  # (groups, quantiles × columns × columns) to add to: the bias and its derivatives, as in `spreads`


class RefitTargets(NamedTuple):
    """`plain_quantiles`' recipe for q, for each distinct size of group."""

    size_codes: Ints  # (groups,) each one's place among the sizes
    nodes: Floats  # (nodes,)
    node_weights: Floats  # (sizes × quantiles, nodes)
    cap_nodes: Ints  # (2,)
    most_on_point: Floats  # (sizes,) a value that more rows have is a mass point
