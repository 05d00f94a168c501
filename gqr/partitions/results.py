"""The partitions' results, which on a cluster stay with the workers until they are read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from gqr.threads import ThreadOptions

Result = TypeVar("Result")
Other = TypeVar("Other")

# Enough to hide a round trip, and few enough to take little of the client's memory.
FETCHED_AT_ONCE = 8


@dataclass(frozen=True)
class PartitionResults(Generic[Result]):
    items: Sequence[Any]  # the results, or on a cluster their futures
    client: Any = None
    thread_count: int = 1  # without a cluster

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Result]:
        for first in range(0, len(self.items), FETCHED_AT_ONCE):
            batch = self.items[first : first + FETCHED_AT_ONCE]
            yield from batch if self.client is None else self.client.gather(batch)

    def take(self, positions: Sequence[int]) -> "PartitionResults[Result]":
        return replace(self, items=[self.items[position] for position in positions])

    def map(
        self, function: Callable[..., Other], *beside: "Sequence[Any] | PartitionResults[Any]"
    ) -> "PartitionResults[Other]":
        """The function of each result, computed where that lies.

        Each of `beside` gives it one more argument for each partition: a value from here, or another result.
        """
        tasks = []
        for position, item in enumerate(self.items):
            values = {place: one[position] for place, one in enumerate(beside) if isinstance(one, Sequence)}
            results = [one.items[position] for one in beside if not isinstance(one, Sequence)]
            tasks.append((partial(_call, function, values), item, *results))
        if self.client is None:
            items = ThreadOptions(self.thread_count).map(lambda task: task[0](*task[1:]), tasks, "")
        elif beside:
            items = [self.client.submit(*task, pure=False) for task in tasks]
        else:
            items = self.client.map(function, self.items, pure=False)
        return PartitionResults(items, self.client, self.thread_count)


def _call(function: Callable[..., Other], values: dict[int, Any], item: Any, *results: Any) -> Other:
    """The `values` are held by their places, apart from the arguments that Dask searches for futures."""
    others = iter(results)
    places = range(len(values) + len(results))
    return function(item, *(values[place] if place in values else next(others) for place in places))
