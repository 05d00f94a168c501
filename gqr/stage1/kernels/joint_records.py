"""The memory that the joint fit's kernels work in."""

from typing import NamedTuple

from gqr.arrays import Floats, Ints


class Rows(NamedTuple):
    """The micro rows, sorted by group. A block is a run of whole groups that is small enough for the cache."""

    outcome: Floats  # (rows,) less an origin in each group
    columns: Floats  # (slopes, rows) less their group means, and orthonormal over all rows
    norms: Floats  # (rows,) of each row of the columns
    weights: Floats  # (rows,) with a mean of one
    starts: Ints  # (groups + 1,) each group's first row
    blocks: Ints  # (blocks + 1,) each block's first group
    totals: Floats  # (groups,) of the weights
    origins: Floats  # (groups,)
    roundings: Floats  # (groups,) that the outcome carried before its origin was taken out


class State(NamedTuple):
    """The fit at some slopes."""

    residuals: Floats  # (rows,) the outcome less the slopes' part
    signs: Floats  # (rows,)
    lows: Floats  # (groups,) the lowest value that is a quantile of the group's residuals
    highs: Floats  # (groups,) and the highest
    widths: Floats  # (groups,) how far from its last place a quantile is sought first
    scores: Floats  # (blocks, slopes) the sums of the signs times the columns


class Scratch(NamedTuple):
    """Room for one block."""

    candidates: Ints
    moved: Floats
    signs: Floats  # (2, rows)
