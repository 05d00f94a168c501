"""Bands and tests over all quantiles at once: CLP's Appendices C and E.

Multiplying each cluster's influence by a standard normal draw gives exactly N(0, V̂), so the draws come
from V̂ itself and cost nothing for each cluster.
"""

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import NotApplicableError, OptionError, listing, nearest
from gqr.inference.estimates import Estimates
from gqr.inference.wald import Test
from gqr.stage2.basis import correlation_root

HYPOTHESES = ("zero", "constant", "nonnegative", "nonpositive")
# Numbers drawn at once, which bounds the memory.
CHUNK = 1_000_000
# A standard error this small beside those of the estimates means that a difference is exactly zero.
ROUNDING = 1e-7


def largest_draws(covariance: Floats, df: float, two_sided: bool, draws: int, seed: int) -> Floats:
    """The largest t-value, or absolute t-value, in each draw."""
    # With a unique root, a seed gives the same draws on any machine.
    root = correlation_root(covariance, np.sqrt(np.diagonal(covariance)))
    generator, largest, step = np.random.default_rng(seed), np.empty(draws), max(CHUNK // len(root), 1)
    for start in range(0, draws, step):
        values = generator.standard_normal((min(step, draws - start), len(root))) @ root
        largest[start : start + step] = (np.abs(values) if two_sided else values).max(axis=1)
    return largest if np.isinf(df) else largest / np.sqrt(generator.chisquare(df, draws) / df)


def critical_value(estimates: Estimates, rows: list[int], level: float, draws: int, seed: int) -> float:
    pointwise, used = (estimates.reference.critical(level), np.flatnonzero(estimates.std_errors[rows].ravel() > 0))
    if len(used) < 2:
        return pointwise
    covariance = estimates.covariance(rows)[np.ix_(used, used)]
    return max(
        float(np.quantile(largest_draws(covariance, estimates.reference.df, True, draws, seed), level)), pointwise
    )


def band(estimates: Estimates, rows: list[int], level: float, draws: int, seed: int) -> pd.DataFrame:
    return estimates.tidy(rows, critical_value(estimates, rows, level, draws, seed))


def test(estimates: Estimates, rows: list[int], hypothesis: str, along: str | None, draws: int, seed: int) -> Test:
    if not isinstance(hypothesis, str) or hypothesis not in HYPOTHESES:
        raise OptionError(f"There is no hypothesis {hypothesis!r}. {nearest(hypothesis, HYPOTHESES)}")
    if along is not None and hypothesis != "constant":
        raise OptionError('along= applies to the hypothesis "constant" only.')
    values, covariance = estimates.values[rows].ravel(), estimates.covariance(rows)
    if np.isnan(values).any():
        raise NotApplicableError(
            "Some cells were not solved, so the whole surface cannot be tested. Refit without them."
        )
    floor, where = np.zeros(len(values)), "at every quantile"
    if hypothesis == "constant":
        deviations, where = _deviations(estimates, len(rows), along)
        floor = ROUNDING**2 * np.abs(deviations) @ np.diagonal(covariance)
        values, covariance = deviations @ values, deviations @ covariance @ deviations.T
    used = np.flatnonzero(np.diagonal(covariance) > floor)
    if not len(used):
        raise NotApplicableError("These estimates have no sampling variation to test against.")
    covariance = covariance[np.ix_(used, used)]
    ratios = values[used] / np.sqrt(np.diagonal(covariance))
    two_sided = hypothesis in ("zero", "constant")
    statistic = float((np.abs(ratios) if two_sided else ratios if hypothesis == "nonpositive" else -ratios).max())
    exceeded = (largest_draws(covariance, estimates.reference.df, two_sided, draws, seed) >= statistic).sum()
    null = f"the effect of {listing(estimates.terms[row] for row in rows)} is {hypothesis} {where}"
    name = "max |t|" if two_sided else "max t" if hypothesis == "nonpositive" else "max -t"
    return Test(null, name, statistic, float((1 + exceeded) / (1 + draws)))


def _deviations(estimates: Estimates, terms: int, along: str | None) -> tuple[Floats, str]:
    """The matrix that takes each estimate to its distance from the mean along an index, and words for that."""
    down, across = len(estimates.quantiles), len(estimates.group_quantiles) or 1
    choices = ("quantile", "group_quantile") if estimates.group_quantiles else ("quantile",)
    if along is not None and along not in choices:
        raise OptionError(f"For this fit, along is {' or '.join(map(repr, choices))}, not {along!r}.")
    means = [
        np.full((count, count), 1 / count) if along in (None, name) else np.eye(count)
        for name, count in (("quantile", down), ("group_quantile", across))
    ]
    deviations = np.eye(down * across) - np.kron(*means)
    if not deviations.any():
        raise NotApplicableError("A constant effect can be tested only across two or more quantiles.")
    where = "across " + " and ".join(f"{name.replace('_', ' ')}s" for name in ([along] if along else choices))
    return np.kron(np.eye(terms), deviations), where
