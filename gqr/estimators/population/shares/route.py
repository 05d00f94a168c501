"""The route by shares, for an outcome with mass points: distribution regression with a linear link.

The fit is made again for 1{y < t} at many thresholds t, and a scenario's share under each is

    F*(t) = F(t) + mean(Δx)′δ̂(t)

Sorted, and held between 0 and 1, those shares weight the observed values anew, so no other value can come of them.
The variances within and between groups are no functions of the shares. They move in the same way, by refits of the
rows' squared deviations, if the scenarios switch a treatment of whole groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrError, NotApplicableError
from gqr.estimators.population.functionals import Distribution
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.parts import Part
from gqr.estimators.population.plot_densities import cumulative_shares
from gqr.estimators.population.populations import Linearised, Population, TwoPopulations
from gqr.estimators.population.quantities import GAP, GINI, VARIANCES, Quantities
from gqr.estimators.population.refit import FittedRows, Refit
from gqr.estimators.population.scenarios.changes import Change
from gqr.estimators.population.shares.bands import TAILS, share_bands
from gqr.estimators.population.shares.bins import TRACE, Bins, closed
from gqr.estimators.population.shares.drift import Drift
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.stage1.fitters import Fits
from gqr.stage1.regressions import Regressions
from gqr.stage1.summaries import Summaries
from gqr.stage1.thresholds import Threshold

# A quantile counts as on a mass point if the band that misses this often reaches one.
DECIDING_TAIL = 0.05
# The refit's cells are the thresholds, and then the squared deviations: from the group's mean, and the rest.
WITHIN, BETWEEN = -2, -1
THRESHOLDS = slice(WITHIN)


def switches_groups(changes: Sequence[Change], summaries: Summaries) -> bool:
    """Whether the scenarios change only group-level terms with two values, and their interactions.

    A group's squared mean is not linear in a dose, and a row's deviation from that mean depends on the other rows'
    micro terms. In either case a refit would misplace the square of the mean's shift between the two variances.
    """
    changed = {name for change in changes for name in change.terms}
    is_switch = {
        column: summaries.coordinate(column) is None and len(np.unique(means)) <= 2
        for column, means in zip(summaries.columns, summaries.means.T, strict=True)
        if column.name in changed
    }
    if not is_switch:  # A roll-out's event times are no columns of the design.
        return True
    return any(is_switch.values()) and all(own or len(column.multiplicands) > 1 for column, own in is_switch.items())


def without_variances(wanted: Quantities) -> Quantities:
    if not wanted.are_default and set(VARIANCES) & set(wanted.statistics):
        raise NotApplicableError(
            "population() takes the route by shares here, which splits the variance into within and between only for a "
            'treatment that is switched on or off for whole groups. For inequality, ask for "gap" or "gini".'
        )
    return wanted.without(*VARIANCES)


def refit_at_thresholds(
    model: FittedModel,
    estimator: Estimator,
    rows: FittedRows,
    heaps: Heaps,
    bins: Bins,
    changes: Sequence[Change],
    shares_drift: bool,
) -> tuple[Refit, Drift]:
    places = tuple(map(Threshold, [*bins.thresholds, np.inf, np.inf]))
    estimator = replace(estimator, fitter=estimator.fitter.uncorrected)
    try:
        estimator.check(rows.summaries.model_inputs.spec, places)
    except GqrError as error:
        raise NotApplicableError(
            f"The outcome has mass points, so population() makes the fit again as below= does. {error}"
        ) from None
    outcomes = rows.parts.map(
        partial(_three_outcomes, thresholds=bins.thresholds, scale=(heaps.centre, heaps.variance))
    )
    shares, *squares = (
        rows.first_stage(estimator, places, outcomes.map(itemgetter(position))) for position in range(3)
    )
    rows = rows.with_fits(shares.map(_side_by_side, *squares), estimator.fitter, places)
    summaries, observed = rows.summaries, rows.summaries.chosen_fits[:, THRESHOLDS, 0]
    drift = Drift.of(summaries, observed, changes, estimator.weights(summaries.groups), bins, shares_drift)
    return rows.refit(model, estimator, drift.expected), drift


def _three_outcomes(part: Part, thresholds: Floats, scale: tuple[float, float]) -> list[Regressions]:
    squares = map(part.regressions_of, _squared_deviations(part, *scale))
    return [replace(part.regressions, thresholds=thresholds), *squares]


def _side_by_side(shares: Fits, *squares: Fits) -> Fits:
    return {
        fitter: np.concatenate([own, *(more[fitter] for more in squares)], axis=1) if fitter.is_by_quantile else own
        for fitter, own in shares.items()
    }


def _squared_deviations(part: Part, centre: float, variance: float) -> tuple[Floats, Floats]:
    """Two parts of (y − centre)², over the variance, which puts them on the shares' scale.

    A row's group mean is that of its group's rows on the same side of `among`.
    """
    outcomes, weights = part.outcomes, part.sampling_weights
    sides = 2 * np.repeat(np.arange(len(part.sizes)), part.sizes) + (part.weights > 0)
    means = np.bincount(sides, weights * outcomes)[sides] / np.bincount(sides, weights)[sides]
    within = (outcomes - means) ** 2 / variance
    return within, (outcomes - centre) ** 2 / variance - within


def by_shares(
    refit: Refit, drift: Drift, changes: Sequence[Change], heaps: Heaps, bins: Bins, wanted: Quantities
) -> TwoPopulations:
    observed = observed_sums(refit.rows, heaps, bins)
    means = [means_under(change, observed, refit, drift) for change in changes]
    scenarios = [_Scenario(bins, own, heaps.centre, heaps.variance) for own in means]
    thresholds = refit.rows.in_own_precision(wanted.thresholds)
    before, after = (scenario.population(wanted, thresholds) for scenario in scenarios)
    bands = share_bands(refit, [Linearised(*(part[THRESHOLDS] for part in scenario.means)) for scenario in scenarios])
    if bands is None:
        return TwoPopulations(before, after)

    # (scenarios, ends, tails): the more that lie under each threshold, the lower is a quantile.
    ranges = {
        name: bins.quantile(bands[:, ::-1], quantile)
        for name, quantile in zip(wanted.quantile_names, wanted.quantiles, strict=True)
    }
    deciding = int(np.flatnonzero(TAILS <= DECIDING_TAIL)[0])
    points = bins.values[bins.starts[:-1][bins.are_steps]]
    inverted, is_held = {}, {}
    for name, ends in ranges.items():
        lows, highs = ends[:, 0, deciding, None], ends[:, 1, deciding, None]
        is_held[name] = bool((lows == highs).all())
        if ((lows <= points) & (points <= highs)).any():
            inverted[name] = _less(ends[1], ends[0])

    # An end that stays on one value in every sample adds no error to the gap.
    bottom, top = wanted.quantile_names[0], wanted.quantile_names[-1]
    moving = [name for name in (bottom, top) if not is_held[name]]
    if not moving or any(name in inverted for name in moving):
        inverted[GAP] = _less(*(_less(ranges[name][1], ranges[name][0]) for name in (top, bottom)))
    return TwoPopulations(before, after, inverted, TAILS)


def _less(first: Floats, second: Floats) -> Floats:
    """The interval of a difference, from those of its parts, each `(ends, tails)`."""
    return first - second[::-1]


def observed_sums(rows: FittedRows, heaps: Heaps, bins: Bins) -> Floats:
    """`(cells, groups)`: the weighted sums of the refit's outcomes."""
    sums = partial(_own_sums, thresholds=bins.thresholds, scale=(heaps.centre, heaps.variance))
    return rows.by_group(rows.parts.map(sums))


