"""A fit's own rows, found again in the data, and the fit made again on them at other quantiles or thresholds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Self, TypeVar

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, IdentificationError, counted
from gqr.estimators.population.parts import Part, load_parts
from gqr.fitting.checks.mass_points import with_ties
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.fitting.pipeline import estimate
from gqr.inference.estimates import Estimates
from gqr.inference.infer import infer
from gqr.io.source import Source
from gqr.partitions.common_slopes import fit_parts
from gqr.partitions.merge import merge_with_places
from gqr.partitions.results import PartitionResults
from gqr.partitions.survey import Survey, settled
from gqr.sample.dropped import EmptySampleError
from gqr.sample.groups import Groups
from gqr.stage1.fitters import FirstStageFitter, Fits, run_fitters
from gqr.stage1.regressions import Regressions
from gqr.stage1.saved.reuse import SAME, locate, rows_differ
from gqr.stage1.summaries import Quantile, Summaries
from gqr.stage1.summarise import FirstStagePlan
from gqr.stage1.thresholds import are_thresholds, in_precision
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

Value = TypeVar("Value")

_SAME_DATA = "Pass the data that the fit was made from. A change of policy goes in before= or after=."


@dataclass(frozen=True, kw_only=True)
class FittedRows:
    """The fit's groups, and the parts that hold their rows."""

    summaries: Summaries
    parts: PartitionResults[Part]
    places: list[Ints]  # for each part, its groups' positions in the summaries
    threads: ThreadOptions

    @classmethod
    def of(
        cls, fitted: Summaries, data: Any, source: Source, given: dict[str, Any], threads: ThreadOptions
    ) -> "FittedRows":
        """`given` are the scenarios' own columns."""
        try:
            parts = load_parts(fitted, data, source, given, threads)
        except EmptySampleError as error:
            raise DataError(f"These data are not the fit's own. {error} {_SAME_DATA}") from None
        everything, places = _merged(parts)
        if fitted.fitter.shares_slopes:
            parts = parts.map(partial(Part.with_varying, varying=everything.varying))
        positions = _find_groups(fitted, everything)
        in_order = np.argsort(positions)
        _require_same(fitted.take(in_order), everything.take(positions[in_order]))
        rows = cls(
            summaries=replace(everything, has_counts=fitted.has_counts), parts=parts, places=places, threads=threads
        )
        return rows._take(
            positions[in_order], fitted.groups.take(in_order)
        )._weighted()  # They know what the fit dropped.

    def among(self, are_chosen: PartitionResults[Bools]) -> Self:
        """With a population of some of these rows. The refit still uses all."""
        return replace(self, parts=self.parts.map(Part.among, are_chosen))._weighted()

    def first_stage(
        self, estimator: Estimator, places: tuple[Quantile, ...], regressions: PartitionResults[Regressions]
    ) -> PartitionResults[Fits]:
        """Each part's fits, as they would be if all were one."""
        fitter, fitters = estimator.fitter, estimator.fitters(places)
        if len(self.parts) > 1 and fitter.shares_slopes:
            fits = fit_parts(regressions, self.places, fitters, {}, False, self.threads)
            return self.handed_out([{name: values[own] for name, values in fits.items()} for own in self.places])
        if len(self.parts) > 1 and fitter.corrects_bias:
            surveys = list(self.parts.map(attrgetter("summaries")).map(partial(Survey.of, in_full=True), regressions))
            plan = FirstStagePlan(quantiles=places, min_df=0, fitters=fitters, fitter=fitter)
            fitters = settled(plan, surveys, lambda: surveys).fitters
        return regressions.map(partial(run_fitters, fitters, known={}))

    def handed_out(self, values: Sequence[Value]) -> PartitionResults[Value]:
        """One for each part, where that lies."""
        return self.parts.map(lambda _, value: value, values)

    def with_fits(self, fits: PartitionResults[Fits], fitter: FirstStageFitter, places: tuple[Quantile, ...]) -> Self:
        """At some quantiles or thresholds."""
        parts = self.parts.map(partial(Part.with_fits, fitter=fitter, places=places), fits)
        groups = self.summaries.groups
        summaries = _merged(parts)[0].take(np.arange(len(groups)), groups)
        return replace(self, parts=parts, summaries=replace(summaries, has_counts=self.summaries.has_counts))

    def refit(self, model: FittedModel, estimator: Estimator, offsets: Floats | None = None) -> "Refit":
        """The second stage, on the fits less any `offsets` `(groups, places)`."""
        summaries = explained = estimator.usable_groups(self.summaries)
        rows, kept = self, locate(self.summaries.groups, summaries.groups)
        if len(kept) < len(self.summaries.groups):  # A model that weights by variances may lose some here.
            rows = self._take(kept, summaries.groups)._weighted()
        if offsets is not None:
            less = summaries.chosen_fits.copy()
            less[:, :, 0] -= offsets[kept]
            explained = replace(summaries, fits={**summaries.fits, summaries.fitter: less})
        solution = estimate(estimator, explained)
        if are_thresholds(summaries.quantiles):
            solution = with_ties(solution, summaries)
        return Refit(replace(rows, summaries=summaries), solution, _infer(solution, model, self.threads))

    def by_group(self, by_part: Iterable[Floats]) -> Floats:
        """`(..., groups)`, from each part's own."""
        in_turn = np.concatenate(list(by_part), axis=-1)
        return in_turn[..., np.argsort(np.concatenate(self.places))]

    @cached_property
    def group_weights(self) -> Floats:
        """Each one's share of the population."""
        return self.by_group(self.parts.map(Part.group_weights))

    def in_own_precision(self, thresholds: Sequence[Any]) -> Floats:
        (precision,) = self.parts.take([0]).map(attrgetter("sample.outcome_precision"))
        return in_precision(thresholds, precision)

    def _take(self, positions: Ints, groups: Groups) -> Self:
        """Some groups, at rising positions. A part that is left without any goes."""
        new_places = np.full(len(self.summaries.groups), -1)
        new_places[positions] = np.arange(len(positions))
        used = [position for position, own in enumerate(self.places) if new_places[own].max() >= 0]
        places = [new_places[self.places[position]] for position in used]
        return replace(
            self,
            summaries=self.summaries.take_with_all_columns(positions, groups),
            parts=self.parts.take(used).map(Part.take, [own >= 0 for own in places]),
            places=[own[own >= 0] for own in places],
        )

    def _weighted(self) -> Self:
        """So that the population's weights sum to one."""
        return replace(self, parts=self.parts.map(partial(Part.scaled, by=float(self.group_weights.sum()))))


