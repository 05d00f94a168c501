"""Bands and tests over all quantiles at once: CLP's Appendices C and E.

Multiplying each cluster's influence by a standard normal draw gives exactly N(0, V̂), so the draws come
from V̂ itself and cost nothing for each cluster.

Under the default errors each t has its own degrees of freedom, so it is first turned into its normal score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.console import for_console
from gqr.errors import NotApplicableError, OptionError, counted, listing, nearest
from gqr.inference.estimates import Estimates, Intervals, normal_scores
from gqr.inference.resampling.draws import Draws
from gqr.inference.small_sample import t_critical_values
from gqr.stage2.cells import Axis, Cells
from gqr.stage2.linear.basis import correlation_root

NUMBERS_AT_ONCE = 1_000_000
# A standard error this small beside those of the estimates means that a difference is exactly zero.
ROUNDING = 1e-7
_NO_VARIATION = "These estimates have no sampling variation to test against, or their instruments are too weak."


@dataclass(frozen=True, repr=False)
class Test:
    """The outcome of `Results.test`, `Results.wald` or `Results.pretrend_test`. It prints as one line.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    distribution : str
        What the statistic is, such as an F or the largest t.
    statistic, p_value : float
    df : int or None
        The number of restrictions of a Wald test.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> fit.test("treated").p_value < 0.01
    True
    """

    __test__ = False  # Tells pytest that this is no test of its own.

    null: str
    distribution: str
    statistic: float
    p_value: float
    df: int | None = None

    def __repr__(self) -> str:
        return for_console(f"H0: {self.null}. {self.distribution} = {self.statistic:.3f}, p = {self.p_value:.3g}")


class _Hypothesis(NamedTuple):
    statistic_name: str
    evidence: Callable[[Floats], Floats]  # from t-values to how strongly each speaks against the hypothesis
    is_two_sided: bool


HYPOTHESES = {
    "zero": _Hypothesis("max |t|", np.abs, True),
    "constant": _Hypothesis("max |t|", np.abs, True),
    "nonnegative": _Hypothesis("max -t", np.negative, False),
    "nonpositive": _Hypothesis("max t", np.positive, False),
}


def largest_t_values(covariance: Floats, df: float, is_two_sided: bool, draws: Draws) -> Floats:
    """The largest t-value, or absolute t-value, in each draw."""
    # With a unique root, a seed gives the same draws on any machine.
    root = correlation_root(covariance, np.sqrt(np.diagonal(covariance)))
    generator = draws.generator()
    largest = np.empty(draws.count)
    for block in draws.blocks(NUMBERS_AT_ONCE // len(root)):
        t_values = generator.standard_normal((len(block), len(root))) @ root
        largest[block.start : block.stop] = (np.abs(t_values) if is_two_sided else t_values).max(axis=1)
    if np.isinf(df):
        return largest
    return largest / np.sqrt(generator.chisquare(df, draws.count) / df)


def score_correlation(estimates: Estimates, terms: list[int]) -> Floats:
    """Of the normal scores of those estimates of some terms that have errors. The cells run fastest.

    Each t has its own noisy error, which makes the scores less alike than the estimates.
    """
    errors = estimates.std_errors[terms].ravel()
    has_error = errors > 0
    shrinkage = np.sqrt(1 - 2 / (estimates.df[terms].ravel()[has_error] + 2)) / errors[has_error]
    correlation = estimates.covariance(terms)[np.ix_(has_error, has_error)] * np.outer(shrinkage, shrinkage)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def uniform_band(estimates: Estimates, terms: list[int], level: float, draws: Draws) -> Intervals:
    """Intervals that cover some terms in all cells at once. Only those terms' rows have a meaning."""
    from scipy.special import ndtr

    if (estimates.std_errors[terms] > 0).sum() < 2:
        return estimates.intervals(level)
    if not estimates.is_adjusted:
        critical_value = _critical_value(estimates, terms, level, draws)
        return estimates.intervals_within(np.full(estimates.values.shape, critical_value))
    largest = largest_t_values(score_correlation(estimates, terms), np.inf, True, draws)
    tails = min(2 * ndtr(-np.quantile(largest, level)), 1 - level)
    return estimates.intervals_within(t_critical_values(estimates.df, tails))


def largest_score_test(flat: Estimates, null_values: Floats, hypothesis: str, null: str, draws: Draws) -> Test:
    """For the default errors, and estimates in one cell. The statistic is the t of the largest score."""
    from scipy.special import ndtr

    statistic_name, evidence, is_two_sided = HYPOTHESES[hypothesis]
    distances = flat.under_null(null_values)
    has_error = distances.std_errors > 0
    if not has_error.any():
        raise NotApplicableError(_NO_VARIATION)
    scores = evidence(normal_scores(distances.values, flat.p_values_at(null_values))[has_error])
    alone = float(ndtr(-scores.max())) * (2 if is_two_sided else 1)  # which chance in the draws must not undercut
    correlation = score_correlation(distances, distances.find(None))
    simulated = largest_t_values(correlation, np.inf, is_two_sided, draws)
    p_value = float((1 + (simulated >= scores.max()).sum()) / (1 + draws.count))
    statistic = float(evidence(flat.statistics_at(null_values)[has_error])[scores.argmax()])
    return Test(null, statistic_name, statistic, max(p_value, alone))


