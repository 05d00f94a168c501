"""Let Dask bring each group's rows together, summarise every partition, and collect only the summaries."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from gqr.errors import GqrError, OptionError
from gqr.io.frames import dask_source, from_pandas
from gqr.io.source import LoadedColumns
from gqr.partitions.merge import merge, refuse_split_groups
from gqr.partitions.survey import refuse_learning, survey
from gqr.sample.build import EmptySampleError, build_sample
from gqr.sample.complete import Request
from gqr.sample.ledger import Ledger, add_up
from gqr.sample.values import Recipe
from gqr.sample.variables import read_variable
from gqr.stage1.engine import SECONDS_BEFORE_PROGRESS, ThreadOptions
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import Plan, summarise


class _Report(NamedTuple):
    summaries: Summaries | None  # None if no group is left
    dropped: Ledger
    incomplete: dict[str, pd.Index]
    keys: pd.Index | None  # of every group with a complete row


class _Job:
    """A function of a partition's table. As an object, it keeps Dask from searching its arguments."""

    def __init__(self, columns: tuple[str, ...], function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.columns, self.function, self.arguments = columns, function, arguments

    def __call__(self, partition: pd.DataFrame) -> Any:
        try:
            return self.function(from_pandas(partition).take(self.columns), *self.arguments)
        except GqrError as error:  # Returned, it reaches the user as it is, and the worker logs no crash.
            return error


def _summarise(table: LoadedColumns, request: Request, recipe: Recipe, plan: Plan) -> _Report:
    try:
        sample = build_sample(request, table, recipe)
    except EmptySampleError as empty:
        clusters = [read_variable(name, table[name]) for name in request.cluster]
        return _Report(None, empty.dropped, {variable.name: variable.distinct() for variable in clusters}, None)
    try:
        summaries = summarise(sample, plan)[0]
    except EmptySampleError as empty:
        return _Report(None, empty.dropped, sample.incomplete_clusters, sample.groups.index)
    return _Report(summaries, summaries.groups.dropped, sample.incomplete_clusters, sample.groups.index)


def summarise_partitions(
    frame: Any, request: Request, saved: Recipe | None, plan: Plan, whole_groups: bool
) -> Summaries:
    import dask

    refuse_learning(request, saved)
    empty = dask_source(frame).take(request.columns)
    names = {str(name): name for name in frame.columns}
    if not set(request.columns) <= set(names):
        frame = frame.reset_index()
        names = {str(name): name for name in frame.columns}
    frame = frame[[names[name] for name in request.columns]]
    client = _client()
    if client is not None and plan.pace.chosen:
        raise OptionError("On a Dask cluster the workers' own threads do the work. Leave threads= out.")

    def each(rows: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        job = dask.delayed(_Job(request.columns, function, arguments), traverse=False)
        results = _compute([dask.delayed(_call)(job, part) for part in rows.to_delayed()], client, plan.pace)
        for result in results:
            if isinstance(result, GqrError):
                raise result
        return results

    together = (
        frame
        if whole_groups or frame.npartitions == 1
        else frame.shuffle(on=[names[name] for name in request.spec.group], ignore_index=True)
    )
    uses_groups = any(factor.uses_group for factor in request.spec.factors)
    recipe = survey(request, lambda *call: each(together if uses_groups else frame, *call), empty, saved)
    # Dask runs one task on each of a worker's threads, so a task takes no more.
    reports = each(together, _summarise, request, recipe, replace(plan, pace=ThreadOptions()))
    dropped = add_up(*(report.dropped for report in reports))
    if keys := [report.keys for report in reports if report.keys is not None]:
        refuse_split_groups(keys)
    if not (parts := [report.summaries for report in reports if report.summaries is not None]):
        raise EmptySampleError(dropped)
    return merge(parts, dropped, [report.incomplete for report in reports])


def _call(job: _Job, partition: pd.DataFrame) -> Any:
    return job(partition)


def _client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


def _compute(tasks: list[Any], client: Any, pace: ThreadOptions) -> list[Any]:
    import dask
    from dask.diagnostics import ProgressBar

    delay = 0 if pace.progress else SECONDS_BEFORE_PROGRESS
    if client is None:
        with ProgressBar(minimum=delay, out=sys.stderr) if pace.shows_progress else nullcontext():
            return list(dask.compute(*tasks, num_workers=pace.threads))
    from distributed import as_completed
    from tqdm import tqdm

    futures = client.compute(tasks)
    for _ in tqdm(
        as_completed(futures), "partitions", len(futures), leave=False, delay=delay, disable=not pace.shows_progress
    ):
        pass
    return client.gather(futures)
