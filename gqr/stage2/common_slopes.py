"""The error of common slopes, and how it carries over to whatever is estimated from the groups' effects.

A group's effect at a point is its fit at its own means z̄, plus (point − z̄)'γ̂. So an estimate that is Σ v·effect to
first order moves by Σ v·(point − z̄)'dγ, and a cluster's influence on γ̂ joins its influence on that estimate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.formula.columns import Column
from gqr.stage1.common_slopes.within import WithinRegression
from gqr.stage1.fitters import SLOPE_INFLUENCES
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import Clustering, cross_sums
from gqr.stage2.linear.linear_form import LinearForm

# The columns are orthonormal over all groups, so a direction with less than this left has lost its variation.
SINGULAR = 1e-10


@dataclass(frozen=True, kw_only=True)
class CommonSlopes:
    """The slopes of a joint first stage, and their place in a second stage."""

    terms: tuple[Column, ...]
    values: Floats  # (slopes, quantiles)
    influences: Floats  # (groups, slopes, quantiles)
    shifts: Floats  # (groups, slopes) point − z̄, the change in each group's effect for a unit of each slope
    within: WithinRegression

    @classmethod
    def of(cls, summaries: Summaries, point: Floats) -> Self | None:
        """None unless the first stage has common slopes."""
        if not (summaries.fitter.shares_slopes and summaries.has_slope.any()):
            return None
        influences = summaries.fits[SLOPE_INFLUENCES]
        coordinates = 1 + np.flatnonzero(summaries.has_slope)
        terms = tuple(summaries.varying_columns[coordinate - 1] for coordinate in coordinates)
        r_factors = summaries.r_factors[:, :, [0, *coordinates]]
        return cls(
            terms=terms,
            values=summaries.chosen_fits[0][:, coordinates].T,
            influences=np.ascontiguousarray(influences[:, :, coordinates].transpose(0, 2, 1)),
            shifts=point[coordinates] - point[0] * summaries.r_factors[:, 0, coordinates],
            within=WithinRegression.of(r_factors, summaries.groups.weight_sums, [t.reference_levels for t in terms]),
        )

    def cluster_influences(self, way: Clustering) -> Floats:
        """`(clusters, slopes, quantiles)`"""
        flat = self.influences.reshape(len(self.influences), -1)
        return cross_sums(np.ones((len(flat), 1)), flat, way.codes).reshape(-1, *self.values.shape)

    def influences_on(self, weights: Floats, way: Clustering) -> Floats:
        """`(clusters, sums, quantiles)` through the slopes, on sums of the effects with `weights` `(groups, sums)`."""
        return (weights.T @ self.shifts) @ self.cluster_influences(way)

    def moves(self, multipliers: Floats) -> Floats:
        """`(slopes, quantiles)`: how far the slopes move when each group's weight is multiplied."""
        columns = self.within.columns
        variation = (columns.T * multipliers[self.within.group_of_row]) @ columns
        return self._newton_step(variation, np.tensordot(multipliers - 1, self.influences, axes=1))

    def moves_without_each(self, way: Clustering) -> Floats:
        """`(clusters, slopes, quantiles)`: `moves` for a multiplier of zero in each cluster in turn."""
        columns = self.within.columns
        slope_count = len(self.terms)
        remedy = "With so many clusters small_sample=True gives nearly the same errors."
        limits.check_memory(4.0 * way.count * slope_count**2, "The jackknife of the common slopes", remedy)
        variations = np.tile(np.eye(slope_count), (way.count, 1, 1))
        own = cross_sums(columns, columns, way.codes[self.within.group_of_row])
        variations[: len(own)] -= own  # The last clusters may have no variation.
        return self._newton_step(variations, -self.cluster_influences(way))

    def _newton_step(self, variations: Floats, influences: Floats) -> Floats:
        """The Hessian is taken to change as the columns' cross-product does, which for the mean is exact."""
        to_slopes = self.within.to_slopes
        eigenvalues, eigenvectors = np.linalg.eigh(variations)
        # A slope that has lost its variation is left to move by its influence alone.
        eigenvalues = np.where(eigenvalues > SINGULAR, eigenvalues, 1.0)
        inverses = eigenvectors / eigenvalues[..., None, :] @ np.swapaxes(eigenvectors, -1, -2)
        return to_slopes @ inverses @ np.linalg.inv(to_slopes) @ influences


@dataclass(frozen=True, kw_only=True)
class CarriedSlopes:
    """Maps what is known of a second stage's own terms, and of the slopes, to the terms of the whole fit."""

    slopes: CommonSlopes
    responses: Floats  # (the second stage's terms, cells, slopes) the derivatives of its estimates
    order: Ints  # the fit's terms, as positions among the second stage's terms followed by the slopes

    def at_cells(self, by_quantile: Floats) -> Floats:
        """`(..., slopes, cells)`. Cells run over the quantiles, and within each over any second index."""
        return np.repeat(by_quantile, self.responses.shape[1] // by_quantile.shape[-1], axis=-1)

    def beside(self, of_terms: Floats, of_slopes: Floats) -> Floats:
        """`(..., the fit's terms, cells)`"""
        return np.concatenate([of_terms, self.at_cells(of_slopes)], axis=-2)[..., self.order, :]

    def effect_of(self, moves: Floats) -> Floats:
        """The change in the second stage's estimates `(..., terms, cells)` when the slopes move."""
        return np.einsum("ktj,...jt->...kt", self.responses, self.at_cells(moves), optimize=moves.ndim > 2)

    def changes(self, with_fixed_slopes: Floats, moves: Floats) -> Floats:
        """In the fit's terms, from the second stage's own changes and the slopes' `moves`."""
        return self.beside(with_fixed_slopes + self.effect_of(moves), moves)

    def refit(self, second_stage: Callable[[Floats], Floats], multipliers: Floats) -> Floats:
        moves = self.slopes.moves(multipliers)
        return self.beside(second_stage(multipliers) + self.effect_of(moves), self.slopes.values + moves)

    def linear_forms(self, forms: Sequence[LinearForm]) -> tuple[LinearForm, ...]:
        """With the slopes that are reported, whose linear twin is the within regression."""
        from scipy.linalg import block_diag

        if len(self.order) == len(self.responses):
            return tuple(forms)
        within = self.slopes.within
        slope_mixing = within.to_slopes.T / np.sqrt(len(within.sqrt_shares))  # as if group weights had a mean of one
        bases = {id(form.basis): form.basis for form in forms}  # GMM's forms share one.
        bases = {key: block_diag(basis, within.columns) for key, basis in bases.items()}
        return tuple(
            replace(
                form,
                basis=bases[id(form.basis)],
                mixing=block_diag(form.mixing, slope_mixing)[:, self.order],
                group_of_row=np.concatenate([form.group_of_row, within.group_of_row]),
            )
            for form in forms
        )

    def is_slope(self, term: int) -> bool:
        """Of one of the fit's terms."""
        return bool(self.order[term] >= len(self.responses))
