"""The fit at a point in a group whose rows do not reach it, as when it lacks one level of a category.

The group gives its own fit at the nearest point that it does identify, and the pooled within slopes γ̂ carry that the
rest of the way. Nearness is Mahalanobis distance within groups, so no unit or reference level matters. For one
category, the nearest point has the pooled shares of the levels that the group holds. The rule is gqr's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.stage1.coefficients import IN_SPAN
from gqr.stage1.summaries import Summaries


@dataclass(frozen=True)
class BorrowedSlopes:
    """In whitened columns, whose pooled covariance within groups is the identity."""

    within: Floats  # (groups, p - 1, directions) each group's within rows
    shares: Floats  # (groups,) of the pooled weight
    shifts: Floats  # (groups, directions) from each group's own point to the one that was asked for

    @classmethod
    def towards(cls, point: Floats, summaries: Summaries, borrowers: Bools) -> tuple[Floats, Self]:
        """Each group's own point `(groups, p)`, and the rest of the way. Where no slope leads there, `point` stays."""
        rows = summaries.r_factors[:, 1:, 1:]
        shares = summaries.groups.weight_sums / summaries.groups.weight_sums.sum()
        whitening, colouring = _whitening(rows, shares)
        within = rows @ whitening

        means = summaries.r_factors[borrowers, 0, 1:]
        gaps = point[1:] - means
        steps = np.einsum("gd,gdk->gk", gaps @ whitening, np.linalg.pinv(within[borrowers], IN_SPAN))
        own_points = means + np.einsum("gk,gkj->gj", steps, rows[borrowers])
        rest = point[1:] - own_points
        is_reached = _is_spanned(rest @ whitening @ colouring, rest, np.linalg.norm(colouring, axis=0))

        served = np.flatnonzero(borrowers)[is_reached]
        points = np.tile(point, (len(rows), 1))
        points[served, 1:] = own_points[is_reached]
        return points, cls(within, shares, (point - points)[:, 1:] @ whitening)

    @property
    def count(self) -> int:
        """How many groups borrow."""
        return int(self.shifts.any(axis=1).sum())

    def slopes(self, fits: Floats) -> Floats:
        """γ̂ `(directions, quantiles)`: the within regression of the fitted values."""
        return np.tensordot(self.shares[:, None, None] * self.within, fits[:, :, 1:], axes=([0, 1], [0, 2]))

    def additions(self, fits: Floats) -> Floats:
        """`(groups, quantiles)`: what γ̂ adds to each group's fit at its own point."""
        return self.shifts @ self.slopes(fits)


def reaches(point: Floats, summaries: Summaries, columns: Bools) -> Bools:
    """`(groups,)`: whether a group's own rows reach the point in some `columns` `(p - 1,)`, whatever the others."""
    rows = summaries.r_factors[:, 1:, 1:][:, :, columns]
    spreads = _spreads(rows, np.full(len(rows), 1 / len(rows)))
    gaps = (point[1:] - summaries.r_factors[:, 0, 1:])[:, columns] / spreads
    rows = rows / spreads
    return _is_spanned(np.einsum("gj,gjk->gk", gaps, np.linalg.pinv(rows, IN_SPAN) @ rows), gaps, 1.0)


def _spreads(rows: Floats, shares: Floats) -> Floats:
    """Each column's standard deviation within groups, or one if it has none."""
    spreads = np.sqrt(shares @ (rows**2).sum(axis=1))
    return np.where(spreads > 0, spreads, 1.0)


def _whitening(rows: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """To the directions that vary within some group `(p - 1, directions)`, and back."""
    spreads = _spreads(rows, shares)
    pooled = (np.sqrt(shares)[:, None, None] * rows / spreads).reshape(-1, len(spreads))
    _, sizes, directions = np.linalg.svd(np.linalg.qr(pooled, mode="r"))
    varies = sizes > IN_SPAN * sizes[0]
    sizes, directions = sizes[varies, None], directions[varies]
    return (directions / sizes / spreads).T, directions * sizes * spreads


def _is_spanned(projected: Floats, vectors: Floats, spreads: Floats | float) -> Bools:
    return np.asarray((np.abs(projected - vectors) <= IN_SPAN * (spreads + np.abs(vectors))).all(axis=1))
