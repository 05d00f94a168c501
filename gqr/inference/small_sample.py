"""The small-sample factor, and the distributions that statistics are referred to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.clusters import is_nested
from gqr.stage2.solution import Solution

SmallSample = bool | Literal["auto", "jackknife"]


def small_sample_factor(solution: Solution, small_sample: SmallSample, further_parameters: int = 0) -> float:
    """C/(C−1) · (N−1)/(N−K), or one."""
    if not small_sample:
        return 1.0
    clusters = solution.clusters.count
    if not solution.counts_parameters:
        return clusters / (clusters - 1)
    parameters = len(solution.terms) + _absorbed_parameters(solution) + further_parameters
    return clusters / (clusters - 1) * (solution.observations - 1) / max(solution.observations - parameters, 1)


def _absorbed_parameters(solution: Solution) -> int:
    """The constant, each effect's levels less one unless they are nested in the clusters, and every slope."""
    if not solution.absorbed:
        return 0
    count = 1
    for effect in solution.absorbed:
        if not any(is_nested(effect.codes, way.codes) for way in solution.clusters.clusterings):
            count += effect.level_count - 1
        count += effect.level_count * len(effect.slopes)
    return count


@dataclass(frozen=True)
class NullDistribution:
    """Student's t and F with C − 1 degrees of freedom under a small-sample correction, and otherwise their limits."""

    df: float

    @classmethod
    def of(cls, small_sample: SmallSample, cluster_count: int) -> "NullDistribution":
        return cls(cluster_count - 1 if small_sample else np.inf)

    @property
    def is_normal(self) -> bool:
        return bool(np.isinf(self.df))

    def critical_value(self, level: float) -> float:
        return float(t_critical_values(np.array(self.df), 1 - level))

    def wald_critical_value(self, level: float, restrictions: int) -> float:
        from scipy.special import chdtri, fdtri

        if self.is_normal:
            return float(chdtri(restrictions, 1 - level))
        return float(restrictions * fdtri(restrictions, self.df, level))

    def wald_p_value(self, statistic: float, restrictions: int) -> float:
        from scipy.special import chdtrc, fdtrc

        if self.is_normal:
            return float(chdtrc(restrictions, statistic))
        return float(fdtrc(restrictions, self.df, statistic / restrictions))


@dataclass(frozen=True)
class Hotelling:
    """For Wald statistics from the adjusted jackknife, whose least precise restriction has `df` degrees of freedom."""

    df: float

    def eta(self, restrictions: int) -> float:
        """Those of the covariance as a whole."""
        return self.df * (restrictions + 1) / (2 * restrictions)

    def denominator_df(self, restrictions: int) -> float:
        return max(self.eta(restrictions) - restrictions + 1, 1.0)

    def f_statistic(self, statistic: float, restrictions: int) -> float:
        df = self.denominator_df(restrictions)
        return statistic * df / ((df + restrictions - 1) * restrictions)

    def wald_critical_value(self, level: float, restrictions: int) -> float:
        from scipy.special import fdtri

        return float(fdtri(restrictions, self.denominator_df(restrictions), level) / self.f_statistic(1, restrictions))

    def wald_p_value(self, statistic: float, restrictions: int) -> float:
        from scipy.special import fdtrc

        return float(fdtrc(restrictions, self.denominator_df(restrictions), self.f_statistic(statistic, restrictions)))


def t_critical_values(df: Floats, tails: float) -> Floats:
    """What |t| exceeds with the probability `tails`. Infinite `df` stand for the normal distribution."""
    from scipy.special import ndtri, stdtrit

    distinct, positions = np.unique(df, return_inverse=True)  # Each takes a search for a root.
    return -np.where(np.isinf(distinct), ndtri(tails / 2), stdtrit(distinct, tails / 2))[positions].reshape(df.shape)


def t_p_values(df: Floats, statistics: Floats) -> Floats:
    from scipy.special import ndtr, stdtr

    lower = -np.abs(statistics)
    return 2 * np.where(np.isinf(df), ndtr(lower), stdtr(df, lower))
