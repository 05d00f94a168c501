"""Smoothed quantile regression across groups, with or without instruments, and its influences."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.stage2 import smoothed_iv
from gqr.stage2.basis import correlation_root
from gqr.stage2.system import System
from gqr.threads import ThreadOptions

# Residuals this small beside the outcome are rounding: the fit is perfect, and has no sampling error.
PERFECT = 1e-12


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
    threads: ThreadOptions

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
        return self._fit_instrumented() if self.system.model.endogenous else self._fit_plain()

    def values(self, fit: SmoothedFit) -> Floats:
        """`(terms, cells)`"""
        to_terms = self._data.to_terms
        return np.einsum("kj,utj->kut", to_terms, fit.coefficients).reshape(len(to_terms), -1)

    def refit(self, multipliers: Floats) -> Floats:
        """The estimates with each group's weight multiplied."""
        stage = replace(self, system=self.system.reweighted(multipliers))
        return stage.values(stage.fit())

    def influences(self, fit: SmoothedFit, *, match_theorem: bool) -> Floats:
        """Each group's `(groups, terms, cells)`. `match_theorem` gives each cell the covariance of Chen's Theorem 3."""
        data = self._data
        influences = np.zeros((len(data.x), len(data.to_terms), *fit.bandwidths.shape))
        is_solved = np.isfinite(fit.coefficients[:, :, 0])
        influences[:, :, ~is_solved] = np.nan
        for u, t in np.argwhere(is_solved & (fit.bandwidths > 0)):
            tau = self.group_quantiles[t]
            bandwidth = fit.bandwidths[u, t]
            distances = (data.x @ fit.coefficients[u, t] - data.outcomes[:, u]) / bandwidth
            shares_below, densities = smoothed_iv.smooth(distances, self.smoothing.kernel)
            jacobian = (data.w.T * (data.weights * densities / bandwidth)) @ data.x
            influence_weights = data.weights[:, None] * data.w @ (data.to_terms @ np.linalg.pinv(jacobian)).T
            cell = influence_weights * (tau - shares_below)[:, None]
            if match_theorem:
                cell = _with_covariance(cell, tau * (1 - tau) * influence_weights.T @ influence_weights)
            influences[:, :, u, t] = cell
        return influences.reshape(*influences.shape[:2], -1)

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
        regressions = Regressions(
            batch=batch,
            groups=np.arange(outcome_count),
            r_factors=factorise_groups(batch, self.threads).r_factors,
            quantiles=np.array(self.group_quantiles),
            threads=self.threads,
            describe_group=lambda _: "the group effects",
        )
        coefficients, bandwidths = regressions.smoothed(regressions.exact(), self.smoothing)
        coefficients[:, :, 0] /= data.x[0, 0]  # The columns are orthonormal already, but the constant may be -1.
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
            if np.abs(residuals).max() <= PERFECT * np.abs(outcome).max():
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


def _with_covariance(influences: Floats, covariance: Floats) -> Floats:
    """The nearest influences `(groups, terms)` whose cross-product is `covariance`.

    Staying near the empirical influences keeps their correlation across cells. Theorem 3's own correlation
    across group quantiles ignores the smoothing, and with it tests of a constant effect reject 1% of the time.
    """
    errors = np.sqrt(np.diagonal(covariance))
    scales = np.where(errors > 0, errors, 1.0)
    root = correlation_root(covariance, scales)
    left, _, right = np.linalg.svd(influences / scales @ root, full_matrices=False)
    return left @ right @ root * errors