def _merged(parts: PartitionResults[Part]) -> tuple[Summaries, list[Ints]]:
    """In the order of the keys, as one part has them; and each part's places there."""
    by_part = parts.map(attrgetter("summaries"))
    if len(parts) > 1:
        return merge_with_places(by_part, (), {})
    (summaries,) = by_part
    return summaries, [np.arange(len(summaries.groups))]


@dataclass(frozen=True)
class Refit:
    rows: FittedRows
    solution: Solution
    estimates: Estimates

    def positions(self, names: Iterable[str]) -> list[int]:
        return [self.estimates.names.index(name) for name in names]


def _infer(solution: Solution, model: FittedModel, threads: ThreadOptions) -> Estimates:
    try:
        return infer(solution, model.inference, threads)
    except IdentificationError as error:
        if model.summaries.model_inputs.rollout is None:
            raise
        raise IdentificationError(
            "population() needs a roll-out's effect at every event time, and one of them rests on a single cluster, "
            'which the jackknife cannot leave out. Fit without small_sample="jackknife".'
        ) from error


def _find_groups(fitted: Summaries, new: Summaries) -> Ints:
    """The position of each of the fit's groups among the data's."""
    positions = locate(new.groups, fitted.groups)
    if (positions < 0).any():
        raise DataError(
            f"These data lack {counted(int((positions < 0).sum()), 'group')} of the fit, such as "
            f"{fitted.groups.describe(int(positions.argmin()))}. {_SAME_DATA}"
        )
    seen = len(fitted.groups) + sum(loss.groups for loss in fitted.groups.dropped)
    if len(new.groups) > seen:
        raise DataError(f"These data have {len(new.groups):,} groups, and the fit's had {seen:,}. {_SAME_DATA}")
    return positions


def _require_same(fitted: Summaries, new: Summaries) -> None:
    if new.varying != fitted.varying or [c.name for c in new.columns] != [c.name for c in fitted.columns]:
        raise DataError(f"On these data the formula gives other columns than in the fit. {_SAME_DATA}")
    same_order = np.arange(len(new.groups))
    tolerances = SAME * np.abs(fitted.means).max(axis=0)
    differences = {
        "the number of complete rows differs": new.groups.sizes != fitted.groups.sizes,
        "a regressor or an instrument differs": (np.abs(new.means - fitted.means) > tolerances).any(axis=1),
        "the outcome, a micro term or the weights differ": rows_differ(
            fitted, same_order, fitted.r_factors, new, new.r_factors
        ),
    }
    for reason, differs in differences.items():
        if differs.any():
            raise DataError(
                f"These data differ from the fit's in {counted(int(differs.sum()), 'group')}, such as "
                f"{new.groups.describe(int(differs.argmax()))}: {reason}. {_SAME_DATA}"
            )
