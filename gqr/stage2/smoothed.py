"""Smoothed quantile regression across groups, with or without instruments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.formula.columns import Column
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.stage2 import smoothed_iv
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear import TwoStageLeastSquares
from gqr.stage2.linear_form import LinearForm
from gqr.stage2.smoothed_errors import SmoothedErrors
from gqr.stage2.system import System
from gqr.threads import ThreadOptions


class SmoothedFit(NamedTuple):
    coefficients: Floats  # (quantiles, group quantiles, regressors) on the orthonormal x; NaN if not solved
    bandwidths: Floats  # (quantiles, group quantiles); zero for a perfect fit


@dataclass(frozen=True)
class _Unweighted:
    """A system's rows without the square roots of their weights, which a quantile regression takes apart."""

    outcomes: Floats  # (groups, quantiles)
    x: Floats  # (groups, regressors), orthonormal under the weights
    w: Floats  # the 2SLS projection of x on the instruments, also orthonormal
    weights: Floats  # summing to one
    to_terms: Floats  # (reported terms, regressors)


@dataclass(frozen=True)
class SmoothedStage:
    """Its cells run over the system's outcomes, and within each over the group quantiles."""

    system: System
    group_quantiles: tuple[float, ...]
    smoothing: Smoothing
    clusters: Clusters
    use_theorem: bool  # give each cell the covariance of Chen's Theorem 3, not that of the empirical scores
    threads: ThreadOptions
    has_mean_too: bool = False  # the last outcome is a mean that stands beside quantiles

    @cached_property
    def _data(self) -> _Unweighted:
        system = self.system
        sqrt_weights = system.rows.sqrt_weights[:, None]
        norm = np.linalg.norm(sqrt_weights)
        q, r = np.linalg.qr(system.z.q.T @ system.x.q)
        projection = system.z.q @ (q * np.sign(np.diagonal(r)))
        return _Unweighted(
            outcomes=system.y / sqrt_weights,
            x=system.x.q * norm / sqrt_weights,
            w=projection * norm / sqrt_weights,
            weights=(sqrt_weights[:, 0] / norm) ** 2,
            to_terms=system.x.to_terms[system.unreported_count :] * norm,
        )

    def fit(self) -> SmoothedFit:
        return self._fit

    @cached_property
    def _fit(self) -> SmoothedFit:
        return self._fit_instrumented() if self.system.model.endogenous else self._fit_plain()

    def values(self, fit: SmoothedFit) -> Floats:
        """`(terms, cells)`"""
        to_terms = self._data.to_terms
        return np.einsum("kj,utj->kut", to_terms, fit.coefficients).reshape(len(to_terms), -1)

    def refit(self, multipliers: Floats) -> Floats:
        """The estimates with each group's weight multiplied."""
        stage = replace(self, system=self.system.reweighted(multipliers), threads=ThreadOptions(count=1))
        return stage.values(stage.fit())

    def linear_form(self) -> LinearForm:
        """That of 2SLS on the same rows, for every cell."""
        form = TwoStageLeastSquares().form(self.system)
        return replace(form, outcome_rounding=np.repeat(form.outcome_rounding, len(self.group_quantiles)))

    def with_columns(self, columns: Mapping[Column, Floats]) -> "SmoothedStage":
        return replace(self, system=self.system.with_columns(columns), threads=ThreadOptions(count=1))

    def values_and_influences(self) -> tuple[Floats, tuple[Floats, ...]]:
        """`(terms, cells)`, and `(clusters, terms, cells)` for each way: NaN if unsolved, and zero if perfect."""
        values = self.values(self._fit)
        influences = tuple(np.tile(0.0 * values, (way.count, 1, 1)) for way in self.clusters.ways)
        if self._has_error.any():
            for way, known in zip(influences, self._errors().influences(self.clusters, self.use_theorem), strict=True):
                way[:, :, self._has_error.ravel()] = known
        return values, influences

    def respond(self, changes: Floats) -> Floats:
        """The first-order change in the estimates `(terms, cells, any)` when the outcomes change by `(groups, any)`."""
        as_if_perfect = self.linear_form().weights_on_quantiles().T @ changes
        responses = np.repeat(as_if_perfect[:, None], self._has_error.size, axis=1)
        if self._has_error.any():
            responses[:, self._has_error.ravel()] = self._errors().respond(changes)
        return responses

    @cached_property
    def _has_error(self) -> Bools:
        """`(quantiles, group quantiles)`: the cells that were solved, and are not perfect fits."""
        fit = self._fit
        return np.isfinite(fit.coefficients[:, :, 0]) & (fit.bandwidths > 0) & ~self._is_perfect[:, None]

    def _errors(self) -> SmoothedErrors:
        data, fit, has_error = self._data, self._fit, self._has_error
        outcomes, taus = np.nonzero(has_error)
        return SmoothedErrors(
            x=data.x,
            w=data.w,
            weights=data.weights,
            to_terms=data.to_terms,
            gaps=data.x @ fit.coefficients[has_error].T - data.outcomes[:, outcomes],
            group_quantiles=np.array(self.group_quantiles)[taus],
            bandwidths=fit.bandwidths[has_error],
            is_mean=self.has_mean_too & (outcomes == len(has_error) - 1),
            smoothing=self.smoothing,
        )

    @cached_property
    def _is_perfect(self) -> Bools:
        return self.system.fits_perfectly()

    def _fit_plain(self) -> SmoothedFit:
        """By the first stage's own kernels, with each outcome as one of their groups."""
        data = self._data
        group_count, outcome_count = data.outcomes.shape
        row_values = np.tile(data.x.T, outcome_count)
        row_values[0] = data.outcomes.T.ravel()
        batch = make_batch(
            row_values=np.ascontiguousarray(row_values),
            weights=np.tile(data.weights, outcome_count),
            starts=np.arange(outcome_count + 1) * group_count,
            varies=np.ones((outcome_count, data.x.shape[1] - 1), bool),
        )
        factorisation = factorise_groups(batch, self.threads)
        regressions = Regressions(
            batch=batch,
            groups=np.arange(outcome_count),
            r_factors=factorisation.r_factors,
            least_squares=factorisation.least_squares,
            quantiles=np.array(self.group_quantiles),
            threads=self.threads,
            describe_group=lambda _: "the group effects",
        )
        coefficients, bandwidths = regressions.smoothed(regressions.exact(), self.smoothing)
        coefficients[:, :, 0] /= data.x[0, 0]  # The columns are orthonormal already, but the constant may be -1.
        # Smoothing would move a perfect fit off the groups, by an amount that only the bandwidth decides.
        least_squares = data.outcomes[:, self._is_perfect].T * data.weights @ data.x
        coefficients[self._is_perfect] = least_squares[:, None]
        return SmoothedFit(coefficients, bandwidths)

    def _fit_instrumented(self) -> SmoothedFit:
        data, smoothing = self._data, self.smoothing
        bandwidth = float(smoothing.rule) if smoothing.is_fixed else smoothing.scale * len(data.x) ** (-1 / 3)
        weighted = data.w.T * data.weights
        two_stage = np.linalg.solve(weighted @ data.x, weighted @ data.outcomes).T
        coefficients = np.repeat(two_stage[:, None], len(self.group_quantiles), axis=1)
        bandwidths = np.zeros(coefficients.shape[:2])
        for u, outcome in enumerate(data.outcomes.T):
            # Solving for the move from 2SLS keeps the outcome's level out of the arithmetic.
            residuals = outcome - data.x @ two_stage[u]
            if self._is_perfect[u]:
                continue
            for t, tau in enumerate(self.group_quantiles):
                equations = smoothed_iv.Equations(
                    outcome=residuals,
                    x=data.x,
                    w=data.w,
                    weights=data.weights,
                    quantile=tau,
                    kernel=smoothing.kernel,
                    bandwidth=bandwidth,
                    is_fixed=smoothing.is_fixed,
                )
                start = np.zeros(data.x.shape[1])
                start[0] = np.quantile(residuals, tau) / data.x[0, 0]
                root = smoothed_iv.solve(equations, start, self.system.exogenous_count)
                coefficients[u, t] += np.nan if root is None else root.b
                bandwidths[u, t] = np.nan if root is None else root.bandwidth
        return SmoothedFit(coefficients, bandwidths)
