"""Something that comes in parts, each of whole groups: a single one in memory, and one for each partition on Dask."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

Part = TypeVar("Part", covariant=True)
Other = TypeVar("Other")


class Parts(Protocol[Part]):
    def __iter__(self) -> Iterator[Part]:
        """Bring them here."""

    def map(self, function: Callable[[Part], Other]) -> "Parts[Other]":
        """The function of each, computed and left where that lies."""


@dataclass(frozen=True)
class OnePart(Parts[Part]):
    whole: Part

    def __iter__(self) -> Iterator[Part]:
        yield self.whole

    def map(self, function: Callable[[Part], Other]) -> Parts[Other]:
        return OnePart(function(self.whole))
