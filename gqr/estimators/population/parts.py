"""The fit's rows in parts of whole groups: a single one in memory, and on Dask one for each partition.

Whatever has an entry for each row stays in its part. Only sums over groups, and tallies of outcomes, leave it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.estimators.population.tally import Tally
from gqr.expressions.term_state import TermState
from gqr.formula.columns import Column
from gqr.io.frames import is_dask
from gqr.io.source import LoadedColumns, Source
from gqr.partitions.common_slopes import with_columns
from gqr.partitions.dask_frames import Partitions
from gqr.partitions.first_pass import refuse_stateful_terms
from gqr.partitions.results import PartitionResults
from gqr.sample.build import Sample, build_sample
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import EmptySampleError, Losses, add_up
from gqr.stage1.fitters import FirstStageFitter, Fits
from gqr.stage1.regressions import Regressions, factorise_groups
from gqr.stage1.summaries import MEAN, Quantile, Summaries
from gqr.stage1.summarise import FirstStagePlan, factorise
from gqr.threads import ONE_THREAD, ThreadOptions


@dataclass(frozen=True, kw_only=True)
class Part:
    """Some groups and their rows, both in the order of its sample."""

    columns: LoadedColumns  # of the data: the model's, and those that the scenarios give
    sample: Sample
    summaries: Summaries
    regressions: Regressions
    chosen: Bools | None = None  # (rows of the columns,) those that make up the population, if not all
    total_weight: float = 1.0  # of the population in all parts

    @classmethod
    def of(
        cls,
        columns: LoadedColumns,
        model_inputs: ModelInputs,
        term_state: TermState,
        fitter: FirstStageFitter,
        threads: ThreadOptions,
    ) -> Self:
        # No group is too small here: the fit has already chosen them.
        plan = FirstStagePlan(quantiles=MEAN, min_df=0, fitters=(), fitter=fitter)
        sample = build_sample(model_inputs, {name: columns[name] for name in model_inputs.columns}, term_state, threads)
        summaries, regressions = factorise(sample, model_inputs, plan, threads)
        return cls(columns=columns, sample=sample, summaries=summaries, regressions=regressions)

    def __sizeof__(self) -> int:
        """Dask places and spills its results by their size."""
        return self.sample.row_values.nbytes + sum(column.nbytes for column in self.columns.values())

    def take(self, is_kept: Bools) -> Self:
        positions = np.flatnonzero(is_kept)
        summaries, regressions = self.summaries.take_with_all_columns(positions), self.regressions.take(positions)
        return replace(self, summaries=summaries, regressions=regressions)

    def with_varying(self, varying: tuple[int, ...]) -> Self:
        """With the columns that vary in any part, for which common slopes have coordinates in all."""
        summaries = self.summaries.with_varying(varying)
        return replace(self, summaries=summaries, regressions=with_columns(self.regressions, summaries.varying_columns))

    def among(self, is_chosen: Bools) -> Self:
        chosen = np.zeros(self.data_rows.max() + 1, bool)
        chosen[self.data_rows] = is_chosen
        return replace(self, chosen=chosen)

    def scaled(self, by: float) -> Self:
        return replace(self, total_weight=self.total_weight * by)

    def with_fits(self, fits: Fits, fitter: FirstStageFitter, places: tuple[Quantile, ...]) -> Self:
        summaries = replace(self.summaries, quantiles=places, fitter=fitter, fits=fits)
        return replace(self, summaries=summaries)

    def regressions_of(self, outcomes: Floats) -> Regressions:
        """With other outcomes `(rows,)`."""
        regressions = self.regressions
        values = regressions.batch.values.copy()
        values[0, self._are_used_rows] = outcomes
        batch = regressions.batch._replace(values=values)
        least_squares = regressions.from_batch(factorise_groups(batch, regressions.threads).least_squares)
        return replace(regressions, batch=batch, least_squares=least_squares)

    @property
    def sizes(self) -> Ints:
        return self.summaries.groups.sizes

    @cached_property
    def data_rows(self) -> Ints:
        """`(rows,)`: their positions in the columns."""
        order = self.sample.row_order.order
        return order if len(self.sizes) == len(self.sample.groups) else order[self._are_used_rows]

    @cached_property
    def values(self) -> Floats:
        """`(p, rows)`: the outcome, then the varying columns."""
        values, summaries = self.regressions.rows()[0], self.summaries
        for coordinate, position in enumerate(summaries.varying, start=1):
            if position not in self.sample.varying:  # The regressions hold zeros there.
                values = values.copy() if values is self.regressions.batch.values else values
                values[coordinate] = np.repeat(summaries.means[:, position], self.sizes)
        return values

    @property
    def outcomes(self) -> Floats:
        return self.values[0]

    def observed(self, column: Column) -> Floats:
        """A term's values: by group, unless it varies within some."""
        coordinate = self.summaries.coordinate(column)
        if coordinate is None:
            return self.summaries.means[:, self.summaries.columns.index(column)]
        return self.values[coordinate]

    def by_row(self, values: Floats) -> Floats:
        """From values by row or by group."""
        return np.repeat(values, self.sizes) if len(values) == len(self.sizes) else values

    @property
    def sampling_weights(self) -> Floats:
        weights = self.sample.weights
        return np.ones(len(self.data_rows)) if weights is None else weights[self._are_used_rows]

    @cached_property
    def weights(self) -> Floats:
        """`(rows,)`: each one's share of the population."""
        weights = self.sampling_weights if self.chosen is None else self.sampling_weights * self.chosen[self.data_rows]
        return weights / self.total_weight

    def tally(self) -> Tally:
        """With the population's weights, and then the sampling weights."""
        return Tally.of(self.outcomes, [self.weights, self.sampling_weights])

    def group_weights(self) -> Floats:
        return self.group_sums(self.weights)

    def group_sums(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, np.cumsum(self.sizes) - self.sizes)

    @property
    def _are_used_rows(self) -> Bools:
        """Of the sample's."""
        is_used = np.isin(np.arange(len(self.sample.groups)), self.regressions.groups)
        return np.repeat(is_used, self.sample.row_order.sizes)


def load_parts(
    fitted: Summaries, data: Any, source: Source, given: dict[str, Any], threads: ThreadOptions
) -> PartitionResults[Part]:
    """With the columns that the scenarios have `given`. Raises EmptySampleError if no row is left."""
    model_inputs, term_state = fitted.model_inputs, fitted.design.term_state
    columns = source.take(model_inputs.columns)
    if not is_dask(data):
        return PartitionResults([Part.of(columns | given, model_inputs, term_state, fitted.fitter, threads)])
    refuse_stateful_terms(model_inputs, term_state)
    partitions = Partitions.of(data.assign(**given), (*model_inputs.columns, *given), threads)
    partitions = partitions.shuffled(model_inputs.spec.group)
    # A task takes one thread, since each of the threads runs a task.
    parts = partitions.run(_part_or_losses, model_inputs, term_state, fitted.fitter, ONE_THREAD)
    losses = list(parts.map(_losses))
    if None not in losses:
        raise EmptySampleError(add_up(*filter(None, losses)))
    return parts.take([position for position, own in enumerate(losses) if own is None])


def _part_or_losses(columns: LoadedColumns, *arguments: Any) -> Part | Losses:
    try:
        return Part.of(columns, *arguments)
    except EmptySampleError as empty:
        return empty.dropped


def _losses(part: Part | Losses) -> Losses | None:
    return None if isinstance(part, Part) else part
