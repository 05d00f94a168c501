"""The influences of a smoothed quantile regression across groups: J⁻¹ w (τ − K((x'b − α̂)/h)).

The paper takes both the Jacobian J and the scores' covariance at the estimate's own bandwidth h. So few groups
lie within h of the fit that errors then vary by a third from one sample to the next, and the largest t-value
finds the cell whose error came out smallest. Under `bandwidth="auto"` both come from a wider window, Powell's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.bandwidths import Smoothing, hall_sheather
from gqr.stage2.clusters import Clusters, score_sums
from gqr.stage2.linear.basis import correlation_root
from gqr.stage2.quantile.design import QuantileDesign
from gqr.stage2.quantile.smoothing_kernels import density, smooth_step
from gqr.stage2.rounding import DOUBLE_ROUNDING
from gqr.threads import ThreadOptions

Result = TypeVar("Result")

# The interquartile range of a standard normal variable, as Powell's rule rounds it.
NORMAL_IQR = 1.34
# The extra smoothing of differences between quantiles, in units of Powell's bandwidth. It was chosen in simulations:
# with less they rest on a handful of groups, and with more their tests are needlessly conservative.
DIFFERENCE_WINDOW = 0.45
# The scores' correlation is averaged over the fit moved by these multiples of that bandwidth, under normal weights.
SHIFTS = np.linspace(-1.6, 1.6, 9)
# A combination of the cells' scores that is this much smaller than the largest is rounding.
COLLINEAR = 1e-6


@dataclass(frozen=True, kw_only=True)
class SmoothedErrors:
    """For the cells that were solved, and are not perfect fits."""

    design: QuantileDesign
    gaps: Floats  # (groups, cells) x'b − α̂
    group_quantiles: Floats  # (cells,)
    bandwidths: Floats  # (cells,) those of the estimates
    is_mean: Bools  # (cells,) the outcome is a mean that stands beside quantiles
    smoothing: Smoothing
    threads: ThreadOptions

    def influences(self, clusters: Clusters, use_theorem: bool) -> tuple[Floats, ...]:
        """`(clusters, terms, cells)` for each clustering.

        `use_theorem` takes each cell's covariance from Theorem 3, in which the scores' variance does not depend on w.
        """
        is_auto = self.smoothing.rule == "auto"
        # These give the correlations across cells. A cell's own covariance does not depend on the other cells.
        scores = (self._scores, self._scores_across_cells()) if is_auto else (self._scores,)

        def of_cell(cell: int) -> list[Floats]:
            weights = self.design.influence_weights(loadings[cell])
            own_scores = np.column_stack([kind[:, cell] for kind in scores])
            by_clustering = [score_sums(weights, own_scores, way.codes) for way in clusters.clusterings]
            if use_theorem:
                tau = self.group_quantiles[cell]
                # The theorem's τ(1−τ) ignores the smoothing, and is larger than the scores' variance by about a fifth.
                score_variance = self.design.weights @ own_scores[:, 0] ** 2 if is_auto else tau * (1 - tau)
                covariance = weights.T @ weights * score_variance
                return [_with_covariance(sums[:, :, -1], covariance) for sums in by_clustering]
            if is_auto:
                return [_with_covariance(sums[:, :, 1], sums[:, :, 0].T @ sums[:, :, 0]) for sums in by_clustering]
            return [sums[:, :, 0] for sums in by_clustering]

        loadings = self._loadings
        return tuple(np.stack(by_cell, axis=2) for by_cell in zip(*self._by_cell(of_cell), strict=True))

    def respond(self, changes: Floats) -> Floats:
        """The first-order change in the estimates `(terms, cells, any)` when the effects change by `(groups, any)`."""

        def of_cell(cell: int) -> Floats:
            weights = self.design.influence_weights(self._loadings[cell])
            weights *= self._densities[cell][:, None]
            return weights.T @ changes

        return np.stack(self._by_cell(of_cell), axis=1)

    def _by_cell(self, function: Callable[[int], Result]) -> list[Result]:
        return self.threads.silent().map(function, range(len(self.bandwidths)), "errors")

    @cached_property
    def _loadings(self) -> list[Floats]:
        densities = self._densities
        return self._by_cell(lambda cell: self.design.loadings(densities[cell]))

    @cached_property
    def _densities(self) -> list[Floats]:
        """For each cell `(groups,)`: each group's weight in the Jacobian."""
        if self.smoothing.rule == "auto":
            return self._wide_densities()
        return [
            density(gaps / h, self.smoothing.kernel) / h for gaps, h in zip(self.gaps.T, self.bandwidths, strict=True)
        ]

    @cached_property
    def _scores(self) -> Floats:
        return self.group_quantiles - self._shares_below(np.zeros(len(self.bandwidths)))

    def _shares_below(self, shifts: Floats) -> Floats:
        """`(groups, cells)`, with each cell's fit lowered by its shift."""
        return _steps(self.gaps, shifts, self.bandwidths, self.smoothing.kernel)

    @cached_property
    def _powell_widths(self) -> Floats:
        """`(cells,)`: Powell's bandwidth from Hall and Sheather's h, in units of the residuals' spread."""
        effective_size = 1 / (self.design.weights**2).sum()
        return hall_sheather(np.array([effective_size]), self.group_quantiles)[0]

    @cached_property
    def _spreads(self) -> Floats:
        """`(cells,)`: min(sd, IQR/1.34) of the residuals, or the sd where most are equal."""
        deviations = self.gaps.std(axis=0, ddof=1)
        lower, upper = np.quantile(self.gaps, [0.25, 0.75], axis=0)
        from_range = np.minimum(deviations, (upper - lower) / NORMAL_IQR)
        return np.where(from_range > DOUBLE_ROUNDING * deviations, from_range, deviations)

    def _wide_densities(self) -> list[Floats]:
        """So wide a kernel flattens the density. That is undone by the amount that it would be for a normal one."""
        from scipy.special import ndtri

        widths = self._powell_widths
        bandwidths = widths * self._spreads
        variance_ratio = 1 + widths**2
        flattening = np.exp(ndtri(self.group_quantiles) ** 2 / 2 * (1 - 1 / variance_ratio)) / np.sqrt(variance_ratio)
        leverages = self.design.leverages()

        def of_cell(cell: int) -> Floats:
            densities = density(self.gaps[:, cell] / bandwidths[cell], "gaussian") / (bandwidths * flattening)[cell]
            # A group with high leverage pulls the fit towards itself, so its nearness is no sign of a high density.
            return densities - leverages * np.maximum(densities - self.design.weights @ densities, 0.0)

        return [of_cell(cell) for cell in range(len(bandwidths))]

    def _scores_across_cells(self) -> Floats:
        """`(groups, cells)`: steadier scores, of which the quantiles' are the same with a mean beside them or none."""
        scores = self._steadier_scores()
        is_quantile = ~self.is_mean
        if is_quantile.all() or self.is_mean.all():
            return scores
        alone = self._of_cells(is_quantile)._steadier_scores()
        # The mean's scores move with the quantiles', and so keep their covariance with them.
        slopes = np.linalg.lstsq(scores[:, is_quantile], scores[:, self.is_mean], rcond=COLLINEAR)[0]
        scores[:, self.is_mean] += (alone - scores[:, is_quantile]) @ slopes
        scores[:, is_quantile] = alone
        return scores

    def _of_cells(self, kept: Bools) -> "SmoothedErrors":
        return replace(
            self,
            gaps=self.gaps[:, kept],
            group_quantiles=self.group_quantiles[kept],
            bandwidths=self.bandwidths[kept],
            is_mean=self.is_mean[kept],
        )

    def _steadier_scores(self) -> Floats:
        """Scores `(groups, cells)` near the empirical ones, whose differences rest on all groups in Powell's window.

        A group's scores at two quantiles differ only if it lies within h of the fit. With the empirical scores, a
        5% test that the effect is the same at all quantiles can then reject 30% of the time.
        """
        window = self._powell_widths * self._spreads

        def weighted_covariance(shift: float) -> Floats:
            shifted = _centred(self._shares_below(shift * window))
            return np.exp(-(shift**2) / 2) * (shifted.T @ shifted)

        covariance = np.sum(self.threads.silent().map(weighted_covariance, SHIFTS.tolist(), "errors"), axis=0)
        scales = np.linalg.norm(self._scores, axis=0) / np.sqrt(np.diagonal(covariance))

        wider = np.hypot(self.bandwidths, DIFFERENCE_WINDOW * window)
        smoother = _centred(_steps(self.gaps, np.zeros(len(wider)), -wider, "gaussian"))
        same_tau: Ints = np.equal.outer(self.group_quantiles, self.group_quantiles)
        mean_over_quantiles = same_tau / same_tau.sum(axis=0)
        start = smoother + (self._scores - smoother) @ mean_over_quantiles
        return _with_covariance(start, covariance * np.outer(scales, scales))


def _steps(gaps: Floats, shifts: Floats, bandwidths: Floats, kernel: str) -> Floats:
    """K((gaps − shift)/bandwidth) `(groups, cells)`. One cell at a time stays in the cache."""
    steps = np.empty(gaps.shape, order="F")
    for cell, (shift, bandwidth) in enumerate(zip(shifts, bandwidths, strict=True)):
        steps[:, cell] = smooth_step((gaps[:, cell] - shift) / bandwidth, kernel)
    return steps


def _centred(columns: Floats) -> Floats:
    """In place."""
    columns -= columns.mean(axis=0)
    return columns


def _with_covariance(columns: Floats, covariance: Floats) -> Floats:
    """The nearest columns whose cross-product is `covariance`. Staying near keeps their correlation with others."""
    norms = np.sqrt(np.diagonal(covariance))
    scales = np.where(norms > 0, norms, 1.0)
    root = correlation_root(covariance, scales)
    left, _, right = np.linalg.svd(columns / scales @ root, full_matrices=False)
    return left @ right @ root * norms
