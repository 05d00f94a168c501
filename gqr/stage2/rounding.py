"""How much of an outcome is rounding. A fit that leaves no more than that shows no sampling error."""

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.linear.outcomes import Outcomes

# What a solver in double precision may leave of a number, as a share of its size.
DOUBLE_ROUNDING = 1e-11
# And what a few steps in single precision leave. That is Stata's default, and its digits outlast the type in a CSV.
SINGLE_ROUNDING = 5e-7
# Residuals above this share of the outcome's spread are real, however far from zero the outcome lies.
NEGLIGIBLE = 1e-4


def rounding_in(outcomes: Floats | Outcomes, sqrt_weights: Floats | None = None) -> Floats:
    """`(cells,)`: the root mean square up to which residuals of `outcomes` `(rows, cells)` are rounding.

    The first rows, one for each group, carry `sqrt_weights`.
    """
    outcomes = Outcomes.of(outcomes)
    row_count = outcomes.shape[0]
    sqrt_weights = np.ones(row_count) if sqrt_weights is None else sqrt_weights
    group_count, total_weight = len(sqrt_weights), sqrt_weights @ sqrt_weights
    means = sum(sqrt_weights[rows] @ block for rows, block in outcomes.blocks(stop=group_count)) / total_weight
    centred = (block - np.outer(sqrt_weights[rows], means) for rows, block in outcomes.blocks(stop=group_count))
    squares = sum(map(sums_of_squares, centred)) + sum(sums_of_squares(y) for _, y in outcomes.blocks(group_count))
    spreads = np.sqrt(squares / row_count)
    sizes = np.sqrt((squares + total_weight * means**2) / row_count)
    return np.maximum(DOUBLE_ROUNDING * sizes, np.minimum(SINGLE_ROUNDING * sizes, NEGLIGIBLE * spreads))


def sums_of_squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
