"""From a group's fit, which is held in the orthonormal columns Q, back to its coefficients and their combinations."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats

# A point lies in a group's span if what is left over is this small beside the parts that made it.
IN_SPAN = 1e-7
# Or beside the values themselves, where those are large and the parts are zero.
ROUNDING = 1e-12
# A combination this small beside the fit that it is taken from is zero.
ZERO = 1e-14


class Loadings(NamedTuple):
    """The combination point'β of a group's coefficients, written as values'θ of its fit θ = Rβ."""

    values: Floats  # (groups, p)
    identified: Bools  # (groups,) whether the group's rows determine the combination


def has_rank(r_factors: Floats) -> Bools:
    """`(groups, p)`: which columns have rank of their own in each group."""
    return np.diagonal(r_factors, axis1=1, axis2=2) > 0


def loadings(r_factors: Floats, points: Floats) -> Loadings:
    """Solve R'a = point in each group. `r_factors` is `(groups, p, p)`, and `points` is `(p,)` or `(groups, p)`."""
    points = np.broadcast_to(points, r_factors.shape[:2])
    values = np.zeros(points.shape)
    identified = np.ones(len(points), bool)
    values[:, 0] = points[:, 0]
    for column in range(1, points.shape[1]):
        earlier_values = values[:, 1:column]
        earlier_entries = r_factors[:, 1:column, column]
        mean_part = points[:, 0] * r_factors[:, 0, column]
        remainder = points[:, column] - mean_part - np.einsum("gj,gj->g", earlier_values, earlier_entries)
        diagonal = r_factors[:, column, column]
        np.divide(remainder, diagonal, out=values[:, column], where=diagonal > 0)
        if len(lacking := np.flatnonzero(~(diagonal > 0))):
            size = np.linalg.norm(earlier_values[lacking], axis=1) * np.linalg.norm(earlier_entries[lacking], axis=1)
            identified[lacking] &= np.abs(remainder[lacking]) <= IN_SPAN * size + ROUNDING * np.abs(mean_part[lacking])
    return Loadings(values, identified)


def effects_at(r_factors: Floats, fits: Floats, point: Floats) -> Floats:
    """point'β `(groups, quantiles)`, NaN where a group does not identify it."""
    values, identified = loadings(r_factors, point)
    combined = np.einsum("gtp,gp->gt", fits, values)
    # A slope on a top code is zero, but would come out as the rounding of the outcome's level.
    sizes = np.abs(fits[:, :, 0]) * np.linalg.norm(values, axis=1)[:, None]
    combined[np.abs(combined) <= ZERO * sizes] = 0.0
    return np.where(identified[:, None], combined, np.nan)


def back_substitute(r_factors: Floats, fits: Floats) -> Floats:
    """Coefficients `(groups, quantiles, p)` that give the fits, with zeros for columns without rank."""
    coefficients = np.zeros(fits.shape)
    for column in reversed(range(fits.shape[2])):
        later = np.einsum("gtp,gp->gt", coefficients[:, :, column + 1 :], r_factors[:, column, column + 1 :])
        diagonal = r_factors[:, column, column, None]
        np.divide(fits[:, :, column] - later, diagonal, out=coefficients[:, :, column], where=diagonal > 0)
    return coefficients
