"""The test that a roll-out's leads are all zero. It takes the largest t, whose size is nearer its level than Wald's.

An early lead often rests on a few units, and its t then has heavy tails, which would decide the test. The default
errors allow for that. Where all leads are referred to t(C − 1), each t is first replaced by the one that is as rare
there as it is under t(its effective clusters − 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.errors import NotApplicableError, counted
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.draws import Draws
from gqr.inference.uniform import uniform_test
from gqr.inference.wald import Test

# With more leads times quantiles the test takes several seconds, which is too long for printing a fit.
MOST_UNASKED = 1_500
DEFAULT_DRAWS = Draws(10_000, 0)
# A lead that rests on one cluster has no degree of freedom. With this few, no t is rare.
LEAST_DF = 0.01
# SciPy inverts Student's distribution reliably down to here.
LEAST_TAIL = 1e-50


@dataclass(frozen=True)
class Leads:
    estimates: Estimates
    effective_clusters: Floats  # (leads,)

    @classmethod
    def among(cls, estimates: Estimates, effective_clusters: Floats, names: Sequence[str]) -> Self:
        positions = [estimates.names.index(name) for name in names]
        is_repaired = estimates.is_two_way and not estimates.is_adjusted
        corrections = estimates.psd_corrections[:, positions][:, :, positions] if is_repaired else None
        leads = estimates.linear_map(np.eye(len(estimates.terms))[positions], [estimates.terms[k] for k in positions])
        return cls(replace(leads, inherited_psd_corrections=corrections), effective_clusters[positions])

    def test(self, draws: Draws) -> Test:
        estimates = self.estimates.over_quantiles()
        terms = estimates.find(None)
        if estimates.is_adjusted or not estimates.small_sample:
            return uniform_test(estimates, terms, "zero", None, draws)
        test = uniform_test(_adjusted(estimates, self.effective_clusters), terms, "zero", None, draws)
        return replace(test, distribution="max adjusted |t|")

    def unasked_test(self) -> Test | None:
        """For a summary or a table; None if there is none to be had at once."""
        if self.estimates.values.size > MOST_UNASKED:
            return None
        try:
            return self.test(DEFAULT_DRAWS)
        except NotApplicableError:
            return None

    def in_words(self) -> str:
        scope = counted(len(self.estimates.terms), "lead")
        if (quantile_count := len(self.estimates.cells.over_quantiles())) > 1:
            scope += f" at {quantile_count} {self.estimates.cells.word}s"
        test = self.unasked_test()
        if test is None:
            return f"not tested here; call pretrend_test() for {scope}"
        p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
        words = f"{p_value}, from {test.distribution} = {test.statistic:.2f} over {scope}"
        if self.effective_clusters.max() < FEW_EFFECTIVE_CLUSTERS:
            words += "; they rest on few clusters, so the test has little power"
        return words


def _adjusted(estimates: Estimates, effective_clusters: Floats) -> Estimates:
    """With values that give the adjusted t."""
    from scipy.special import stdtr, stdtrit

    df = estimates.null_distribution.df
    own_df = np.clip(effective_clusters - 1, LEAST_DF, df)[:, None]
    errors = estimates.std_errors
    tails = stdtr(own_df, -np.abs(estimates.values) / errors)
    adjusted = -stdtrit(df, np.maximum(tails, LEAST_TAIL)) * errors
    return replace(estimates, values=np.where(np.isnan(errors), estimates.values, adjusted))
