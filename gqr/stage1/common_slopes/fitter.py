"""Common slopes as a first stage that an estimator can ask for."""

from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.fitters import FirstStageFitter, Fits, Fitter
from gqr.stage1.parts import OnePart, Parts
from gqr.stage1.regressions import Regressions
from gqr.threads import ThreadOptions


@dataclass(frozen=True)
class CommonSlopesFitter(FirstStageFitter):
    """One quantile regression for all groups. A fit is the group's mean fitted value, and then the common slopes."""

    @property
    def shares_slopes(self) -> bool:
        return True

    @property
    def description(self) -> str:
        return "common slopes"

    def bases(self, r_factors: Floats) -> Floats:
        bases = np.tile(np.eye(r_factors.shape[1]), (len(r_factors), 1, 1))
        bases[:, 0] = r_factors[:, 0]
        return bases

    def ranks(self, r_factors: Floats) -> Ints:
        return np.ones(len(r_factors), np.int64)

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return self.fit_together(OnePart(regressions), regressions.threads)

    def fit_together(self, parts: Parts[Regressions], threads: ThreadOptions) -> Fits:
        from gqr.stage1.common_slopes.solve import fit_common_slopes  # It loads numba.

        fits, influences, dispersions = fit_common_slopes(parts, threads)
        return {self: fits, SLOPE_INFLUENCES: influences, SLOPE_DISPERSIONS: dispersions}


COMMON_SLOPES = CommonSlopesFitter()


@dataclass(frozen=True)
class SlopeInfluences(Fitter):
    """Each group's influence on the common slopes. NaN marks a column without a slope, whose fit holds a zero."""

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return COMMON_SLOPES.fit(regressions, earlier)


SLOPE_INFLUENCES = SlopeInfluences()


@dataclass(frozen=True)
class SlopeDispersions(Fitter):
    """For the test of common slopes: how far each group's mean slopes lie from the common ones, beyond noise.

    Only their sum over the columns has a meaning. It is the same at every quantile.
    """

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return COMMON_SLOPES.fit(regressions, earlier)


SLOPE_DISPERSIONS = SlopeDispersions()
