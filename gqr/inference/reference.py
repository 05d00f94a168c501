"""The small-sample correction, and the distributions that statistics are referred to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gqr.arrays import Floats

SmallSample = bool | Literal["jackknife"]


@dataclass(frozen=True)
class Reference:
    """Student's t and F with C − 1 degrees of freedom under a correction, and otherwise their limits."""

    small_sample: SmallSample
    clusters: int
    observations: int  # N: micro rows for MD, and groups otherwise
    absorbed: int  # what fe() adds to K

    @property
    def df(self) -> float:
        return self.clusters - 1 if self.small_sample else np.inf

    def factor(self, regressors: int) -> float:
        """C/(C−1) · (N−1)/(N−K), or one."""
        if not self.small_sample:
            return 1.0
        left = max(self.observations - regressors - self.absorbed, 1)
        return self.clusters / (self.clusters - 1) * (self.observations - 1) / left

    def critical(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        return float(stdtrit(self.df, (1 + level) / 2) if self.small_sample else ndtri((1 + level) / 2))

    def p_values(self, statistics: Floats) -> Floats:
        from scipy.special import ndtr, stdtr

        return 2 * (stdtr(self.df, -np.abs(statistics)) if self.small_sample else ndtr(-np.abs(statistics)))

    def wald_critical(self, level: float, restrictions: int) -> float:
        from scipy.special import chdtri, fdtri

        return float(
            restrictions * fdtri(restrictions, self.df, level) if self.small_sample else chdtri(restrictions, 1 - level)
        )

    def wald_p_value(self, statistic: float, restrictions: int) -> float:
        from scipy.special import chdtrc, fdtrc

        if self.small_sample:
            return float(fdtrc(restrictions, self.df, statistic / restrictions))
        return float(chdtrc(restrictions, statistic))