def _own_sums(part: Part, thresholds: Floats, scale: tuple[float, float]) -> Floats:
    sizes, count = part.sizes, len(thresholds) + 1
    cells = np.repeat(np.arange(len(sizes)) * count, sizes) + np.searchsorted(thresholds, part.outcomes, "right")
    sums = np.cumsum(np.bincount(cells, part.weights, len(sizes) * count).reshape(-1, count), axis=1).T
    return np.vstack([sums[:-1], *(part.group_sums(part.weights * own) for own in _squared_deviations(part, *scale))])


def means_under(change: Change, observed: Floats, refit: Refit, drift: Drift | None = None) -> Linearised:
    terms, doses = refit.positions(change.terms), change.sums(refit.rows)
    sums = observed + refit.estimates.values[terms].T @ doses
    means = sums.sum(axis=1)
    gradients = np.zeros((len(means), *refit.estimates.values.shape))
    gradients[:, terms] = np.eye(len(means))[:, None, :] * doses.sum(axis=1)[:, None]
    by_group = sums - np.outer(means, refit.rows.group_weights)
    if drift is not None and terms:
        by_group += drift.influences(refit.solution, gradients[0, :, 0])
    return Linearised(means, by_group, gradients)


@dataclass(frozen=True)
class _Scenario:
    """Its errors are those of the shares before they are sorted, which is right where the true ones rise."""

    bins: Bins
    means: Linearised  # the shares, and then the squared deviations
    centre: float  # of the squared deviations
    unit_of_squares: float

    @cached_property
    def shares(self) -> Floats:
        return np.sort(self.means.values[THRESHOLDS].clip(0, 1))

    def population(self, wanted: Quantities, thresholds: Floats) -> Population:
        names = wanted.quantile_names
        quantities = dict(zip(names, map(self._quantile, wanted.quantiles), strict=True))
        quantities[GAP] = quantities[names[-1]].less(quantities[names[0]])
        quantities |= zip(wanted.threshold_names, map(self._share_below, thresholds), strict=True)
        outcomes = self.bins.outcomes(self.shares)
        distribution = Distribution(outcomes.values, outcomes.weights)
        for name, statistic in (("mean", outcomes.mean()), (GINI, outcomes.gini(distribution))):
            quantities[name] = self._of_bins(statistic.value, statistic.influences)

        squares = self.unit_of_squares * np.eye(len(self.means.values))[[WITHIN, BETWEEN]]
        within, between = (self.means.function(float(slopes @ self.means.values), slopes) for slopes in squares)
        shift = float(quantities["mean"].values[0]) - self.centre
        between = between.less(quantities["mean"].function(shift**2, np.array([2 * shift])))
        for name, variance in (("within", within), ("between", between)):
            quantities[name] = variance._replace(values=variance.values.clip(0))
        return Population(
            quantities=quantities,
            density=cumulative_shares(distribution),
            lowest=float(self.bins.values[0]),
            highest=float(self.bins.values[-1]),
        )

    def _of_shares(self, value: float, slopes: Floats) -> Linearised:
        return self.means.function(value, np.append(slopes, [0.0, 0.0]))

    def _of_bins(self, value: float, influences: Floats) -> Linearised:
        """A higher share under a threshold moves people from the bin over it to the bin under it."""
        mean_influences = influences / (np.diff(closed(self.shares)) + TRACE)
        return self._of_shares(value, -np.diff(mean_influences))

    def _share_below(self, threshold: float) -> Linearised:
        edge = int(np.searchsorted(self.bins.starts, np.searchsorted(self.bins.values, threshold)))
        slopes = np.eye(len(self.bins.starts))[edge, 1:-1]
        return self._of_shares(float(closed(self.shares)[edge]), slopes)

    def _quantile(self, probability: float) -> Linearised:
        """Its error is that of the share under it, over the density. On a mass point it has none of this kind."""
        bins = self.bins
        own, fraction = bins.places(self.shares, probability)
        slopes = np.zeros(len(bins.starts))
        slopes[[own, own + 1]] = -bins.quantile_slope(self.shares, probability) * np.array([1 - fraction, fraction])
        return self._of_shares(float(bins.quantile(self.shares, probability)), slopes[1:-1])
