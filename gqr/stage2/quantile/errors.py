"""The influences of a smoothed quantile regression across groups: J⁻¹ w (τ − K((x'b − α̂)/h)).

The paper takes both the Jacobian J and the scores' covariance at the estimate's own bandwidth h. So few groups
lie within h of the fit that errors then vary by a third from one sample to the next, and the largest t-value
finds the cell whose error came out smallest. Under `bandwidth="auto"` both come from a wider window, Powell's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.bandwidths import Smoothing, hall_sheather
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear.basis import correlation_root
from gqr.stage2.quantile.design import QuantileDesign
from gqr.stage2.quantile.iv import smooth
from gqr.stage2.rounding import DOUBLE_ROUNDING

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

    def influences(self, clusters: Clusters, use_theorem: bool) -> tuple[Floats, ...]:
        """`(clusters, terms, cells)` for each clustering.

        `use_theorem` takes each cell's covariance from Theorem 3, in which the scores' variance does not depend on w.
        """
        is_auto = self.smoothing.rule == "auto"
        weights = np.stack([self.design.influence_weights(cell) for cell in self._densities().T], axis=2)
        empirical = clusters.sums(weights * self._scores[:, None])
        if not (is_auto or use_theorem):
            return empirical

        if use_theorem:
            taus = self.group_quantiles
            # The theorem's τ(1−τ) ignores the smoothing, and is larger than the scores' variance by about a fifth.
            score_variances = self.design.weights @ self._scores**2 if is_auto else taus * (1 - taus)
            covariances = [_cross_products(weights) * score_variances[:, None, None]]
        else:
            covariances = [_cross_products(clustering) for clustering in empirical]
        # These give the correlations across cells. A cell's own covariance does not depend on the other cells.
        across_cells = clusters.sums(weights * self._scores_across_cells()[:, None]) if is_auto else empirical
        return tuple(
            np.stack(
                [_with_covariance(clustering[:, :, cell], covariance) for cell, covariance in enumerate(by_cell)],
                axis=2,
            )
            for clustering, by_cell in zip(across_cells, covariances, strict=True)
        )

    def respond(self, changes: Floats) -> Floats:
        """The first-order change in the estimates `(terms, cells, any)` when the effects change by `(groups, any)`."""
        return np.stack(
            [(self.design.influence_weights(cell).T * cell) @ changes for cell in self._densities().T], axis=1
        )

    def _densities(self) -> Floats:
        """`(groups, cells)`: each group's weight in the Jacobian."""
        return self._wide_densities() if self.smoothing.rule == "auto" else self._kernel_densities()

    @cached_property
    def _scores(self) -> Floats:
        return self.group_quantiles - self._shares_below(self.gaps)

    def _shares_below(self, gaps: Floats) -> Floats:
        return smooth(gaps / self.bandwidths, self.smoothing.kernel)[0]

    def _kernel_densities(self) -> Floats:
        return smooth(self.gaps / self.bandwidths, self.smoothing.kernel)[1] / self.bandwidths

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

    def _wide_densities(self) -> Floats:
        """So wide a kernel flattens the density. That is undone by the amount that it would be for a normal one."""
        from scipy.special import ndtri

        widths = self._powell_widths
        bandwidths = widths * self._spreads
        variance_ratio = 1 + widths**2
        flattening = np.exp(ndtri(self.group_quantiles) ** 2 / 2 * (1 - 1 / variance_ratio)) / np.sqrt(variance_ratio)
        densities = smooth(self.gaps / bandwidths, "gaussian")[1] / (bandwidths * flattening)
        # A group with high leverage pulls the fit towards itself, so its nearness is no sign of a high density.
        leverages = self.design.leverages()
        return densities - leverages[:, None] * np.maximum(densities - self.design.weights @ densities, 0.0)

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
        covariance = np.zeros((len(window), len(window)))
        for shift in SHIFTS:
            shifted = _centred(self._shares_below(self.gaps - shift * window))
            covariance += np.exp(-(shift**2) / 2) * shifted.T @ shifted
        scales = np.linalg.norm(self._scores, axis=0) / np.sqrt(np.diagonal(covariance))

        wider = np.hypot(self.bandwidths, DIFFERENCE_WINDOW * window)
        smoother = _centred(smooth(-self.gaps / wider, "gaussian")[0])
        same_tau: Ints = np.equal.outer(self.group_quantiles, self.group_quantiles)
        mean_over_quantiles = same_tau / same_tau.sum(axis=0)
        start = smoother + (self._scores - smoother) @ mean_over_quantiles
        return _with_covariance(start, covariance * np.outer(scales, scales))


def _centred(columns: Floats) -> Floats:
    return columns - columns.mean(axis=0)


def _cross_products(influences: Floats) -> Floats:
    """From `(rows, terms, cells)` to `(cells, terms, terms)`."""
    return influences.transpose(2, 1, 0) @ influences.transpose(2, 0, 1)


def _with_covariance(columns: Floats, covariance: Floats) -> Floats:
    """The nearest columns whose cross-product is `covariance`. Staying near keeps their correlation with others."""
    norms = np.sqrt(np.diagonal(covariance))
    scales = np.where(norms > 0, norms, 1.0)
    root = correlation_root(covariance, scales)
    left, _, right = np.linalg.svd(columns / scales @ root, full_matrices=False)
    return left @ right @ root * norms
