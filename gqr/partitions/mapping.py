"""The one way to run a function on the micro rows of every group, wherever the data are."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Generic, Self, TypeVar

import pandas as pd

from gqr.expressions.term_state import TermState
from gqr.expressions.variables import read_variable
from gqr.io.frames import is_dask
from gqr.io.source import LoadedColumns, Source
from gqr.partitions.dask_frames import Partitions
from gqr.partitions.first_pass import refuse_stateful_terms, run_first_pass
from gqr.partitions.merge import joined, refuse_split_groups
from gqr.partitions.results import PartitionResults
from gqr.sample.build import Sample, build_sample
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import EmptySampleError, Losses, add_up
from gqr.sample.shared import sample_of
from gqr.threads import ONE_THREAD, ThreadOptions

Result = TypeVar("Result")
Other = TypeVar("Other")
# It gets a sample of whole groups and the threads that it may use. It may raise EmptySampleError.
GroupFunction = Callable[[Sample, ThreadOptions], Result]


@dataclass(frozen=True)
class MicroData:
    """The user's data, and what a model takes from them. No row is loaded yet."""

    data: Any
    source: Source
    model_inputs: ModelInputs
    whole_groups: bool = False  # on Dask, no group lies in two partitions


@dataclass(frozen=True)
class Mapped(Generic[Result]):
    results: PartitionResults[Result]  # one for each set of groups; in memory, a single one
    dropped_in_empty_sets: Losses  # from the sets in which no group was left
    incomplete_clusters: dict[str, pd.Index]  # over all sets

    def map(self, function: Callable[[Result], Other]) -> "Mapped[Other]":
        return Mapped(self.results.map(function), self.dropped_in_empty_sets, self.incomplete_clusters)


def map_groups(
    micro: MicroData, function: GroupFunction[Result], term_state: TermState | None, threads: ThreadOptions
) -> Mapped[Result]:
    """Build samples of whole groups, and call `function` on each. A fit's `term_state` gives its columns again."""
    if is_dask(micro.data):
        return PartitionSamples.of(micro, term_state, threads).map(function)
    sample = sample_of(micro.source, micro.model_inputs, term_state, threads)
    return Mapped(PartitionResults([function(sample, threads)]), (), sample.incomplete_clusters)


@dataclass(frozen=True)
class _PartitionReport:
    has_result: bool  # if not, no group is left
    dropped: Losses  # only if no group is left
    incomplete_clusters: dict[str, pd.Index]
    keys: pd.Index | None  # of every group with a complete row


@dataclass(frozen=True)
class _PartitionsMapped(Mapped[Result]):
    outputs: PartitionResults[tuple[_PartitionReport, Any]]  # of every partition, with a result or none


@dataclass(frozen=True)
class PartitionSamples:
    """A Dask frame whose partitions hold whole groups and agree on the levels. Each `map` reads it once."""

    by_group: Partitions
    model_inputs: ModelInputs
    term_state: TermState

    @classmethod
    def of(cls, micro: MicroData, saved_term_state: TermState | None, threads: ThreadOptions) -> Self:
        model_inputs = micro.model_inputs
        refuse_stateful_terms(model_inputs, saved_term_state)
        column_types = micro.source.take(model_inputs.columns)
        as_given = Partitions.of(micro.data, model_inputs.columns, threads)
        by_group = as_given if micro.whole_groups else as_given.shuffled(model_inputs.spec.group)
        uses_group_means = any(factor.uses_group for factor in model_inputs.spec.factors)
        for_first_pass = by_group if uses_group_means else as_given
        term_state = run_first_pass(model_inputs, for_first_pass.map, column_types, saved_term_state)
        return cls(by_group, model_inputs, term_state)

    def map(self, function: Callable[..., Result], earlier: Mapped[Any] | None = None) -> Mapped[Result]:
        """As `map_groups`. After the threads, the function gets its partition's result of any `earlier` map."""
        assert earlier is None or isinstance(earlier, _PartitionsMapped)
        outputs = self.by_group.run(
            _run_on_partition,
            self.model_inputs,
            self.term_state,
            function,
            earlier=None if earlier is None else earlier.outputs,
        )
        reports: list[_PartitionReport] = list(outputs.map(itemgetter(0)))
        if keys := [report.keys for report in reports if report.keys is not None]:
            refuse_split_groups(keys)
        with_result = [position for position, report in enumerate(reports) if report.has_result]
        dropped = add_up(*(report.dropped for report in reports))
        if not with_result:
            raise EmptySampleError(dropped)
        incomplete_clusters = {
            name: joined([report.incomplete_clusters[name] for report in reports]).unique()
            for name in self.model_inputs.label_columns
        }
        return _PartitionsMapped(outputs.take(with_result).map(itemgetter(1)), dropped, incomplete_clusters, outputs)


def _run_on_partition(
    loaded: LoadedColumns,
    model_inputs: ModelInputs,
    term_state: TermState,
    function: Callable[..., Any],
    *earlier: tuple[_PartitionReport, Any],
) -> tuple[_PartitionReport, Any]:
    for report, _ in earlier:
        if not report.has_result:  # No group was left then, so there is nothing to go on from.
            return report, None
    try:
        sample = build_sample(model_inputs, loaded, term_state)
    except EmptySampleError as empty:
        all_clusters = {name: read_variable(name, loaded[name]).distinct() for name in model_inputs.label_columns}
        return _PartitionReport(False, empty.dropped, all_clusters, None), None
    try:
        # Dask runs one task on each of a worker's threads, so a task takes no more.
        result = function(sample, ONE_THREAD, *(own for _, own in earlier))
    except EmptySampleError as empty:
        return _PartitionReport(False, empty.dropped, sample.incomplete_clusters, sample.groups.index), None
    return _PartitionReport(True, (), sample.incomplete_clusters, sample.groups.index), result
