"""Shuffle a Dask frame, and run a function on each of its partitions. Dask is imported on first use."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from gqr.errors import GqrError, OptionError
from gqr.io.frames import from_pandas
from gqr.partitions.results import PartitionResults
from gqr.threads import ThreadOptions


@dataclass(frozen=True)
class Partitions:
    frame: Any  # a Dask frame of `columns` alone
    columns: tuple[str, ...]
    client: Any  # of a Dask cluster, or None for the local scheduler
    threads: ThreadOptions

    @classmethod
    def of(cls, frame: Any, columns: tuple[str, ...], threads: ThreadOptions) -> Self:
        client = _default_client()
        if client is not None and threads.count_was_given:
            raise OptionError("On a Dask cluster the workers' own threads do the work. Leave threads= out.")
        if not set(columns) <= set(map(str, frame.columns)):
            frame = frame.reset_index()
        return cls(frame[_own_names(frame, columns)], columns, client, threads)

    def shuffled(self, keys: tuple[str, ...]) -> Self:
        """With all rows that share their keys in one partition."""
        if self.frame.npartitions == 1:
            return self
        # A cluster shuffles through Arrow, which cannot hold categories such as the intervals of pd.cut.
        from dask.dataframe.utils import has_known_categories

        frame = self.frame
        categorical = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
        known = {name: frame.dtypes[name] for name in categorical if has_known_categories(frame[name])}
        if categorical:
            frame = frame.map_partitions(_with_plain_categories, known)
        frame = frame.shuffle(on=_own_names(frame, keys), ignore_index=True)
        return replace(self, frame=frame.map_partitions(_from_codes, known) if known else frame)

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(columns, *arguments)` of each partition."""
        return list(self.run(function, *arguments))

    def run(
        self, function: Callable[..., Any], *arguments: Any, earlier: PartitionResults[Any] | None = None
    ) -> PartitionResults[Any]:
        """The same, without bringing the results here. A partition's `earlier` result is its last argument."""
        import dask

        job = dask.delayed(_Job(self.columns, function, arguments), traverse=False)
        inputs = [self.frame.to_delayed()]
        if earlier is not None:
            inputs.append([item if self.client else dask.delayed(item, traverse=False) for item in earlier.items])
        tasks = [dask.delayed(_call)(job, *own) for own in zip(*inputs, strict=True)]
        items = self._compute_locally(tasks) if self.client is None else self._compute_on_cluster(tasks)
        results: PartitionResults[Any] = PartitionResults(items, self.client, self.threads.count)
        for error in results.map(_error_in):
            if error is not None:
                raise error
        return results

    def _compute_locally(self, tasks: list[Any]) -> list[Any]:
        import dask
        from dask.diagnostics import ProgressBar

        threads = self.threads
        with ProgressBar(minimum=threads.progress_delay, out=sys.stderr) if threads.shows_progress else nullcontext():
            return list(dask.compute(*tasks, num_workers=threads.count))

    def _compute_on_cluster(self, tasks: list[Any]) -> list[Any]:
        from distributed import as_completed

        futures = self.client.compute(tasks)
        bar = self.threads.progress_bar("partitions", len(futures))
        if bar is not None:
            with bar:
                for _ in as_completed(futures):
                    bar.update(1)
        return futures


class _Job:
    """A function of a partition's columns. As an object, it keeps Dask from searching its arguments."""

    def __init__(self, columns: tuple[str, ...], function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.columns = columns
        self.function = function
        self.arguments = arguments

    def __call__(self, partition: pd.DataFrame, *earlier: Any) -> Any:
        try:
            return self.function(from_pandas(partition).take(self.columns), *self.arguments, *earlier)
        except GqrError as error:  # Returned, it reaches the user as it is, and the worker logs no crash.
            return error


def _call(job: _Job, partition: pd.DataFrame, *earlier: Any) -> Any:
    return job(partition, *earlier)


def _error_in(result: Any) -> GqrError | None:
    return result if isinstance(result, GqrError) else None


def _with_plain_categories(partition: pd.DataFrame, known: dict[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    """Codes for the categories that all partitions share, and text for any other intervals."""
    partition = partition.copy(deep=False)
    for name, dtype in partition.dtypes.items():
        if name in known:
            partition[name] = partition[name].cat.set_categories(known[name].categories).cat.codes
        elif isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.IntervalIndex):
            partition[name] = partition[name].cat.rename_categories(str)
    return partition


def _from_codes(partition: pd.DataFrame, known: dict[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    partition = partition.copy(deep=False)
    for name, dtype in known.items():
        partition[name] = pd.Categorical.from_codes(partition[name], dtype=dtype)
    return partition


def _own_names(frame: Any, columns: tuple[str, ...]) -> list[Any]:
    """The frame's names for some columns, which need not be text."""
    by_text = {str(name): name for name in frame.columns}
    return [by_text[name] for name in columns]


def _default_client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None
