"""Results that stand under the estimates beside the standard errors: other p-values, and confidence sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

At = tuple[int, int]  # the positions of a term and a cell
Interval = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class TestOfFit:
    is_set: bool
    p_values: Mapping[At, float]
    sets: Mapping[At, Sequence[Interval]]
    level: float | None  # of the sets, if it is known
    uniform_p_value: float | None  # over all quantiles at once

    @property
    def term_positions(self) -> list[int]:
        return list(dict.fromkeys(term for term, _ in (*self.p_values, *self.sets)))


@dataclass(frozen=True, kw_only=True)
class ShownTest:
    name: str  # as the note calls it: "Permutation"
    is_set: bool
    by_fit: Mapping[int, TestOfFit]


def brackets_for(tests: Sequence[ShownTest], show: str | None) -> list[str]:
    """Each test's pair of signs. Sets always take brackets; p-values take brackets and braces by turns."""
    pairs = []
    p_value_count = 1 if show == "p" else 0
    for test in tests:
        pairs.append("[]" if test.is_set or p_value_count % 2 == 0 else "{}")
        if not test.is_set:
            p_value_count += 1
    return pairs
