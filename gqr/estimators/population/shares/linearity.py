"""Whether a change in a dose or a micro term is too large for shares that are linear in it.

If the terms shift outcomes by u = x′β, then y² holds u², which a linear fit replaces by its projection on x. The gap
between the two is what the route by shares would miss of the change in the variance: s² if all are shifted by s, and
nothing for a term with two values. It is set beside the standard error of that change.
"""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Floats
from gqr.errors import NotApplicableError
from gqr.estimators.population.effects import EFFECT, as_estimates
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.refit import Refit
from gqr.estimators.population.scenarios import Change
from gqr.estimators.population.shares.bins import Bins
from gqr.estimators.population.shares.route import BETWEEN, THRESHOLDS, WITHIN, means_under, observed_sums
from gqr.stage2.cells import WHOLE

# With a bias of this many standard errors, a 95% interval covers 92% of the time.
MOST_BIAS = 0.5
# A heap with no more of the rows than this flattens a quantile curve too little for the route by curves to fail.
SLIGHT_HEAP = 0.05


def are_slight(heaps: Heaps) -> bool:
    return bool(heaps.counts[heaps.are_mass_points].max(initial=0) <= SLIGHT_HEAP * heaps.counts.sum())


def require_linear_shares(refit: Refit, changes: Sequence[Change], bins: Bins, heaps: Heaps) -> None:
    """Refuse a change that is too large for shares."""
    bias = _bias_in_errors(refit, changes, bins)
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


def _bias_in_errors(refit: Refit, changes: Sequence[Change], bins: Bins) -> float:
    """That of the effect on the variance. Zero if that has no error, or follows from the mean of a binary outcome."""
    if len(bins.values) == 2:
        return 0.0
    observed = observed_sums(refit.rows, bins)
    before, after = (means_under(change, observed, refit) for change in changes)
    slopes = np.zeros(len(observed))
    slopes[[WITHIN, BETWEEN]] = refit.rows.values[0].var()
    error = as_estimates(refit, after.less(before).function(0.0, slopes), [EFFECT], WHOLE).std_errors.item()
    return abs(_missed(refit, changes[1], bins) - _missed(refit, changes[0], bins)) / error if error > 0 else 0.0


def _missed(refit: Refit, change: Change, bins: Bins) -> float:
    """Of the mean of u² under a scenario."""
    rows, summaries = refit.rows, refit.rows.summaries
    if not change.terms:
        return 0.0
    sizes = summaries.groups.sizes
    positions = {column.name: position for position, column in enumerate(summaries.columns)}

    def by_row(name: str) -> Floats:
        coordinate = summaries.coordinate(summaries.columns[positions[name]])
        return np.repeat(summaries.means[:, positions[name]], sizes) if coordinate is None else rows.values[coordinate]

    shares = rows.sampling_weights / rows.sampling_weights.sum()
    x = np.array([by_row(name) for name in change.terms])
    x -= (x @ shares)[:, None]
    moves = np.array([*(np.repeat(own, sizes) for own in change.by_group.values()), *change.by_row.values()])
    slopes = -refit.estimates.values[refit.positions(change.terms), THRESHOLDS] @ np.diff(bins.means)
    shifts = slopes @ x
    projection = np.linalg.lstsq((x * np.sqrt(shares)).T, shifts**2 * np.sqrt(shares))[0]
    return float(rows.weights @ ((shifts + slopes @ moves) ** 2 - shifts**2 - projection @ moves))
