"""Whether a change in a dose or a micro term is too large for shares that are linear in it.

If the terms shift outcomes by u = x′β, then y² holds u², which a linear fit replaces by its projection on x. The gap
between the two is what the route by shares would miss of the change in the variance: s² if all are shifted by s, and
nothing for a term with two values. It is set beside the standard error of that change.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gqr.arrays import Floats
from gqr.errors import NotApplicableError
from gqr.estimators.population.effects import EFFECT, as_estimates
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.parts import Part
from gqr.estimators.population.refit import Refit
from gqr.estimators.population.scenarios.changes import Change
from gqr.estimators.population.scenarios.terms import PartChange
from gqr.estimators.population.shares.bins import Bins
from gqr.estimators.population.shares.route import BETWEEN, THRESHOLDS, WITHIN, means_under, observed_sums
from gqr.formula.columns import Column
from gqr.stage2.cells import WHOLE

# With a bias of this many standard errors, a 95% interval covers 92% of the time.
MOST_BIAS = 0.5
# A heap with no more of the rows than this flattens a quantile curve too little for the route by curves to fail.
SLIGHT_HEAP = 0.05


def are_slight(heaps: Heaps) -> bool:
    return bool(heaps.counts[heaps.are_mass_points].max(initial=0) <= SLIGHT_HEAP * heaps.counts.sum())


def require_linear_shares(refit: Refit, changes: Sequence[Change], bins: Bins, heaps: Heaps) -> None:
    """Refuse a change that is too large for shares."""
    bias = _bias_in_errors(refit, changes, bins, heaps)
    if bias <= MOST_BIAS:
        return
    remedy = (
        "Make the fit without below=, and pass below= to population() alone."
        if are_slight(heaps)
        else "The outcome's mass points leave no other route. Ask for a smaller change, or cut the variable into "
        "classes, fit those with C(), and move people between them."
    )
    raise NotApplicableError(
        "This change is too large for the route by shares, which takes shares to be linear in it: the effect on the "
        f"outcome's spread would be off by {bias:.2g} standard errors, and {MOST_BIAS:g} is allowed. {remedy}"
    )


def _bias_in_errors(refit: Refit, changes: Sequence[Change], bins: Bins, heaps: Heaps) -> float:
    """That of the effect on the variance. Zero if that has no error, or follows from the mean of a binary outcome."""
    if len(bins.values) == 2:
        return 0.0
    observed = observed_sums(refit.rows, heaps, bins)
    before, after = (means_under(change, observed, refit) for change in changes)
    slopes = np.zeros(len(observed))
    slopes[[WITHIN, BETWEEN]] = heaps.variance
    error = as_estimates(refit, after.less(before).function(0.0, slopes), [EFFECT], WHOLE).std_errors.item()
    return abs(_missed(refit, changes[1], bins) - _missed(refit, changes[0], bins)) / error if error > 0 else 0.0


def _missed(refit: Refit, change: Change, bins: Bins) -> float:
    """Of the mean of u² under a scenario."""
    rows, summaries = refit.rows, refit.rows.summaries
    if not change.terms:
        return 0.0
    positions = [[column.name for column in summaries.columns].index(name) for name in change.terms]
    means = np.average(summaries.means[:, positions], axis=0, weights=summaries.groups.weight_sums)
    slopes = -refit.estimates.values[refit.positions(change.terms), THRESHOLDS] @ np.diff(bins.means)
    own_sums = partial(_sums, columns=[summaries.columns[k] for k in positions], means=means, slopes=slopes)
    products, with_squares, rise = (
        np.sum(own, axis=0) for own in zip(*rows.parts.map(own_sums, change.parts), strict=True)
    )
    return float(rise - np.linalg.lstsq(products, with_squares)[0] @ change.sums(rows).sum(axis=1))


def _sums(
    part: Part, change: PartChange, columns: Sequence[Column], means: Floats, slopes: Floats
) -> tuple[Floats, Floats, float]:
    """Σxx′ and Σxu² over the sample, and the rise in the population's Σu²."""
    x = np.array([part.by_row(part.observed(column)) for column in columns]) - means[:, None]
    shifts, moves = slopes @ x, slopes @ [part.by_row(change[column.name]) for column in columns]
    weighted = x * part.sampling_weights
    return weighted @ x.T, weighted @ shifts**2, float(part.weights @ ((shifts + moves) ** 2 - shifts**2))
