"""The regressions of every group: factorisation, exact and smoothed fits, and Powell's variances.

Fits are coordinates in each group's orthonormal columns Q, whose weights sum to one. So the first is
the mean fitted value, and a column without rank in a group has a zero. Kernels are imported on
first use, since numba is slow to import.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import ConvergenceError
from gqr.stage1 import engine, fallback
from gqr.stage1.bandwidths import Smoothing, hall_sheather
from gqr.stage1.effects import has_rank
from gqr.stage1.engine import ThreadOptions
from gqr.stage1.kernels.workspace import Batch


class Factors(NamedTuple):
    triangles: Floats  # (groups, columns, columns)
    projections: Floats  # (groups, columns) the least-squares fit
    marks: Floats  # (groups, FINGERPRINT_LENGTH) statistics that change if the rows do


def make_batch(lines: Floats, weights: Floats | None, starts: Ints, varies: Bools) -> Batch:
    """`lines` holds the outcome and the columns, and `varies` `(groups, columns)` which of them count."""
    flags = np.zeros((len(varies), len(lines)), np.uint8)
    flags[:, 1:] = varies
    # A frame may lend read-only memory, for which numba would compile everything a second time.
    weights = np.zeros(1) if weights is None else np.require(weights, np.float64, ["C", "W"])
    return Batch(lines, weights, starts.astype(np.int64), flags.ravel())


def factorise_groups(batch: Batch, pace: ThreadOptions) -> Factors:
    from gqr.stage1.kernels.design import FINGERPRINT_LENGTH, factorise

    count, columns = len(batch.starts) - 1, len(batch.values)
    factors = Factors(
        np.empty((count, columns, columns)), np.zeros((count, columns)), np.empty((count, FINGERPRINT_LENGTH))
    )
    engine.run(factorise, batch, np.arange(count), 1, ThreadOptions(pace.threads), "", *factors)
    return factors


@dataclass(frozen=True)
class Regressions:
    """Some groups of a batch, ready to be fitted. Results have one entry for each of them."""

    batch: Batch
    groups: Ints
    triangles: Floats  # of these groups, for the batch's columns
    quantiles: Floats
    pace: ThreadOptions
    describe: Callable[[int], str]

    @property
    def _sizes(self) -> Ints:
        return np.diff(self.batch.starts)[self.groups]

    @property
    def _ranked(self) -> Bools:
        return has_rank(self.triangles)

    def _run(self, kernel: Callable[..., None], label: str, *arguments: object) -> None:
        engine.run(kernel, self.batch, self.groups, len(self.quantiles), self.pace, label, *arguments)

    def _for_batch(self, values: Floats) -> Floats:
        """A new array with an entry for every group of the batch, as kernels index them."""
        whole = np.zeros((len(self.batch.starts) - 1, *values.shape[1:]))
        whole[self.groups] = values
        return whole

    def _own(self, whole: Floats) -> Floats:
        return whole if len(whole) == len(self.groups) else whole[self.groups]

    def exact(self) -> Floats:
        """`(groups, quantiles, columns)`"""
        from gqr.stage1.kernels.exact import fit_exact

        shape = (len(self.batch.starts) - 1, len(self.quantiles), len(self.batch.values))
        limits.check_memory(np.prod(shape, dtype=float), "The first stage's fits", "Ask for fewer quantiles.")
        fits = np.zeros(shape)
        self._run(fit_exact, "first stage", self.quantiles, fits)
        fits = self._own(fits)
        if np.isnan(fits.sum()):
            for group, t in np.argwhere(np.isnan(fits[:, :, 0])):
                fits[group, t, self._ranked[group]] = self._fall_back(group, self.quantiles[t])
        return fits

    def _fall_back(self, group: int, quantile: float) -> Floats:
        batch, kept = self.batch, np.flatnonzero(self._ranked[group])
        rows = slice(*batch.starts[self.groups[group] : self.groups[group] + 2])
        outcome, triangle = batch.values[0, rows], self.triangles[group][np.ix_(kept, kept)]
        centred = batch.values[kept[1:], rows] - triangle[0, 1:, None]
        design = np.vstack([np.ones(len(outcome)), np.linalg.solve(triangle[1:, 1:].T, centred)]).T
        weights = batch.weights[rows] if batch.weights[0] > 0 else np.ones(len(outcome))
        fit = fallback.solve(outcome, design, weights, triangle, quantile)
        if fit is None:
            raise ConvergenceError(
                f"No solver found the {quantile:g} quantile of {self.describe(group)}. "
                "Look there for extreme values or weights, and for nearly collinear columns."
            )
        return fit

    def smoothed(self, exact: Floats, smoothing: Smoothing) -> tuple[Floats, Floats]:
        """The fits, NaN where Newton's method failed, and their bandwidths `(groups, quantiles)`."""
        from gqr.stage1.kernels.smoothed import fit_smoothed

        widths = smoothing.widths(self._sizes, self._ranked.sum(axis=1) - 1)
        widths, fits = self._for_batch(np.outer(widths, np.ones(len(self.quantiles)))), self._for_batch(exact)
        relative, bounded = smoothing.rule == "auto", smoothing.kernel != "gaussian"
        self._run(fit_smoothed, "smoothing", self.quantiles, relative, bounded, widths, fits)
        return self._own(fits), self._own(widths)

    def variances(self, exact: Floats) -> Floats:
        """Powell's τ(1−τ) J⁻¹ Σw²qq' J⁻¹ `(groups, quantiles, columns, columns)`; NaN without residuals."""
        from gqr.stage1.kernels.powell import sandwich

        count, columns = len(self.batch.starts) - 1, len(self.batch.values)
        shape = (count, len(self.quantiles), columns, columns)
        limits.check_memory(np.prod(shape, dtype=float), "The groups' variances", "Ask for fewer quantiles.")
        breads, meats = np.zeros(shape), np.zeros((count, columns, columns))
        widths = self._for_batch(hall_sheather(self._sizes, self.quantiles))
        self._run(sandwich, "variances", self._for_batch(exact), widths, breads, meats)
        breads, meats = self._own(breads), self._own(meats)
        unranked = np.eye(columns) * ~self._ranked[:, None, :]
        for t, quantile in enumerate(self.quantiles):
            known = np.isfinite(breads[:, t, 0, 0])
            level = breads[known, t, :1, :1]
            inverse = _inverse(breads[known, t] / level + unranked[known]) / level
            breads[known, t] = quantile * (1 - quantile) * inverse @ meats[known] @ inverse
            breads[~known, t] = np.nan
        return breads


def _inverse(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # Ten times slower, and needed only if no residual is near some fit.
        return np.linalg.pinv(matrices, hermitian=True)
