"""How much of an outcome is rounding. A fit that leaves no more than that shows no sampling error."""

import numpy as np

from gqr.arrays import Floats

# What a solver in double precision may leave of a number, as a share of its size.
DOUBLE_ROUNDING = 1e-11
# And what a few steps in single precision leave. That is Stata's default, and its digits outlast the type in a CSV.
SINGLE_ROUNDING = 5e-7
# Residuals above this share of the outcome's spread are real, however far from zero the outcome lies.
NEGLIGIBLE = 1e-4


def rounding_in(outcomes: Floats, sqrt_weights: Floats | None = None) -> Floats:
    """`(cells,)`: the root mean square up to which residuals of `outcomes` `(rows, cells)` are rounding.

    The first rows, one for each group, carry `sqrt_weights`.
    """
    sqrt_weights = np.ones(len(outcomes)) if sqrt_weights is None else sqrt_weights
    between, within = outcomes[: len(sqrt_weights)], outcomes[len(sqrt_weights) :]
    means = sqrt_weights @ between / (sqrt_weights @ sqrt_weights)
    within_squares = sums_of_squares(within)
    sizes = np.sqrt((sums_of_squares(between) + within_squares) / len(outcomes))
    spreads = np.sqrt((sums_of_squares(between - np.outer(sqrt_weights, means)) + within_squares) / len(outcomes))
    return np.maximum(DOUBLE_ROUNDING * sizes, np.minimum(SINGLE_ROUNDING * sizes, NEGLIGIBLE * spreads))


def sums_of_squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
