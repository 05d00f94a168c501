"""Group effects: one linear combination of each group's coefficients, where the group identifies it."""

import numpy as np

from gqr.arrays import Bools, Floats

# A point lies in a group's span if what is left over is this small beside the parts that made it.
IN_SPAN = 1e-7
# Or beside the values themselves, where those are large and the parts are zero.
ROUNDING = 1e-12


def has_rank(triangles: Floats) -> Bools:
    """`(groups, p)`: which columns have rank of their own in each group."""
    return np.diagonal(triangles, axis1=1, axis2=2) > 0


def loadings(triangles: Floats, points: Floats) -> tuple[Floats, Bools]:
    """Solve R'a = point in each group, so that the effect is a'θ; and say where a solution exists.

    `triangles` is `(n, p, p)`, and `points` is `(p,)` or `(n, p)`.
    """
    points = np.broadcast_to(points, triangles.shape[:2])
    result, identified = np.zeros(points.shape), np.ones(len(points), bool)
    result[:, 0] = points[:, 0]
    for j in range(1, points.shape[1]):
        centre, parts = points[:, 0] * triangles[:, 0, j], result[:, 1:j] * triangles[:, 1:j, j]
        left, pivot = points[:, j] - centre - parts.sum(axis=1), triangles[:, j, j]
        np.divide(left, pivot, out=result[:, j], where=pivot > 0)
        size = np.linalg.norm(result[:, 1:j], axis=1) * np.linalg.norm(triangles[:, 1:j, j], axis=1)
        identified &= (pivot > 0) | (np.abs(left) <= IN_SPAN * size + ROUNDING * np.abs(centre))
    return result, identified


def group_effects(triangles: Floats, fits: Floats, point: Floats) -> Floats:
    """`(groups, quantiles)`, NaN where a group does not identify the effect."""
    weights, identified = loadings(triangles, point)
    return np.where(identified[:, None], np.einsum("gtp,gp->gt", fits, weights), np.nan)


def back_substitute(triangles: Floats, fits: Floats) -> Floats:
    """Coefficients `(groups, quantiles, p)` that give the fits, with zeros for columns without rank."""
    result = np.zeros(fits.shape)
    for j in reversed(range(fits.shape[2])):
        left = fits[:, :, j] - np.einsum("gtp,gp->gt", result[:, :, j + 1 :], triangles[:, j, j + 1 :])
        pivot = triangles[:, j, j, None]
        np.divide(left, pivot, out=result[:, :, j], where=pivot > 0)
    return result
