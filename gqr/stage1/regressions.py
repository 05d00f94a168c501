"""The regressions of every group: factorisation, exact and smoothed fits, and Powell's variances.

A fit is a vector of coordinates in the group's orthonormal columns Q, whose weights sum to one. So its first
entry is the mean fitted value, and a column without rank in the group has a zero. Kernels are imported on
first use, since numba is slow to import.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import ConvergenceError
from gqr.formula.columns import Column
from gqr.stage1 import engine, highs
from gqr.stage1.bandwidths import Smoothing, hall_sheather
from gqr.stage1.coefficients import has_rank
from gqr.stage1.kernels.workspace import Batch
from gqr.threads import ThreadOptions

# Where no residual is near the fit in some direction, the density there counts as this share of the group's. The
# variance is then huge, and yet leaves the other directions their digits.
LEAST_DENSITY = 1e-5


class Factorisation(NamedTuple):
    r_factors: Floats  # (groups, p, p)
    least_squares: Floats  # (groups, p) the least-squares fit
    row_statistics: Floats  # (groups, STATISTIC_COUNT) statistics that change if the rows do


def make_batch(row_values: Floats, weights: Floats | None, starts: Ints, varies: Bools) -> Batch:
    """`row_values` holds the outcome and then the columns; `varies` `(groups, columns)` says which of those count."""
    flags = np.zeros((len(varies), len(row_values)), np.uint8)
    flags[:, 1:] = varies
    # A frame may lend read-only memory, for which numba would compile everything a second time.
    weights = np.zeros(1) if weights is None else np.require(weights, np.float64, ["C", "W"])
    # Kernels take each column's rows side by side, and NumPy may stack columns the other way.
    return Batch(np.ascontiguousarray(row_values), weights, starts.astype(np.int64), flags.ravel())


def factorise_groups(batch: Batch, threads: ThreadOptions) -> Factorisation:
    from gqr.stage1.kernels.design import STATISTIC_COUNT, factorise

    group_count = len(batch.starts) - 1
    p = len(batch.values)
    factorisation = Factorisation(
        r_factors=np.empty((group_count, p, p)),
        least_squares=np.zeros((group_count, p)),
        row_statistics=np.empty((group_count, STATISTIC_COUNT)),
    )
    engine.run(factorise, batch, np.arange(group_count), 1, threads.silent(), "", *factorisation)
    return factorisation


@dataclass(frozen=True)
class Regressions:
    """Some groups of a batch, ready to be fitted. Results have one entry for each of those groups."""

    batch: Batch
    groups: Ints  # their positions in the batch
    r_factors: Floats  # of these groups, for the batch's columns
    least_squares: Floats
    quantiles: Floats  # none, for the mean and for thresholds
    threads: ThreadOptions
    describe_group: Callable[[int], str]
    reference_levels: tuple[int, ...] = ()  # by column; of collinear ones, that with more goes without a common slope
    columns: tuple[Column, ...] = ()  # those of the batch, where it holds micro rows
    has_mean_too: bool = False  # the mean is wanted after the quantiles
    thresholds: Floats | None = None  # in the outcome's precision

    def __sizeof__(self) -> int:
        """Dask places and spills its results by their size."""
        return sum(values.nbytes for values in self.batch)

    @property
    def are_of_mean(self) -> bool:
        """Of the outcome's, or of its indicators' at the thresholds."""
        return not len(self.quantiles)

    @property
    def have_slopes(self) -> bool:
        return bool(has_rank(self.r_factors)[:, 1:].any())

    def take(self, positions: Ints) -> Self:
        return replace(
            self,
            groups=self.groups[positions],
            r_factors=self.r_factors[positions],
            least_squares=self.least_squares[positions],
            describe_group=lambda group: self.describe_group(positions[group]),
        )

    def rows(self) -> tuple[Floats, Floats | None, Ints]:
        """Of these groups alone: the outcome and columns `(p, rows)`, any weights, and the starts `(groups + 1,)`."""
        batch = self.batch
        if len(self.groups) == len(batch.starts) - 1:
            return batch.values, self._weights, batch.starts
        is_taken = self._are_own_rows
        weights = None if self._weights is None else self._weights[is_taken]
        return batch.values.compress(is_taken, axis=1), weights, np.append(0, np.cumsum(self.sizes))

    def outcomes(self) -> Floats:
        """Of these groups alone `(rows,)`."""
        outcomes = self.batch.values[0]
        return outcomes if len(self.groups) == len(self.batch.starts) - 1 else outcomes[self._are_own_rows]

    def weights(self) -> Floats | None:
        """Of these groups alone `(rows,)`."""
        if self._weights is None or len(self.groups) == len(self.batch.starts) - 1:
            return self._weights
        return self._weights[self._are_own_rows]

    @property
    def _are_own_rows(self) -> Bools:
        starts = self.batch.starts
        return np.repeat(np.isin(np.arange(len(starts) - 1), self.groups), np.diff(starts))

    def rows_of(self, group: int) -> tuple[Floats, Floats]:
        """One group's outcome and columns `(p, rows)`, and its weights."""
        rows = slice(self.batch.starts[self.groups[group]], self.batch.starts[self.groups[group] + 1])
        values = self.batch.values[:, rows]
        return values, np.ones(values.shape[1]) if self._weights is None else self._weights[rows]

    @property
    def weight_sums(self) -> Floats:
        if self._weights is None:
            return self.sizes.astype(np.float64)
        return np.add.reduceat(self._weights, self.batch.starts[:-1])[self.groups]

    @property
    def _weights(self) -> Floats | None:
        return self.batch.weights if self.batch.weights[0] > 0 else None

    @property
    def sizes(self) -> Ints:
        return np.diff(self.batch.starts)[self.groups]

    @property
    def _fits_shape(self) -> tuple[int, int, int]:
        """Kernels index their output by the batch's groups: `(batch groups, quantiles, p)`."""
        return len(self.batch.starts) - 1, len(self.quantiles), len(self.batch.values)

    def run(self, kernel: Callable[..., None], label: str, *arguments: object) -> None:
        engine.run(kernel, self.batch, self.groups, len(self.quantiles), self.threads, label, *arguments)

    def to_batch(self, values: Floats) -> Floats:
        """A new array with an entry for every group of the batch."""
        in_batch = np.zeros((len(self.batch.starts) - 1, *values.shape[1:]))
        in_batch[self.groups] = values
        return in_batch

    def from_batch(self, in_batch: Floats) -> Floats:
        return in_batch if len(in_batch) == len(self.groups) else in_batch[self.groups]

    def of_means(self) -> Floats:
        """Least squares `(groups, thresholds, p)` of the indicators; without thresholds, of the outcome."""
        if self.thresholds is None:
            return self.least_squares[:, None]
        from gqr.stage1.kernels.shares import fit_shares

        shape = (len(self.batch.starts) - 1, len(self.thresholds), len(self.batch.values))
        limits.check_memory(np.prod(shape, dtype=float), "The first stage's fits", "Ask for fewer thresholds.")
        fits = np.zeros(shape)
        engine.run(fit_shares, self.batch, self.groups, shape[1], self.threads, "first stage", self.thresholds, fits)
        return self.from_batch(fits)

    def exact(self) -> Floats:
        """`(groups, quantiles, p)`"""
        from gqr.stage1.kernels.exact import fit_exact
        from gqr.stage1.kernels.plain import fit_plain

        shape = self._fits_shape
        limits.check_memory(np.prod(shape, dtype=float), "The first stage's fits", "Ask for fewer quantiles.")
        fits = np.zeros(shape)
        self.run(fit_exact if self.batch.varies.any() else fit_plain, "first stage", self.quantiles, fits)
        fits = self.from_batch(fits)
        if np.isnan(fits.sum()):
            ranked = has_rank(self.r_factors)
            for group, position in np.argwhere(np.isnan(fits[:, :, 0])):
                fits[group, position, ranked[group]] = self._fall_back(group, ranked[group], self.quantiles[position])
        return fits

    def _fall_back(self, group: int, ranked: Bools, quantile: float) -> Floats:
        values, weights = self.rows_of(group)
        columns = np.flatnonzero(ranked)
        outcome = values[0]
        r_factor = self.r_factors[group][np.ix_(columns, columns)]
        centred = values[columns[1:]] - r_factor[0, 1:, None]
        design = np.vstack([np.ones(len(outcome)), np.linalg.solve(r_factor[1:, 1:].T, centred)]).T
        fit = highs.solve(outcome, design, weights, r_factor, quantile)
        if fit is None:
            raise ConvergenceError(
                f"No solver found the {quantile:g} quantile of {self.describe_group(group)}. "
                "Look there for extreme values or weights, and for nearly collinear columns."
            )
        return fit

    def smoothed(self, exact: Floats, smoothing: Smoothing) -> tuple[Floats, Floats]:
        """The fits, NaN where Newton's method failed, and their bandwidths `(groups, quantiles)`."""
        from gqr.stage1.kernels.smoothed import fit_smoothed

        slope_counts = has_rank(self.r_factors).sum(axis=1) - 1
        by_group = smoothing.bandwidths(self.sizes, slope_counts)
        bandwidths = self.to_batch(np.outer(by_group, np.ones(len(self.quantiles))))
        fits = self.to_batch(exact)
        in_spreads = smoothing.rule == "auto"
        is_epanechnikov = smoothing.kernel == "epanechnikov"
        self.run(fit_smoothed, "smoothing", self.quantiles, in_spreads, is_epanechnikov, bandwidths, fits)
        return self.from_batch(fits), self.from_batch(bandwidths)

    def variances(self, exact: Floats) -> Floats:
        """Powell's τ(1−τ) J⁻¹ Σw²qq' J⁻¹ `(groups, quantiles, p, p)`; NaN for a fit without residuals."""
        from gqr.stage1.kernels.powell import sandwich

        group_count, quantile_count, p = self._fits_shape
        shape = (group_count, quantile_count, p, p)
        limits.check_memory(np.prod(shape, dtype=float), "The groups' variances", "Ask for fewer quantiles.")
        jacobians = np.zeros(shape)
        score_products = np.zeros((group_count, p, p))
        bandwidths = self.to_batch(hall_sheather(self.sizes, self.quantiles))
        self.run(sandwich, "variances", self.to_batch(exact), bandwidths, jacobians, score_products)
        jacobians = self.from_batch(jacobians)
        score_products = self.from_batch(score_products)

        padding = np.eye(p) * ~has_rank(self.r_factors)[:, None, :]  # Makes columns without rank invertible.
        variances = jacobians  # Each quantile's takes its Jacobian's place, to halve the memory.
        for position, quantile in enumerate(self.quantiles):
            known = np.isfinite(jacobians[:, position, 0, 0])
            density = jacobians[known, position, :1, :1]
            inverse = _inverse(jacobians[known, position] / density + padding[known]) / density
            variances[known, position] = quantile * (1 - quantile) * inverse @ score_products[known] @ inverse
            variances[~known, position] = np.nan
        return variances


def _inverse(matrices: Floats) -> Floats:
    """Of Powell's Jacobians, each over its density, with no eigenvalue under LEAST_DENSITY. They are overwritten."""
    are_doubtful = np.linalg.det(matrices) < np.sqrt(LEAST_DENSITY)  # Eigenvalues are ten times slower to find.
    values, vectors = np.linalg.eigh(matrices[are_doubtful])
    matrices[are_doubtful] = (vectors * np.maximum(values, LEAST_DENSITY)[:, None]) @ vectors.transpose(0, 2, 1)
    return np.linalg.inv(matrices)
