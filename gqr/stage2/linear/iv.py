"""2SLS and two-step GMM through linearmodels, with each cluster's influence at every quantile.

All work in a system's orthonormal columns, since linearmodels inverts cross-products unchecked.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.errors import IdentificationError, OptionError, counted
from gqr.formula.columns import Column
from gqr.stage2.clusters import Clustering, Clusters, Scores, cross_sums, sums_of_blocks
from gqr.stage2.linear.basis import left_inverse
from gqr.stage2.linear.keys import Deviation
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.system import System
from gqr.stage2.rounding import Rounding

# The moments' covariance cannot be inverted if its square root is this badly conditioned.
SINGULAR = 1e-7


class LinearFit(NamedTuple):
    values: Floats  # (terms, quantiles)
    influences: tuple[Floats, ...]  # (clusters, terms, quantiles) for each clustering
    forms: tuple[LinearForm, ...]  # one for all quantiles, or one for each
    j_statistics: Floats | None = None  # (quantiles,) Hansen's, after GMM


def preliminary_instruments(system: System) -> Floats:
    """The combinations of instruments `(instruments, regressors)` that give GMM's preliminary estimate.

    Where ẋ is an instrument, that is the within estimator, then 2SLS for the other coefficients
    (Melly and Pons, Proposition 1). Elsewhere it is 2SLS.
    """
    x, z = system.x, system.z
    projected = z.q.T @ x.q
    is_deviation = np.array([isinstance(key, Deviation) for key in z.keys])
    if not is_deviation.any():
        return projected
    has_deviation = np.array([Deviation(term) in z for term in system.terms])
    other_instruments = np.linalg.qr(z.r[:, ~is_deviation])[0]
    for_other_regressors = other_instruments @ other_instruments.T @ projected @ x.r[:, ~has_deviation]
    return np.linalg.qr(np.hstack([z.r[:, is_deviation], for_other_regressors]))[0]


@dataclass(frozen=True)
class TwoStageLeastSquares:
    """IV with weights on the instruments that do not depend on the outcome."""

    # Take micro slopes from the within rows alone, even where further instruments could change them.
    within_first: bool = False

    def instruments(self, system: System) -> Floats:
        """`(rows, instruments)`, orthonormal: those of which this is plain 2SLS."""
        if self.within_first and len(system.z) > len(system.x):
            return system.z.q @ preliminary_instruments(system)
        return system.z.q

    def coefficients(self, system: System, clusters: Clusters) -> Floats:
        """On the orthonormal regressors `(regressors, quantiles)`."""
        from linearmodels.iv import IV2SLS

        # Projected on orthonormal instruments, the rows shrink to one for each of those, with the same 2SLS.
        z = self.instruments(system)
        return IV2SLS.estimate_parameters(z.T @ system.x.q, system.outcomes.projected_on(z), np.eye(z.shape[1]), 1.0)

    def form(self, system: System) -> LinearForm:
        """Of the reported terms."""
        z = self.instruments(system)
        mixing = (system.x.to_terms[system.unreported_count :] @ left_inverse(z.T @ system.x.q)).T
        return _form(system, z, mixing, system.outcome_rounding)

    def fit(self, system: System, clusters: Clusters) -> LinearFit:
        coefficients = self.coefficients(system, clusters)
        form = self.form(system)

        def scores(clustering: Clustering) -> Iterator[Scores]:
            for rows, residuals in system.outcomes.residuals(system.x.q, coefficients):
                yield Scores(
                    form.basis[rows] @ form.mixing, residuals, clustering.codes[system.rows.group_of_row[rows]]
                )

        influences = tuple(sums_of_blocks(scores(clustering), clustering.count) for clustering in clusters.clusterings)
        return LinearFit(system.x.to_terms @ coefficients, influences, (form,))


@dataclass(frozen=True)
class TwoStepGmm:
    """Weights the moments by the inverse of their uncentred clustered covariance at a preliminary estimate."""

    def _second_step(self, system: System, clusters: Clusters, further: Floats | None = None) -> tuple[Floats, Floats]:
        """The coefficients on the orthonormal regressors, and each quantile's weight matrix."""
        from linearmodels.iv import IVGMM

        preliminary = TwoStageLeastSquares(within_first=True).coefficients(system, clusters)
        moments = _cluster_moments(system, preliminary, clusters)
        if further is not None:
            moments = moments + further.transpose(2, 0, 1)
        # A perfect fit is the same under any weights, and its moments are only rounding.
        is_perfect = system.fits_perfectly()
        weight_matrices = np.tile(np.eye(len(system.z)), (len(is_perfect), 1, 1))
        if not is_perfect.all():
            weight_matrices[~is_perfect] = _weight_matrices(moments[~is_perfect])
        by_quantile = [
            IVGMM.estimate_parameters(system.x.q, outcome[:, None], system.z.q, weight_matrix)
            for outcome, weight_matrix in zip(system.y.T, weight_matrices, strict=True)
        ]
        return np.hstack(by_quantile), weight_matrices

    def coefficients(self, system: System, clusters: Clusters) -> Floats:
        return self._second_step(system, clusters)[0]

    def fit(self, system: System, clusters: Clusters, further: Floats | None = None) -> LinearFit:
        """`further` `(clusters, instruments, quantiles)` is an error in the moments that the weights allow for too."""
        coefficients, weight_matrices = self._second_step(system, clusters, further)
        moments = _cluster_moments(system, coefficients, clusters)
        jacobian = system.z.q.T @ system.x.q
        weighted = jacobian.T @ weight_matrices
        sensitivities = system.x.to_terms @ np.linalg.solve(weighted @ jacobian, weighted)
        influences = np.ascontiguousarray((moments @ sensitivities.transpose(0, 2, 1)).transpose(1, 2, 0))
        total = moments.sum(axis=1)
        j_statistics = np.einsum("tl,tlm,tm->t", total, weight_matrices, total)
        j_statistics[system.fits_perfectly()] = np.nan
        forms = tuple(
            _form(system, system.z.q, sensitivity.T, system.outcome_rounding[[quantile]])
            for quantile, sensitivity in enumerate(sensitivities)
        )
        return LinearFit(system.x.to_terms @ coefficients, (influences,), forms, j_statistics)


