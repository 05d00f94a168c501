"""Smoothed quantile regression across groups, with or without instruments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.formula.columns import Column
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear.iv import TwoStageLeastSquares
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.system import System
from gqr.stage2.quantile import iv, newton, reweighted
from gqr.stage2.quantile.design import QuantileDesign, SparseQuantileDesign, design_of
from gqr.stage2.quantile.errors import SmoothedErrors
from gqr.threads import ONE_THREAD, ThreadOptions

# With this many groups, a cell takes long enough for a thread of its own.
MANY_GROUPS = 10_000


class SmoothedFit(NamedTuple):
    coefficients: Floats  # (quantiles, group quantiles, coefficients) on the design; NaN if not solved
    bandwidths: Floats  # (quantiles, group quantiles); zero for a perfect fit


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
    def _design(self) -> QuantileDesign:
        return design_of(self.system)

    @cached_property
    def _outcomes(self) -> Floats:
        """`(groups, quantiles)`, without the square roots of the weights."""
        return self.system.y / self.system.rows.sqrt_weights[:, None]

    @cached_property
    def _fit(self) -> SmoothedFit:
        return self.fit()

    def fit(self) -> SmoothedFit:
        if self.system.model.endogenous:
            return self._fit_each_cell(self._solve_instrumented)
        if isinstance(self._design, SparseQuantileDesign):
            return self._fit_each_cell(partial(newton.solve, self._design, smoothing=self.smoothing))
        return self._fit_by_kernels()

    def values(self, fit: SmoothedFit) -> Floats:
        """`(terms, cells)`"""
        to_terms = self._design.to_terms
        on_x = fit.coefficients[:, :, -to_terms.shape[1] :]
        return np.einsum("kj,utj->kut", to_terms, on_x).reshape(len(to_terms), -1)

    def refit(self, multipliers: Floats) -> Floats:
        """The estimates with each group's weight multiplied."""
        stage = replace(self, system=self.system.reweighted(multipliers), threads=ONE_THREAD)
        return stage.values(stage.fit())

    @property
    def is_dense(self) -> bool:
        return not isinstance(self._design, SparseQuantileDesign)

    def refit_many(self, multipliers: Floats) -> Floats:
        """`(draws, terms, cells)` for multipliers `(draws, groups)`, from this fit. The design must be dense."""
        design, fit = self._design, self._fit
        weights = multipliers * design.weights
        weights /= weights.sum(axis=1, keepdims=True)

        def moves(cell: int) -> Floats:
            u, t = divmod(cell, len(self.group_quantiles))
            equations = iv.Equations(
                outcome=self._outcomes[:, u] - design.fitted(fit.coefficients[u, t]),
                design=design,
                quantile=self.group_quantiles[t],
                kernel=self.smoothing.kernel,
                bandwidth=fit.bandwidths[u, t],
                is_fixed=True,
            )
            return reweighted.moves(equations, weights) @ design.to_terms.T

        values = np.tile(self.values(fit), (len(weights), 1, 1))
        cells = np.flatnonzero(self._has_error).tolist()
        for cell, own in zip(cells, self.threads.map(moves, cells, "refits"), strict=True):
            values[:, :, cell] += own
        return values

    def linear_form(self) -> LinearForm:
        """That of 2SLS on the same rows, for every cell."""
        return TwoStageLeastSquares().form(self.system).repeated(len(self.group_quantiles))

    def with_columns(self, columns: Mapping[Column, Floats]) -> "SmoothedStage":
        return replace(self, system=self.system.with_columns(columns), threads=ONE_THREAD)

    def values_and_influences(self) -> tuple[Floats, tuple[Floats, ...]]:
        """`(terms, cells)`, and `(clusters, terms, cells)` by clustering: NaN if unsolved, and zero if perfect."""
        values = self.values(self._fit)
        influences = tuple(np.tile(0.0 * values, (clustering.count, 1, 1)) for clustering in self.clusters.clusterings)
        if self._has_error.any():
            for sums, known in zip(influences, self._errors.influences(self.clusters, self.use_theorem), strict=True):
                sums[:, :, self._has_error.ravel()] = known
        return values, influences

    def respond(self, changes: Floats) -> Floats:
        """The first-order change in the estimates `(terms, cells, any)` when the outcomes change by `(groups, any)`."""
        as_if_perfect = self.linear_form().weights_on_quantiles().T @ changes
        responses = np.repeat(as_if_perfect[:, None], self._has_error.size, axis=1)
        if self._has_error.any():
            responses[:, self._has_error.ravel()] = self._errors.respond(changes)
        return responses

    @cached_property
    def _has_error(self) -> Bools:
        """`(quantiles, group quantiles)`: the cells that were solved, and are not perfect fits."""
        fit = self._fit
        return np.isfinite(fit.coefficients[:, :, 0]) & (fit.bandwidths > 0) & ~self._is_perfect[:, None]

    @cached_property
    def _errors(self) -> SmoothedErrors:
        fit, has_error = self._fit, self._has_error
        outcomes, taus = np.nonzero(has_error)
        gaps = self._outcomes.T[outcomes]  # Each cell's lie together.
        for own, b in zip(gaps, fit.coefficients[has_error], strict=True):
            own[:] = self._design.fitted(b) - own
        return SmoothedErrors(
            design=self._design,
            gaps=gaps.T,
            group_quantiles=np.array(self.group_quantiles)[taus],
            bandwidths=fit.bandwidths[has_error],
            is_mean=self.has_mean_too & (outcomes == len(has_error) - 1),
            smoothing=self.smoothing,
            threads=self.threads,
        )

    @cached_property
    def _is_perfect(self) -> Bools:
        return self.system.fits_perfectly()

    def _fit_by_kernels(self) -> SmoothedFit:
        """By the first stage's own kernels, with each outcome as one of their groups.

        `newton.solve` finds the same fit on a dense design, but makes `gqr.chen` take 2.5 to 8 times as long.
        """
        design, outcomes = self._design, self._outcomes
        group_count, outcome_count = outcomes.shape
        row_values = np.tile(design.x.T, outcome_count)
        row_values[0] = outcomes.T.ravel()
        batch = make_batch(
            row_values=np.ascontiguousarray(row_values),
            weights=np.tile(design.weights, outcome_count),
            starts=np.arange(outcome_count + 1) * group_count,
            varies=np.ones((outcome_count, design.x.shape[1] - 1), bool),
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
        coefficients[:, :, 0] /= design.x[0, 0]  # The columns are orthonormal already, but the constant may be -1.
        # Smoothing would move a perfect fit off the groups, by an amount that only the bandwidth decides.
        least_squares = outcomes[:, self._is_perfect].T * design.weights @ design.x
        coefficients[self._is_perfect] = least_squares[:, None]
        return SmoothedFit(coefficients, bandwidths)

    def _fit_each_cell(self, solve: Callable[[Floats, float], iv.Root | None]) -> SmoothedFit:
        """`solve` takes the residuals of 2SLS and a group quantile. That keeps the outcome's level out of the sums."""
        two_stage = self._design.two_stage(self._outcomes)
        residuals = self._outcomes.T - self._design.fitted(two_stage.T).T
        coefficients = np.repeat(two_stage[:, None], len(self.group_quantiles), axis=1)
        bandwidths = np.zeros(coefficients.shape[:2])
        cells = [(u, t) for u, t in np.ndindex(bandwidths.shape) if not self._is_perfect[u]]
        are_long = len(self._outcomes) >= MANY_GROUPS
        roots = self.threads.map(
            lambda cell: solve(residuals[cell[0]], self.group_quantiles[cell[1]]), cells, "step 2", are_long
        )
        for cell, root in zip(cells, roots, strict=True):
            coefficients[cell] += np.nan if root is None else root.b
            bandwidths[cell] = np.nan if root is None else root.bandwidth
        return SmoothedFit(coefficients, bandwidths)

    def _solve_instrumented(self, residuals: Floats, tau: float) -> iv.Root | None:
        design, smoothing = self._design, self.smoothing
        equations = iv.Equations(
            outcome=residuals,
            design=design,
            quantile=tau,
            kernel=smoothing.kernel,
            bandwidth=float(smoothing.rule) if smoothing.is_fixed else smoothing.scale * len(residuals) ** (-1 / 3),
            is_fixed=smoothing.is_fixed,
        )
        start = np.quantile(residuals, tau) * design.constant()
        return iv.solve(equations, start, design.width - len(self.system.model.endogenous))