def _critical_value(estimates: Estimates, terms: list[int], level: float, draws: Draws) -> float:
    """How many standard errors wide a band must be to cover some terms in all cells at once."""
    null_distribution = estimates.null_distribution
    pointwise = null_distribution.critical_value(level)
    has_error = estimates.std_errors[terms].ravel() > 0
    if has_error.sum() < 2:
        return pointwise
    covariance = estimates.covariance(terms)[np.ix_(has_error, has_error)]
    largest = largest_t_values(covariance, null_distribution.df, True, draws)
    return max(float(np.quantile(largest, level)), pointwise)


def uniform_test(estimates: Estimates, terms: list[int], hypothesis: str, along: str | None, draws: Draws) -> Test:
    if not isinstance(hypothesis, str) or hypothesis not in HYPOTHESES:
        raise OptionError(f"There is no hypothesis {hypothesis!r}. {nearest(hypothesis, HYPOTHESES)}")
    if along is not None and hypothesis != "constant":
        raise OptionError('along= applies to the hypothesis "constant" only.')
    if estimates.inverted is not None and estimates.inverted.applies[terms].any():
        return _test_with_jumps(estimates, terms, hypothesis, along, draws)
    values = estimates.values[terms].ravel()
    if np.isnan(values).any():
        raise NotApplicableError(
            "Some cells were not solved, so the whole surface cannot be tested. Refit without them."
        )
    has_error = np.isfinite(estimates.std_errors[terms]).ravel()
    deviations = None
    where = f"at every {estimates.cells.word}"
    if hypothesis == "constant":
        axes = _axes_along(estimates.cells, along)
        are_compared = np.kron(np.eye(len(terms)), _compared_cells(estimates.cells, axes))[np.ix_(has_error, has_error)]
        deviations = np.eye(has_error.sum()) - are_compared / are_compared.sum(axis=1, keepdims=True)
        where = "across " + " and ".join(f"{axis.words}s" for axis in axes)
    if not has_error.all():
        where += f", leaving out {counted(int((~has_error).sum()), 'estimate')} with no standard error"
    null = f"the effect of {listing(estimates.terms[term] for term in terms)} is {hypothesis} {where}"
    if not has_error.any() or (deviations is not None and not deviations.any()):
        raise NotApplicableError(_NO_VARIATION)
    if estimates.is_adjusted:
        flat = estimates.flattened(terms, range(len(estimates.cells)))
        if deviations is not None:
            weights = deviations[deviations.any(axis=1)] @ np.eye(len(values))[has_error]
            flat = flat.linear_map(weights, flat.terms[: len(weights)])
        return largest_score_test(flat, np.zeros(flat.values.shape), hypothesis, null, draws)

    values = values[has_error]
    covariance = estimates.covariance(terms)[np.ix_(has_error, has_error)]
    least_variance = np.zeros(len(values))
    if deviations is not None:
        least_variance = ROUNDING**2 * np.abs(deviations) @ np.diagonal(covariance)
        values = deviations @ values
        covariance = deviations @ covariance @ deviations.T
    varies = np.diagonal(covariance) > least_variance
    if not varies.any():
        raise NotApplicableError(_NO_VARIATION)
    covariance = covariance[np.ix_(varies, varies)]

    statistic_name, evidence, is_two_sided = HYPOTHESES[hypothesis]
    statistic = float(evidence(values[varies] / np.sqrt(np.diagonal(covariance))).max())
    simulated = largest_t_values(covariance, estimates.null_distribution.df, is_two_sided, draws)
    p_value = float((1 + (simulated >= statistic).sum()) / (1 + draws.count))
    return Test(null, statistic_name, statistic, p_value)


def _test_with_jumps(estimates: Estimates, terms: list[int], hypothesis: str, along: str | None, draws: Draws) -> Test:
    """By the inverted band where there is one, and by the largest t elsewhere. The two share the level equally."""
    assert estimates.inverted is not None
    if hypothesis == "constant":
        _compared_cells(estimates.cells, _axes_along(estimates.cells, along))
    p_values = [estimates.inverted.p_value_of(hypothesis, terms)]
    if np.isfinite(estimates.std_errors[terms]).sum() > (hypothesis == "constant"):
        p_values.append(uniform_test(replace(estimates, inverted=None), terms, hypothesis, along, draws).p_value)
    where = "across quantiles" if hypothesis == "constant" else "at every quantile"
    null = f"the effect of {listing(estimates.terms[term] for term in terms)} is {hypothesis} {where}"
    largest = float(np.abs(estimates.values[terms]).max())
    return Test(null, "By inverted bands; max |effect|", largest, min(len(p_values) * min(p_values), 1.0))


def _axes_along(cells: Cells, along: str | None) -> list[Axis]:
    if along is not None and along not in cells.names:
        raise OptionError(f"For this fit, along is {' or '.join(map(repr, cells.names))}, not {along!r}.")
    return [axis for axis in cells.axes if along in (None, axis.name)]


def _compared_cells(cells: Cells, axes: list[Axis]) -> Floats:
    """`(cells, cells)`: one where two cells differ along these axes alone, and so should be equal."""
    if all(len(axis.values) == 1 for axis in axes):
        raise NotApplicableError(f"A constant effect can be tested only across two or more {cells.word}s.")
    by_axis: list[Floats] = [
        np.ones((size, size)) if axis in axes else np.eye(size)
        for axis, size in zip(cells.axes, cells.shape, strict=True)
    ]
    return reduce(np.kron, by_axis)
