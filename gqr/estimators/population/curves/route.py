"""The route by quantile curves: move each outcome by the effect at its own rank u (Melly and Pons's Remark 1).

    y* = y + Δx′δ̂(u)

A statistic T of the y* depends on the effect at the grid's point k by Σ w·IF′(y*)·Δx·(the row's weight on k).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.estimators.population.curves.jitter import is_coarse, jittered
from gqr.estimators.population.curves.ranks import GRID, Ranks, stretch_of, tail_spans
from gqr.estimators.population.functionals import Distribution, Functional, PartOutcomes, Statistic
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.parts import Part
from gqr.estimators.population.plot_densities import density_of
from gqr.estimators.population.populations import Linearised, Population, TwoPopulations
from gqr.estimators.population.quantities import GAP, GINI, Quantities
from gqr.estimators.population.refit import FittedRows, Refit
from gqr.estimators.population.scenarios.changes import Change
from gqr.estimators.population.scenarios.terms import PartChange
from gqr.estimators.population.tally import Tally, pooled
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.partitions.results import PartitionResults
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.regressions import Regressions

# Each of many parts is sent this many values of the distribution, for its rows' ranks in the Gini coefficient.
VALUES_FOR_GINI = 2**17
QUARTILES = (0.25, 0.75)  # for the bandwidth


def refit_on_grid(model: FittedModel, estimator: Estimator, rows: FittedRows, heaps: Heaps) -> Refit:
    # Groups that are large enough for the usual quantiles are not so for 0.01 and 0.99.
    is_left_to_gqr = model.summaries.choices or not {"bias_correction", "first_stage"} & estimator.named_options
    if is_left_to_gqr and not (estimator.fitter.corrects_bias or model.summaries.has_counts):
        estimator = estimator.offered(BiasCorrected(estimator.fitter))
    quantiles = tuple(GRID.tolist())
    unit = heaps.unit if is_coarse(heaps.unit, rows.summaries) else 0.0
    regressions = rows.parts.map(partial(_on_grid, unit=unit, lowest=heaps.values[0]))
    fits = rows.first_stage(estimator, quantiles, regressions)
    return rows.with_fits(fits, estimator.fitter, quantiles).refit(model, estimator)


def _on_grid(part: Part, unit: float, lowest: float) -> Regressions:
    return replace(part.regressions_of(jittered(part, unit, lowest)) if unit else part.regressions, quantiles=GRID)


def by_curves(refit: Refit, changes: Sequence[Change], heaps: Heaps, wanted: Quantities) -> TwoPopulations:
    rows = refit.rows
    spans, stretch = tail_spans(rows.summaries.chosen_fits[:, :, 0]), stretch_of(rows.summaries, heaps.unit)
    ranks = rows.parts.map(partial(Ranks.of, unit=heaps.unit, stretch=stretch), [spans[own] for own in rows.places])
    thresholds = _thresholds(rows, heaps, wanted)
    before, after = (_population(refit, change, ranks, heaps, wanted, thresholds) for change in changes)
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


def _thresholds(rows: FittedRows, heaps: Heaps, wanted: Quantities) -> list[tuple[float, float]]:
    """Each before rounding, and what makes the observed share there that of the values as they were recorded."""
    stored = rows.in_own_precision(wanted.thresholds).tolist()
    if not len(heaps.rounded_values):
        return [(threshold, 0.0) for threshold in stored]
    observed = Distribution(heaps.values, heaps.shares, heaps.unit)
    edges = [heaps.before_rounding(threshold) for threshold in stored]
    return [
        (edge, float(heaps.shares @ (heaps.values < threshold)) - observed.smooth_share_below(edge))
        for threshold, edge in zip(stored, edges, strict=True)
    ]


def _population(
    refit: Refit,
    change: Change,
    ranks: PartitionResults[Ranks],
    heaps: Heaps,
    wanted: Quantities,
    thresholds: Sequence[tuple[float, float]],
) -> Population:
    rows, positions = refit.rows, refit.positions(change.terms)
    effects = dict(zip(change.terms, refit.estimates.values[positions], strict=True))
    move = partial(_Moved.of, effects=effects, bounds=heaps.bounds, unit=heaps.unit)
    moved = rows.parts.map(move, change.parts, ranks)
    everyone, for_gini = _distributions(moved, wanted, heaps.unit)

    names = wanted.quantile_names
    statistics: dict[str, Functional] = {
        "mean": PartOutcomes.mean,
        GINI: partial(PartOutcomes.gini, everyone=for_gini),
        "within": PartOutcomes.variance_within,
        "between": partial(PartOutcomes.variance_between, mean=everyone.mean),
    }
    functionals = dict(zip(names, map(everyone.quantile, wanted.quantiles), strict=True))
    functionals |= {name: statistics[name] for name in wanted.statistics if name != GAP}
    functionals |= zip(wanted.threshold_names, (everyone.share_below(edge) for edge, _ in thresholds), strict=True)
    by_part = list(moved.map(partial(_Moved.linearise, functionals=list(functionals.values()), terms=change.terms)))

    values = np.sum([own.values for own in by_part], axis=0)
    values[len(values) - len(thresholds) :] += [offset for _, offset in thresholds]
    by_group = rows.by_group(own.by_group for own in by_part)
    by_group -= np.outer(by_group.sum(axis=1), rows.group_weights)
    gradients = np.zeros((len(values), *refit.estimates.values.shape))
    gradients[:, positions] = sum(own.gradients for own in by_part)
    quantities = {name: Linearised(values[[k]], by_group[[k]], gradients[[k]]) for k, name in enumerate(functionals)}
    lowest, highest = everyone.ends
    return Population(
        quantities=quantities | {GAP: quantities[names[-1]].less(quantities[names[0]])},
        density=density_of(everyone),
        lowest=lowest,
        highest=highest,
        held=sum(moved.map(_Moved.held)),
    )


def _distributions(
    moved: "PartitionResults[_Moved]", wanted: Quantities, unit: float
) -> tuple[Distribution, Distribution]:
    """That of all parts, and one that is short enough to be sent to each."""
    tally = pooled(moved.map(_Moved.tally), [*wanted.quantiles, *QUARTILES])
    everyone = Distribution(tally.values, tally.weights[0], unit, 1 / sum(moved.map(_Moved.squared_weights)))
    if len(moved) == 1:
        return everyone, everyone
    short = tally.shortened(VALUES_FOR_GINI)
    return everyone, Distribution(short.values, short.weights[0])


@dataclass(frozen=True)
class _Moved:
    """One part's rows under a scenario."""

    outcomes: PartOutcomes
    is_free: Bools  # (rows,) no bound holds it, so that it follows the effects
    change: PartChange
    ranks: Ranks

    @classmethod
    def of(
        cls,
        part: Part,
        change: PartChange,
        ranks: Ranks,
        effects: Mapping[str, Floats],
        bounds: tuple[float, float],
        unit: float,
    ) -> Self:
        """`effects` has each changed term's, on the grid."""
        moved = part.outcomes
        if change.by_group:
            doses = np.column_stack(list(change.by_group.values()))
            moved = moved + ranks.at_rows(doses @ [effects[name] for name in change.by_group])
        for name, by_row in change.by_row.items():
            moved = moved + by_row * ranks.at_rows(np.tile(effects[name], (ranks.group_count, 1)))
        outcomes = PartOutcomes(values=moved.clip(*bounds), weights=part.weights, sizes=part.sizes, rounded_to=unit)
        return cls(outcomes, outcomes.values == moved, change, ranks)

    def tally(self) -> Tally:
        return self.outcomes.tally()

    def held(self) -> float:
        return float(self.outcomes.weights[~self.is_free].sum())

    def squared_weights(self) -> float:
        return float(self.outcomes.weights @ self.outcomes.weights)

    def linearise(self, functionals: Sequence[Functional], terms: Sequence[str]) -> Linearised:
        """With gradients for the `terms` alone. The statistics come one at a time, since each holds whole columns."""
        return Linearised.stack([self._linearised(functional(self.outcomes), terms) for functional in functionals])

    def _linearised(self, statistic: Statistic, terms: Sequence[str]) -> Linearised:
        rows, change = statistic.rows, self.change
        slopes = statistic.slopes * self.is_free[rows]
        by_name = {
            name: self.ranks.to_curves(slopes * own[rows], rows).sum(axis=0) for name, own in change.by_row.items()
        }
        if change.by_group:
            doses = np.vstack(list(change.by_group.values()))
            by_name |= zip(change.by_group, doses @ self.ranks.to_curves(slopes, rows), strict=True)
        gradient = np.reshape([by_name[name] for name in terms], (1, len(terms), len(GRID)))
        return Linearised(np.array([statistic.value]), statistic.influences[None], gradient)
