"""The memory that kernels work in."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints

# A group lives in a `rows` matrix with one column per observation and these lines.
WEIGHT = 0  # sums to one
OUTCOME = 1  # less the group's origin
NUDGED = 2  # the outcome with its ties broken
SIZE = 3  # the magnitude against which a residual is judged to be zero
REACH = 4  # the sum of the row's absolute coordinates
RESIDUAL = 5
SIDE = 6  # +1 above the fit, -1 below it, 0 in the basis
MOVE = 7  # scratch; in the simplex, the change in the fitted value along the current edge
DESIGN = 8  # the first of the p orthonormal columns, which is the constant
# Smoothed fits have no use for two of the simplex's lines.
SCORE, CURVATURE = NUDGED, SIZE

# Its p-vectors live in a `vectors` matrix with these lines.
TOTAL = 0  # the weighted sum of all rows
BELOW = 1  # the weighted sum of the rows below the fit
THETA = 2  # the fit, in the orthonormal columns
NOISE = 3  # the rounding that each orthonormal column may carry
ANSWER = 4
STEP = 5
GRADIENT = 6


class Batch(NamedTuple):
    """Micro rows sorted by group, as kernels read them."""

    values: Floats  # (columns, rows), with the outcome in the constant's place
    weights: Floats  # (rows,); or just a zero, for equal weights
    starts: Ints  # (groups + 1,)
    varies: Ints  # (groups * columns,) bytes: whether each column, the constant first, varies in each group


class Workspace(NamedTuple):
    rows: Floats
    window: Floats  # `rows` for the observations near the fit
    vectors: Floats
    triangle: Floats  # R of the group's QR, by column of the design
    square: Floats  # the inverse of the basis, an edge a line; or a Hessian
    order: Floats  # line j gives coefficient j's direction, for the tie rule
    kept: Ints  # the design columns that have rank
    basis: Ints  # the rows that the fit passes through; -1 for a free slot
    spare: Ints
    members: Ints  # the rows in the window
    depths: Floats  # how far the last window reached below and above the fit
    tie: Floats  # its one element is the slope, as a share of the total weight, below which an edge is flat
    keys: Floats
    masses: Floats
    ranks: Ints
    halt: Ints  # another thread sets its one element to stop the kernel


def workspace(rows: int, columns: int, halt: Ints) -> Workspace:
    """Room for one group of up to `rows` rows and `columns` columns, the constant included."""
    # Lines that lie a multiple of 4 KiB apart would collide in the cache.
    width = (rows // 16 + 1) * 16 + 8
    return Workspace(
        rows=_aligned(DESIGN + columns, width),
        window=_aligned(DESIGN + columns, width),
        vectors=np.zeros((GRADIENT + 1, columns)),
        triangle=np.zeros((columns, columns)),
        square=np.zeros((columns, columns)),
        order=np.zeros((columns, columns)),
        kept=np.zeros(columns, np.int64),
        basis=np.zeros(columns, np.int64),
        spare=np.zeros(columns, np.int64),
        members=np.empty(width, np.int64),
        depths=np.ones(2),
        tie=np.zeros(1),
        keys=_aligned(1, width)[0],
        masses=np.empty(width),
        ranks=_aligned(1, width)[0].view(np.int64),
        halt=halt,
    )


def _aligned(lines: int, width: int) -> Floats:
    """A matrix that starts on a cache line, so that no vector load straddles two."""
    memory = np.empty(lines * width + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + lines * width].reshape(lines, width)
