"""The error of common slopes, and what it adds to whatever is estimated from the groups' effects.

A group's effect at a point is its fit at its own means z̄, plus (point − z̄)'γ̂. So an estimate that is Σ v·effect to
first order moves by Σ v·(point − z̄)'dγ, and a cluster's influence on γ̂ joins its influence on that estimate.
`Solution.with_first_stage_error` applies this to a fit. GMM's weight matrix does not allow for it, which costs
efficiency only.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import NotApplicableError, listing
from gqr.formula.columns import Column
from gqr.sample.groups import Groups
from gqr.stage1.common_slopes.fitter import SLOPE_INFLUENCES
from gqr.stage1.common_slopes.within import WithinRegression
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import Clustering, cross_sums
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.reassignment import Reassignment, TValues

# The columns are orthonormal over all groups, so a direction with less than this left has lost its variation.
SINGULAR = 1e-10

# From changes in the groups' effects `(groups, any)` to those in the estimates `(terms, cells, any)`, to first order.
Respond = Callable[[Floats], Floats]


@dataclass(frozen=True, kw_only=True)
class CommonSlopes:
    """The slopes that all groups share, and how one second stage depends on them."""

    terms: tuple[Column, ...]
    values: Floats  # (slopes, quantiles)
    influences: Floats  # (groups, slopes, quantiles)
    shifts: Floats  # (groups, slopes) point − z̄, the change in each group's effect for a unit of each slope
    within: WithinRegression
    responses: Floats  # (the second stage's terms, cells, slopes) the derivatives of its estimates
    order: Ints  # the fit's terms, as positions among the second stage's terms followed by the slopes

    @classmethod
    def of(
        cls, summaries: Summaries, point: Floats, own_terms: Sequence[Column], respond: Respond, report: bool
    ) -> Self | None:
        """For a second stage with `own_terms`. None unless the first stage has common slopes."""
        if not (summaries.fitter.shares_slopes and summaries.has_slope.any()):
            return None
        influences = summaries.fits[SLOPE_INFLUENCES]
        coordinates = 1 + np.flatnonzero(summaries.has_slope)
        terms = tuple(summaries.varying_columns[coordinate - 1] for coordinate in coordinates)
        r_factors = summaries.r_factors[:, :, [0, *coordinates]]
        shifts = point[..., coordinates] - point[..., :1] * summaries.r_factors[:, 0, coordinates]
        return cls(
            terms=terms,
            values=summaries.chosen_fits[0][:, coordinates].T,
            influences=np.ascontiguousarray(influences[:, :, coordinates].transpose(0, 2, 1)),
            shifts=shifts,
            within=WithinRegression.of(r_factors, summaries.groups.weight_sums, [t.reference_levels for t in terms]),
            responses=respond(shifts),
            order=np.array(_in_design_order((*own_terms, *terms), summaries) if report else range(len(own_terms))),
        )

    def cluster_influences(self, clustering: Clustering) -> Floats:
        """`(clusters, slopes, quantiles)`"""
        flat = self.influences.reshape(len(self.influences), -1)
        return cross_sums(np.ones((len(flat), 1)), flat, clustering.codes).reshape(-1, *self.values.shape)

    def influences_on(self, weights: Floats, clustering: Clustering) -> Floats:
        """`(clusters, sums, quantiles)` through the slopes, on sums of the effects with `weights` `(groups, sums)`."""
        return (weights.T @ self.shifts) @ self.cluster_influences(clustering)

    def _reweighting_changes(self, multipliers: Floats) -> Floats:
        """`(slopes, quantiles)`: how far the slopes move when each group's weight is multiplied."""
        columns = self.within.columns
        variation = (columns.T * multipliers[self.within.group_of_row]) @ columns
        return self._newton_step(variation, np.tensordot(multipliers - 1, self.influences, axes=1))

    def jackknife_changes(self, clustering: Clustering) -> Floats:
        """`(clusters, slopes, quantiles)`: how far the slopes move when each cluster in turn is left out."""
        columns = self.within.columns
        slope_count = len(self.terms)
        remedy = "With so many clusters small_sample=True gives nearly the same errors."
        limits.check_memory(4.0 * clustering.count * slope_count**2, "The jackknife of the common slopes", remedy)
        variations = np.tile(np.eye(slope_count), (clustering.count, 1, 1))
        own = cross_sums(columns, columns, clustering.codes[self.within.group_of_row])
        variations[: len(own)] -= own  # The last clusters may have no variation.
        return self._newton_step(variations, -self.cluster_influences(clustering))

    def _newton_step(self, variations: Floats, influences: Floats) -> Floats:
        """The Hessian is taken to change as the columns' cross-product does, which for the mean is exact."""
        to_slopes = self.within.to_slopes
        eigenvalues, eigenvectors = np.linalg.eigh(variations)
        # A slope that has lost its variation is left to move by its influence alone.
        eigenvalues = np.where(eigenvalues > SINGULAR, eigenvalues, 1.0)
        inverses = eigenvectors / eigenvalues[..., None, :] @ np.swapaxes(eigenvectors, -1, -2)
        return to_slopes @ inverses @ np.linalg.inv(to_slopes) @ influences

    def _at_cells(self, by_quantile: Floats) -> Floats:
        """`(..., slopes, cells)`. Cells run over the quantiles, and within each over any second index."""
        return np.repeat(by_quantile, self.responses.shape[1] // by_quantile.shape[-1], axis=-1)

    def beside(self, of_terms: Floats, of_slopes: Floats) -> Floats:
        """`(..., the fit's terms, cells)`"""
        return np.concatenate([of_terms, self._at_cells(of_slopes)], axis=-2)[..., self.order, :]

    def effect_of(self, slope_changes: Floats) -> Floats:
        """The change in the second stage's estimates `(..., terms, cells)` when the slopes move."""
        return np.einsum(
            "ktj,...jt->...kt", self.responses, self._at_cells(slope_changes), optimize=slope_changes.ndim > 2
        )

    def changes(self, with_fixed_slopes: Floats, slope_changes: Floats) -> Floats:
        """In the fit's terms, from the second stage's own changes and the slopes'."""
        return self.beside(with_fixed_slopes + self.effect_of(slope_changes), slope_changes)

    def refit(self, second_stage: Callable[[Floats], Floats], multipliers: Floats) -> Floats:
        slope_changes = self._reweighting_changes(multipliers)
        return self.beside(second_stage(multipliers) + self.effect_of(slope_changes), self.values + slope_changes)

    def linear_forms(self, forms: Sequence[LinearForm]) -> tuple[LinearForm, ...]:
        """With the slopes that are reported, whose linear twin is the within regression."""
        from scipy.linalg import block_diag

        if len(self.order) == len(self.responses):
            return tuple(forms)
        within = self.within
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


def linear_response(forms: Sequence[LinearForm], changes: Floats) -> Floats:
    """The `Respond` of an estimator whose linear forms are its own derivative."""
    by_form = [
        np.repeat((form.weights_on_quantiles().T @ changes)[:, None], len(form.outcome_rounding), axis=1)
        for form in forms
    ]
    return np.concatenate(by_form, axis=1)


def _in_design_order(terms: Sequence[Column], summaries: Summaries) -> list[int]:
    """The constant first, as with own slopes."""
    places = {column: place for place, column in enumerate(summaries.columns)}
    return sorted(range(len(terms)), key=lambda position: places.get(terms[position], -1))


@dataclass(frozen=True)
class FixedSlopesReassignment(Reassignment):
    """Reassigning a group-level variable leaves the slopes as they are, unless one of their terms uses it."""

    second_stage: Reassignment
    variables_by_slope: dict[str, set[str]]

    @classmethod
    def of(cls, second_stage: Reassignment, slopes: CommonSlopes, summaries: Summaries) -> Self:
        variables = {factor.name: factor.columns for factor in summaries.model_inputs.spec.factors}
        by_slope = {
            term.name: {variable for part in term.factors for variable in variables[part.factor]}
            for term in slopes.terms
        }
        return cls(second_stage, by_slope)

    @property
    def groups(self) -> Groups:
        return self.second_stage.groups

    def variables_of(self, term: Column) -> list[str]:
        if term.name in self.variables_by_slope:
            raise NotApplicableError(
                f"{term} is a common slope, which the permutation test does not refit. Use its own standard error, or "
                'small_sample="jackknife".'
            )
        return self.second_stage.variables_of(term)

    def check_units(self, unit: tuple[str, ...], unit_of_group: Ints) -> None:
        self.second_stage.check_units(unit, unit_of_group)

    def other_arms(self, variable: str, terms: Sequence[Column], unit_of_group: Ints) -> dict[str, Bools]:
        return self.second_stage.other_arms(variable, terms, unit_of_group)

    def t_values(self, variable: str, terms: Sequence[Column]) -> TValues:
        if users := [name for name, variables in self.variables_by_slope.items() if variable in variables]:
            raise NotApplicableError(
                f"Reassigning {variable} would change the common slopes, through {listing(users)}, and the permutation "
                'test does not refit them. Leave that term out, or use slopes="own".'
            )
        return self.second_stage.t_values(variable, terms)
