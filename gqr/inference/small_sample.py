"""The small-sample factor, and the distributions that statistics are referred to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.clusters import is_nested
from gqr.stage2.solution import Solution

SmallSample = bool | Literal["jackknife"]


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
        from scipy.special import ndtri, stdtrit

        upper = (1 + level) / 2
        return float(ndtri(upper) if self.is_normal else stdtrit(self.df, upper))

    def p_values(self, statistics: Floats) -> Floats:
        from scipy.special import ndtr, stdtr

        lower = -np.abs(statistics)
        return 2 * (ndtr(lower) if self.is_normal else stdtr(self.df, lower))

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
