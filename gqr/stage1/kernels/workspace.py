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
CLOSENESS = 8  # about one, and less for a row that lies far out, where the fit moves most
DESIGN = 9  # the first of the p orthonormal columns, which is the constant
# Kernels other than the simplex put one of its columns to their own use.
SCORE = NUDGED

# A group's vectors of length p are `vectors[name]`, with these names.
TOTAL = 0  # the weighted sum of all rows
BELOW = 1  # the weighted sum of the rows below the fit
FIT = 2  # the current fit's coefficients on the orthonormal columns
ROUNDING_ERROR = 3  # how much of it each orthonormal column may carry
SOLUTION = 4
NUDGED_FIT = 5  # the same as FIT, for the nudged outcomes
EDGE = 6  # the change in the fit along the current edge
# These are for Newton's method.
NEWTON_STEP = 7
GRADIENT = 8
GRADIENT_CHANGE = 9
PREDICTED_STEP = 10  # the step that the Hessian would have given for that change
WAY_BACK = 11  # the step that would return to the best fit so far
# These have an element for each slot of the basis.
SLOT_WEIGHT = 12  # the weight of its row
SLOT_MOVE = 13  # how far a row that is about to enter moves along its edge
DUAL = 14  # at the optimum, it lies between zero and the weight
SQUARED_LENGTH = 15  # of its edge
VECTORS = 16

# A group's single numbers are `scalars[name]`, with these names.
OUTCOME_SIZE = 0  # about the outcomes' geometric mean
ROW_WEIGHT = 1  # the weighted mean of the weights
FLAT_SLOPE = 2  # the slope, as a share of the total weight, below which an edge is flat
DOUBT = 3  # zero if the vertex's sides hold for the true outcomes; if not, the size of the outcomes near the fit
DEPTH_BELOW = 4  # how far the last window reached below the fit
DEPTH_ABOVE = 5
NEWTON_HELPS = 6  # one, until Newton's method has failed in the group
UPDATES = 7  # of BELOW, since it was last summed afresh
SCALARS = 8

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
    scalars: Floats
    r_factor: Floats  # R of the group's QR, indexed by the columns of the design
    inverse: Floats  # the inverse of the basis; `inverse[:, k]` is the edge that frees slot k
    inverse_errors: Floats  # the identity less the basis times that inverse
    inverse_hessian: Floats  # as Newton's method has learnt it
    cross_products: Floats  # weighted, of the orthonormal columns; or their Cholesky factor
    tie_directions: Floats  # `tie_directions[j]` is the direction in which the tie rule's j-th criterion grows
    kept: Ints  # the columns of the design that have rank
    basis: Ints  # by slot, the rows that the fit passes through; -1 for a free slot
    previous_basis: Ints
    window_rows: Ints  # where the window's rows are in the table
    order: Ints  # of the rows, for a kernel that must keep one while the simplex runs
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
        scalars=np.zeros(SCALARS),
        r_factor=np.zeros((columns, columns)),
        inverse=_aligned(columns, width),
        inverse_errors=_aligned(columns, width),
        inverse_hessian=np.zeros((columns, columns)),
        cross_products=_aligned(columns, width),
        tie_directions=np.zeros((columns, columns)),
        kept=np.zeros(columns, np.int64),
        basis=np.zeros(columns, np.int64),
        previous_basis=np.zeros(columns, np.int64),
        window_rows=np.empty(length, np.int64),
        order=np.empty(length, np.int64),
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
