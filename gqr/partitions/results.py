"""The partitions' results, which on a cluster stay with the workers until they are read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")
Other = TypeVar("Other")

# Enough to hide a round trip, and few enough to take little of the client's memory.
FETCHED_AT_ONCE = 8


@dataclass(frozen=True)
class PartitionResults(Generic[Result]):
    items: Sequence[Any]  # the results, or on a cluster their futures
    client: Any = None

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Result]:
        for first in range(0, len(self.items), FETCHED_AT_ONCE):
            batch = self.items[first : first + FETCHED_AT_ONCE]
            yield from batch if self.client is None else self.client.gather(batch)

    def take(self, positions: Sequence[int]) -> "PartitionResults[Result]":
        return PartitionResults([self.items[position] for position in positions], self.client)

    def map(self, function: Callable[[Result], Other]) -> "PartitionResults[Other]":
        """The function of each result, computed where that lies."""
        if self.client is None:
            return PartitionResults([function(item) for item in self.items])
        return PartitionResults(self.client.map(function, self.items, pure=False), self.client)
