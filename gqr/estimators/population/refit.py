"""A fit's own rows, found again in the data, and the fit made again on them at other quantiles or thresholds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, IdentificationError, counted
from gqr.fitting.checks.mass_points import with_ties
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.fitting.pipeline import estimate
from gqr.inference.estimates import Estimates
from gqr.inference.infer import infer
from gqr.io.source import Source
from gqr.sample.build import Sample, build_sample
from gqr.sample.dropped import EmptySampleError
from gqr.stage1.fitters import Fits
from gqr.stage1.regressions import Regressions, factorise_groups
from gqr.stage1.saved.reuse import SAME, locate, rows_differ
from gqr.stage1.summaries import MEAN, Quantile, Summaries
from gqr.stage1.summarise import FirstStagePlan, factorise
from gqr.stage1.thresholds import are_thresholds, in_precision
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

_SAME_DATA = "Pass the data that the fit was made from. A change of policy goes in before= or after=."


@dataclass(frozen=True, kw_only=True)
class FittedRows:
    """The fit's groups and rows, both in the order of the data's sample."""

    sample: Sample
    summaries: Summaries
    regressions: Regressions
    chosen: Bools | None = None  # (rows of the data,) those that make up the population, if not all

    @classmethod
    def of(cls, fitted: Summaries, source: Source, threads: ThreadOptions) -> Self:
        model_inputs = fitted.model_inputs
        for column in model_inputs.columns:
            source.require(column, "The fit")
        # No group is too small here: the fit has already chosen them.
        plan = FirstStagePlan(quantiles=MEAN, min_df=0, fitters=(), fitter=fitted.fitter)
        try:
            sample = build_sample(model_inputs, source.take(model_inputs.columns), fitted.design.term_state)
            everything, regressions = factorise(sample, model_inputs, plan, threads)
        except EmptySampleError as error:
            raise DataError(f"These data are not the fit's own. {error} {_SAME_DATA}") from None
        positions = _find_groups(fitted, everything)
        in_order = np.argsort(positions)
        _require_same(fitted.take(in_order), everything.take(positions[in_order]))
        groups = fitted.groups.take(in_order)  # They know what the fit dropped.
        summaries = replace(everything.take_with_all_columns(positions[in_order], groups), has_counts=fitted.has_counts)
        return cls(sample=sample, summaries=summaries, regressions=regressions.take(positions[in_order]))

    def among(self, is_chosen: Bools) -> Self:
        """With a population of some of these rows. The refit still uses all."""
        chosen = np.zeros(self.data_rows.max() + 1, bool)
        chosen[self.data_rows] = is_chosen
        return replace(self, chosen=chosen)

    def refit(
        self,
        model: FittedModel,
        estimator: Estimator,
        places: tuple[Quantile, ...],
        fits: Fits,
        offsets: Floats | None = None,
    ) -> "Refit":
        """The second stage, on first-stage `fits` at quantiles or thresholds, less any `offsets` of the groups."""
        groups, regressions = self.summaries.groups, self.regressions
        own = replace(self.summaries, quantiles=places, fitter=estimator.fitter, fits=fits)
        summaries = estimator.usable_groups(own.take(np.arange(len(groups)), groups))
        explained = summaries
        if offsets is not None:
            less = summaries.chosen_fits.copy()
            less[:, :, 0] -= offsets[locate(groups, summaries.groups)]
            explained = replace(summaries, fits={**summaries.fits, summaries.fitter: less})
        solution = estimate(estimator, explained)
        if are_thresholds(places):
            solution = with_ties(solution, summaries)
        if len(summaries.groups) < len(groups):  # A model that weights by variances may lose some at the new quantiles.
            regressions = regressions.take(locate(groups, summaries.groups))
        rows = replace(self, summaries=summaries, regressions=regressions)
        return Refit(rows, solution, _infer(solution, model, regressions.threads))

    def regressions_of(self, outcomes: Floats) -> Regressions:
        """With other outcomes `(rows,)`."""
        regressions = self.regressions
        values = regressions.batch.values.copy()
        values[0, np.repeat(self.are_used_groups, self.sample.row_order.sizes)] = outcomes
        batch = regressions.batch._replace(values=values)
        least_squares = regressions.from_batch(factorise_groups(batch, regressions.threads).least_squares)
        return replace(regressions, batch=batch, least_squares=least_squares)

    @property
    def are_used_groups(self) -> Bools:
        """Of the sample's."""
        return np.isin(np.arange(len(self.sample.groups)), self.regressions.groups)

    @cached_property
    def data_rows(self) -> Ints:
        """`(rows,)`: their positions in the data."""
        is_used, row_order = self.are_used_groups, self.sample.row_order
        return row_order.order if is_used.all() else row_order.order[np.repeat(is_used, row_order.sizes)]

    @cached_property
    def values(self) -> Floats:
        """`(p, rows)`: the outcome, then the varying columns."""
        values, varying = self.regressions.rows()[0], self.sample.varying
        if varying == self.summaries.varying:
            return values
        return values[[0, *(1 + varying.index(position) for position in self.summaries.varying)]]

    @property
    def sampling_weights(self) -> Floats:
        weights = self.sample.weights
        if weights is None:
            return np.ones(len(self.data_rows))
        return weights[np.repeat(self.are_used_groups, self.sample.row_order.sizes)]

    @cached_property
    def weights(self) -> Floats:
        """`(rows,)`: each one's share of the population."""
        weights = self.sampling_weights if self.chosen is None else self.sampling_weights * self.chosen[self.data_rows]
        return weights / weights.sum()

    @cached_property
    def group_weights(self) -> Floats:
        return self.group_sums(self.weights)

    def group_sums(self, by_row: Floats) -> Floats:
        sizes = self.summaries.groups.sizes
        return np.add.reduceat(by_row, np.cumsum(sizes) - sizes)

    def in_own_precision(self, thresholds: Sequence[Any]) -> Floats:
        return in_precision(thresholds, self.sample.outcome_precision)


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