LinearMethod = TwoStageLeastSquares | TwoStepGmm


def gmm_or_2sls(gmm: bool, system: System, clusters: Clusters) -> LinearMethod:
    """GMM if it is asked for and there are surplus instruments to weight."""
    if gmm and clusters.is_two_way:
        raise OptionError("GMM's weight matrix needs one-way clustering. Pass one cluster column, or gmm=False.")
    return TwoStepGmm() if gmm and len(system.z) > len(system.x) else TwoStageLeastSquares()


def _form(system: System, basis: Floats, mixing: Floats, outcome_rounding: Rounding) -> LinearForm:
    return LinearForm(
        basis=basis,
        mixing=mixing,
        group_of_row=system.rows.group_of_row,
        sqrt_weights=system.rows.sqrt_weights,
        outcome_rounding=outcome_rounding,
    )


def _cluster_moments(system: System, coefficients: Floats, clusters: Clusters) -> Floats:
    """Z'(y − Xb) `(quantiles, clusters, instruments)`."""
    residuals = system.y - system.x.q @ coefficients
    return cross_sums(system.z.q, residuals, clusters.codes[system.rows.group_of_row]).transpose(2, 0, 1)


def _weight_matrices(moments: Floats) -> Floats:
    _, cluster_count, moment_count = moments.shape
    remedy = "Use 2SLS (gmm=False), fewer instruments or regressors, or absorb dummies with fe()."
    if cluster_count <= moment_count:
        raise IdentificationError(
            f"GMM needs more clusters than moments, but there are {counted(cluster_count, 'cluster')} and "
            f"{counted(moment_count, 'moment')}. {remedy}"
        )
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(moments, mode="r"))
    rank = int((singular_values > SINGULAR * singular_values[:, :1]).sum(axis=1).min())
    if rank < moment_count:
        raise IdentificationError(
            f"GMM cannot weight its {counted(moment_count, 'moment')}: across the {counted(cluster_count, 'cluster')} "
            f"only {rank} vary independently, as when a dummy marks one cluster. {remedy}"
        )
    inverse_root = directions / singular_values[:, :, None]
    return inverse_root.transpose(0, 2, 1) @ inverse_root


@dataclass(frozen=True)
class LinearStage:
    """A second stage that solves linear moment conditions. Anderson-Rubin, J and the wild bootstrap need one."""

    systems: tuple[System, ...]  # one for all quantiles, or one for each
    method: LinearMethod
    clusters: Clusters
    has_estimated_weights: bool = False  # the systems weight groups by the estimated variances of their fits

    @property
    def system(self) -> System:
        """The first. All have the same columns."""
        return self.systems[0]

    def by_quantile(self) -> Iterator[tuple[System, Floats]]:
        """Each quantile's system and outcome."""
        return ((system, outcome) for system in self.systems for outcome in system.y.T)

    def fit(self) -> LinearFit:
        fits = [self.method.fit(system, self.clusters) for system in self.systems]
        if len(fits) == 1:
            return fits[0]
        by_clustering = zip(*(fit.influences for fit in fits), strict=True)
        return LinearFit(
            values=np.hstack([fit.values for fit in fits]),
            influences=tuple(np.concatenate(clustering, axis=2) for clustering in by_clustering),
            forms=tuple(form for fit in fits for form in fit.forms),
        )

    def values_and_influences(self) -> tuple[Floats, tuple[Floats, ...]]:
        fit = self.fit()
        return fit.values, fit.influences

    def with_columns(self, columns: Mapping[Column, Floats]) -> "LinearStage":
        return replace(self, systems=tuple(system.with_columns(columns) for system in self.systems))

    def refit(self, multipliers: Floats) -> Floats:
        """The estimates with each group's weight multiplied."""
        clusters = self.clusters.take(multipliers > 0)
        systems = [system.reweighted(multipliers) for system in self.systems]
        return np.hstack([system.x.to_terms @ self.method.coefficients(system, clusters) for system in systems])
