"""The route by quantile curves: move each outcome by the effect at its own rank u (Melly and Pons's Remark 1).

    y* = y + Δx′δ̂(u)

A statistic T of the y* depends on the effect at the grid's point k by Σ w·IF′(y*)·Δx·(the row's weight on k).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.estimators.population.curves.jitter import is_coarse, jittered
from gqr.estimators.population.curves.ranks import GRID, Ranks
from gqr.estimators.population.functionals import Distribution, Statistic
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.plot_densities import density_of
from gqr.estimators.population.populations import Linearised, Population, TwoPopulations
from gqr.estimators.population.quantities import GAP, GINI, Quantities
from gqr.estimators.population.refit import FittedRows, Refit
from gqr.estimators.population.scenarios import Change
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.fitters import run_fitters

_STATISTICS = {
    "mean": Distribution.mean,
    GINI: Distribution.gini,
    "within": Distribution.variance_within,
    "between": Distribution.variance_between,
}


def refit_on_grid(model: FittedModel, estimator: Estimator, rows: FittedRows, unit: float) -> Refit:
    # Groups that are large enough for the usual quantiles are not so for 0.01 and 0.99.
    is_left_to_gqr = model.summaries.choices or not {"bias_correction", "first_stage"} & estimator.named_options
    if is_left_to_gqr and not (estimator.fitter.corrects_bias or model.summaries.has_counts):
        estimator = estimator.offered(BiasCorrected(estimator.fitter))
    quantiles = tuple(GRID.tolist())
    regressions = rows.regressions_of(jittered(rows, unit)) if is_coarse(unit, rows) else rows.regressions
    regressions = replace(regressions, quantiles=GRID)
    return rows.refit(model, estimator, quantiles, run_fitters(estimator.fitters(quantiles), regressions, {}))


def by_curves(refit: Refit, changes: Sequence[Change], heaps: Heaps, wanted: Quantities) -> TwoPopulations:
    mover = _Mover(refit, Ranks.of(refit, heaps.unit), heaps, wanted)
    before, after = map(mover.population, changes)
    return TwoPopulations(before, after)


def within_groups(refit: Refit, difference: Change, wanted: Quantities) -> Linearised:
    """The same change's effect on quantiles within groups, averaged over the population's rows."""
    dose = difference.sums(refit.rows).sum(axis=1)
    shares = np.array([np.interp(wanted.quantiles, GRID, point) for point in np.eye(len(GRID))]).T
    gradients = np.zeros((len(shares), *refit.estimates.values.shape))
    gradients[:, refit.positions(difference.terms)] = dose[None, :, None] * shares[:, None, :]
    return Linearised(
        values=np.einsum("sjk,jk->s", gradients, refit.estimates.values),
        by_group=np.zeros((len(shares), len(refit.rows.summaries.groups))),
        gradients=gradients,
    )


@dataclass(frozen=True)
class _Mover:
    refit: Refit
    ranks: Ranks
    heaps: Heaps
    wanted: Quantities

    def population(self, change: Change) -> Population:
        moved = self._moved(change)
        distribution = self._distribution(moved.clip(*self.heaps.bounds))
        is_free = distribution.outcomes == moved
        del moved
        quantities = {
            name: self._linearise(statistic, change, is_free) for name, statistic in self._statistics(distribution)
        }
        names = self.wanted.quantile_names
        lowest, highest = distribution.ends
        return Population(
            quantities=quantities | {GAP: quantities[names[-1]].less(quantities[names[0]])},
            density=density_of(distribution),
            lowest=lowest,
            highest=highest,
            held=float(distribution.weights[~is_free].sum()),
        )

    def _distribution(self, outcomes: Floats) -> Distribution:
        rows = self.refit.rows
        return Distribution(
            outcomes=outcomes, weights=rows.weights, sizes=rows.summaries.groups.sizes, rounded_to=self.heaps.unit
        )

    def _moved(self, change: Change) -> Floats:
        """y*, before any bound holds it."""
        effects, outcomes = self.refit.estimates.values, self.refit.rows.values[0]
        if change.by_group:
            doses = np.column_stack(list(change.by_group.values()))
            outcomes = outcomes + self.ranks.at_rows(doses @ effects[self.refit.positions(change.by_group)])
        for term, by_row in zip(self.refit.positions(change.by_row), change.by_row.values(), strict=True):
            outcomes = outcomes + by_row * self.ranks.at_rows(np.tile(effects[term], (self.ranks.group_count, 1)))
        return outcomes

    def _statistics(self, distribution: Distribution) -> Iterator[tuple[str, Statistic]]:
        """All but the gap, which is made of two quantiles. They come one at a time, since each holds whole columns."""
        wanted = self.wanted
        for name, quantile in zip(wanted.quantile_names, wanted.quantiles, strict=True):
            yield name, distribution.quantile(quantile)
        for name in wanted.statistics:
            if name != GAP:
                yield name, _STATISTICS[name](distribution)
        for name, (threshold, offset) in zip(wanted.threshold_names, self._thresholds, strict=True):
            share = distribution.share_below(threshold)
            yield name, share._replace(value=share.value + offset)

    @cached_property
    def _thresholds(self) -> list[tuple[float, float]]:
        """Each before rounding, and what makes the observed share there that of the values as they were recorded."""
        rows = self.refit.rows
        stored = rows.in_own_precision(self.wanted.thresholds).tolist()
        if not len(self.heaps.rounded_values):
            return [(threshold, 0.0) for threshold in stored]
        observed = self._distribution(rows.values[0])
        edges = [self.heaps.before_rounding(threshold) for threshold in stored]
        return [
            (edge, float(rows.weights @ ((observed.outcomes < threshold) - observed.parts_below(edge))))
            for threshold, edge in zip(stored, edges, strict=True)
        ]

    def _linearise(self, statistic: Statistic, change: Change, is_free: Bools) -> Linearised:
        """A row that a bound holds does not follow the effects."""
        gradient = np.zeros(self.refit.estimates.values.shape)
        rows = statistic.rows
        slopes = statistic.slopes * is_free[rows]
        if change.by_group:
            doses = np.vstack(list(change.by_group.values()))
            gradient[self.refit.positions(change.by_group)] = doses @ self.ranks.to_curves(slopes, rows)
        for term, by_row in zip(self.refit.positions(change.by_row), change.by_row.values(), strict=True):
            gradient[term] = self.ranks.to_curves(slopes * by_row[rows], rows).sum(axis=0)
        return Linearised(np.array([statistic.value]), statistic.influences[None], gradient[None])
