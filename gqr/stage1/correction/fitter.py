"""A first stage with each group's small-sample bias taken out."""

from dataclasses import dataclass, field

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.correction.own_slopes import own_slopes_bias
from gqr.stage1.correction.plain_quantiles import corrections
from gqr.stage1.correction.pool import Extremes, Pool, PooledSlopes, heaped_bounds
from gqr.stage1.correction.rule import MOST_ROWS
from gqr.stage1.correction.spread import SpreadMoments
from gqr.stage1.fitters import FirstStageFitter, Fits, Fitter
from gqr.stage1.regressions import Regressions

# Values that differ by this share of the numbers that they are made from are equal but for rounding.
SAME_VALUE = 1e-12


@dataclass(frozen=True)
class BiasCorrected(FirstStageFitter):
    plain: FirstStageFitter
    # Where the regressions are one partition's, what all partitions share. It does not make this another fitter.
    pool: Pool | None = field(default=None, compare=False)

    corrects_bias = True

    @property
    def needs(self) -> tuple[Fitter, ...]:
        return (self.plain,)

    @property
    def at_mean(self) -> Fitter:
        return self.plain

    @property
    def uncorrected(self) -> FirstStageFitter:
        return self.plain

    @property
    def shares_slopes(self) -> bool:
        return self.plain.shares_slopes

    @property
    def description(self) -> str:
        return ", ".join(filter(None, [self.plain.description, "bias-corrected"]))

    def bases(self, r_factors: Floats) -> Floats:
        return self.plain.bases(r_factors)

    def ranks(self, r_factors: Floats) -> Ints:
        return self.plain.ranks(r_factors)

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        fits = earlier[self.plain]
        if (
            regressions.are_of_mean
        ):  # It has no bias. Its fit keeps this fitter for `population`, which needs quantiles.
            return {self: fits}
        bounds = heaped_bounds([Extremes.of(regressions)]) if self.pool is None else self.pool.bounds
        is_exempt = _lie_on(bounds, fits, regressions)
        have_slopes = regressions.have_slopes if self.pool is None else self.pool.slopes is not None
        if have_slopes and not self.shares_slopes:
            return self._with_own_slopes(regressions, fits, is_exempt)
        corrected = fits.copy()
        corrected[:, :, 0] += np.where(is_exempt, 0.0, self._plain_corrections(regressions, fits))
        return {BiasCorrected(self.plain): corrected}

    def _plain_corrections(self, regressions: Regressions, fits: Floats) -> Floats:
        """`(groups, quantiles)`, where each group fits a plain quantile: of the outcome, less any common slopes."""
        values, weights, starts = regressions.rows()
        quantiles = regressions.quantiles
        if not self.shares_slopes:
            return corrections(values[0], weights, starts, quantiles)
        outcome, columns = values[0], values[1:]
        column_sizes = np.maximum(columns.max(axis=1), -columns.min(axis=1))

        def at_position(position: int) -> Floats:
            slopes = fits[0, position, 1:]
            tie = SAME_VALUE * float(np.abs(slopes) @ column_sizes)
            return corrections(outcome - slopes @ columns, weights, starts, quantiles[[position]], tie)

        return np.hstack(regressions.threads.map(at_position, range(len(quantiles)), "bias correction"))

    def _with_own_slopes(self, regressions: Regressions, fits: Floats, is_exempt: Bools) -> Fits:
        positions = np.flatnonzero(regressions.sizes <= MOST_ROWS)
        small = regressions.take(positions)
        moments, outcomes = SpreadMoments.of(small)
        pooled = PooledSlopes.of(moments) if self.pool is None else self.pool.slopes_of(regressions.columns)
        bias = own_slopes_bias(small, fits[positions], is_exempt[positions], moments, outcomes, pooled)
        return {
            BiasCorrected(self.plain): fits - regressions.from_batch(bias.values),
            SPREAD_RESPONSES: regressions.from_batch(bias.responses),
            SPREAD_MOMENTS: regressions.from_batch(bias.moments)[:, None],
        }


def _lie_on(bounds: tuple[float, ...], fits: Floats, regressions: Regressions) -> Bools:
    """`(groups, quantiles)`: the fits that are flat at one of these values."""
    are_flat = np.zeros(fits.shape[:2], bool)
    for bound in bounds:
        rounding = SAME_VALUE * (abs(bound) + np.abs(regressions.least_squares - bound * np.eye(fits.shape[2])[0]))
        distances = np.abs(fits[:, :, 0] - bound) + np.abs(fits[:, :, 1:]).sum(axis=2)
        are_flat |= distances <= rounding.sum(axis=1, keepdims=True)
    return are_flat


@dataclass(frozen=True)
class SpreadResponses(Fitter):
    """`Bias.responses`. Like the moments, they come of correcting own slopes, and nothing asks for them alone."""

    @property
    def at_mean(self) -> None:
        return None

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return {}


@dataclass(frozen=True)
class StoredSpreadMoments(SpreadResponses):
    """`Bias.moments`"""

    @property
    def is_by_quantile(self) -> bool:
        return False


SPREAD_RESPONSES = SpreadResponses()
SPREAD_MOMENTS = StoredSpreadMoments()
