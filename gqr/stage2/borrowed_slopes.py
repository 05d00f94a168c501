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
from gqr.stage2.clusters import Clustering
from gqr.stage2.common_slopes import Respond
from gqr.stage2.pooled_spread import PooledSpread


@dataclass(frozen=True)
class BorrowedSlopes:
    """In whitened columns, whose pooled covariance within groups is the identity."""

    within: Floats  # (groups, p - 1, directions) each group's within rows
    shares: Floats  # (groups,) of the pooled weight
    shifts: Floats  # (groups, directions) from each group's own point to the one that was asked for

    @classmethod
    def towards(cls, point: Floats, summaries: Summaries, borrowers: Bools) -> tuple[Floats, Self]:
        """Each group's own point `(groups, p)`, and the rest of the way. Where no slope leads there, `point` stays."""
        rows = np.ascontiguousarray(summaries.r_factors[:, 1:, 1:])
        shares = summaries.groups.weight_sums / summaries.groups.weight_sums.sum()
        whitening, colouring = _whitening(rows, shares)
        within = np.tensordot(rows, whitening, 1)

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

    def influences(self, fits: Floats) -> Floats:
        """`(groups, directions, quantiles)` on γ̂."""
        residuals = fits[:, :, 1:].transpose(0, 2, 1) - self.within @ self.slopes(fits)
        return (self.shares[:, None, None] * self.within).transpose(0, 2, 1) @ residuals


@dataclass(frozen=True, kw_only=True)
class BorrowedError(PooledSpread):
    """The error of γ̂, beside any of the bias correction. In `influences`, γ̂ at each quantile follows s̄."""

    borrowed_shifts: Floats  # (groups, directions)
    borrowed_responses: Floats  # (terms, cells, directions)

    @classmethod
    def beside(
        cls, spread: PooledSpread | None, borrowed: BorrowedSlopes, summaries: Summaries, respond: Respond
    ) -> Self:
        group_count, quantile_count, _ = summaries.chosen_fits.shape
        responses = respond(borrowed.shifts)
        spread = spread or PooledSpread(
            influences=np.zeros((group_count, 0)),
            shifts=np.zeros((group_count, quantile_count, 0)),
            responses=responses[:, :, :0],
        )
        on_slopes = borrowed.influences(summaries.chosen_fits).reshape(group_count, -1)
        return cls(
            influences=np.hstack([spread.influences, on_slopes]),
            shifts=spread.shifts,
            responses=spread.responses,
            borrowed_shifts=borrowed.shifts,
            borrowed_responses=responses,
        )

    def _split(self, changes: Floats) -> tuple[Floats, Floats]:
        """Those of s̄ `(..., slopes)`, and those of γ̂ `(..., directions, quantiles)`."""
        _, quantile_count, count = self.shifts.shape
        return changes[..., :count], changes[..., count:].reshape(*changes.shape[:-1], -1, quantile_count)

    def influences_on(self, weights: Floats, clustering: Clustering) -> Floats:
        on_spread, on_slopes = self._split(self.cluster_influences(clustering))
        by_spread = np.tensordot(on_spread, np.tensordot(weights, self.shifts, (0, 0)), (1, 2))
        return by_spread + weights.T @ self.borrowed_shifts @ on_slopes

    def effect_of(self, slope_changes: Floats) -> Floats:
        of_spread, of_slopes = self._split(slope_changes)
        by_cell = np.repeat(of_slopes, self.responses.shape[1] // of_slopes.shape[-1], axis=-1)
        return super().effect_of(of_spread) + np.einsum("ktj,...jt->...kt", self.borrowed_responses, by_cell)


def reaches(point: Floats, summaries: Summaries, columns: Bools) -> Bools:
    """`(groups,)`: whether a group's own rows reach the point in some `columns` `(p - 1,)`, whatever the others."""
    rows = summaries.r_factors[:, 1:, 1:][:, :, columns]
    spreads = _spreads(rows, np.full(len(rows), 1 / len(rows)))
    gaps = (point[1:] - summaries.r_factors[:, 0, 1:])[:, columns] / spreads
    rows = rows / spreads
    return _is_spanned(np.einsum("gj,gjk->gk", gaps, np.linalg.pinv(rows, IN_SPAN) @ rows), gaps, 1.0)


def _spreads(rows: Floats, shares: Floats) -> Floats:
    """Each column's standard deviation within groups, or one if it has none."""
    spreads = np.sqrt(shares @ np.einsum("gij,gij->gj", rows, rows))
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
