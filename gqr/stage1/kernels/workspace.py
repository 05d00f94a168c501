"""The memory that kernels work in. In every kernel, n counts a group's rows and p its columns with rank."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints

# A group is loaded into a table that is stored column by column, `table[column, row]`. These are its columns.
WEIGHT = 0  # sums to one
OUTCOME = 1  # less the group's origin
NUDGED = 2  # the outcome with its ties broken
CURVATURE = 3  # the row's share in the Hessian of a smoothed loss
ROW_NORM = 4  # the sum of the row's absolute values in the orthonormal columns
RESIDUAL = 5
SIDE = 6  # +1 above the fit, -1 below it, 0 in the basis
MOVE = 7  # the change in the fitted value along the current edge or Newton step; also scratch
DESIGN = 8  # the first of the p orthonormal columns, which is the constant
# Kernels other than the simplex put one of its columns to their own use.
SCORE = NUDGED

# A group's vectors of length p are `vectors[name]`, with these names.
TOTAL = 0  # the weighted sum of all rows
BELOW = 1  # the weighted sum of the rows below the fit
FIT = 2  # the current fit's coefficients on the orthonormal columns
ROUNDING_ERROR = 3  # how much of it each orthonormal column may carry
SOLUTION = 4
NEWTON_STEP = 5
GRADIENT = 6
EDGE = 7  # the change in the fit along the current edge
# These have an element for each slot of the basis.
SLOT_WEIGHT = 8  # the weight of its row
SLOT_MOVE = 9  # how far a row that is about to enter moves along its edge
DUAL = 10  # at the optimum, it lies between zero and the weight
SQUARED_LENGTH = 11  # of its edge
VECTORS = 12

# Passes in lanes run on past the last row, into padding whose weights, sides and orthonormal columns are zero.
MOST_LANES = 16
FLOAT_BYTES = 8
CACHE_BLOCK_BYTES = 64
FLOATS_A_BLOCK = CACHE_BLOCK_BYTES // FLOAT_BYTES


class Batch(NamedTuple):
    """Micro rows sorted by group, as kernels read them."""

    values: Floats  # (columns, rows), with the outcome in the constant's place
    weights: Floats  # (rows,); or just a zero, for equal weights
    starts: Ints  # (groups + 1,)
    varies: Ints  # (groups * columns,) bytes: whether each column, the constant first, varies in each group


class Workspace(NamedTuple):
    table: Floats
    window: Floats  # the table of the rows near the fit
    vectors: Floats
    r_factor: Floats  # R of the group's QR, indexed by the columns of the design
    inverse: Floats  # the inverse of the basis; `inverse[:, k]` is the edge that frees slot k
    cross_products: Floats  # weighted, of the orthonormal columns; or their Cholesky factor
    tie_directions: Floats  # `tie_directions[j]` is the direction in which the tie rule's j-th criterion grows
    kept: Ints  # the columns of the design that have rank
    basis: Ints  # by slot, the rows that the fit passes through; -1 for a free slot
    previous_basis: Ints
    window_rows: Ints  # where the window's rows are in the table
    window_depths: Floats  # how far the last window reached below and above the fit
    tie: Floats  # its one element is the slope, as a share of the total weight, below which an edge is flat
    keys: Floats  # these three are the arguments of `select`; also scratch
    masses: Floats
    candidates: Ints
    halt: Ints  # another thread sets its one element to stop the kernel


def workspace(rows: int, columns: int, halt: Ints) -> Workspace:
    """Room for one group of up to `rows` rows and `columns` columns, the constant included."""
    # An odd number of cache blocks, since columns that lie a multiple of 4 KiB apart would collide in the cache.
    length = _with_padding(rows) + FLOATS_A_BLOCK
    width = _with_padding(columns)
    return Workspace(
        table=_aligned(DESIGN + columns, length),
        window=_aligned(DESIGN + columns, length),
        vectors=_aligned(VECTORS, width),
        r_factor=np.zeros((columns, columns)),
        inverse=_aligned(columns, width),
        cross_products=np.zeros((columns, columns)),
        tie_directions=np.zeros((columns, columns)),
        kept=np.zeros(columns, np.int64),
        basis=np.zeros(columns, np.int64),
        previous_basis=np.zeros(columns, np.int64),
        window_rows=np.empty(length, np.int64),
        window_depths=np.ones(2),
        tie=np.zeros(1),
        keys=_aligned(1, length)[0],
        masses=_aligned(1, length)[0],
        candidates=_aligned(1, length)[0].view(np.int64),
        halt=halt,
    )


def _with_padding(count: int) -> int:
    return (count // MOST_LANES + 1) * MOST_LANES


def _aligned(columns: int, length: int) -> Floats:
    """`(columns, length)`, starting on a block of the processor's cache so that no vector load straddles two."""
    memory = np.empty(columns * length + FLOATS_A_BLOCK)
    start = -memory.ctypes.data % CACHE_BLOCK_BYTES // FLOAT_BYTES
    return memory[start : start + columns * length].reshape(columns, length)
