"""What the terms learnt from a sample."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from gqr.formula.factors import Factor

# What one call of a transform learnt: a mean, a scale, knots.
LearntParameters = dict[Any, Any]


@dataclass
class TermState:
    """All that was decided from a sample's rows. Handed to another sample, it makes the same columns.

    An entry that is there is obeyed, and one that lacks is added. A saved first stage stores the fields by name.
    """

    numeric: dict[str, bool] = field(default_factory=dict)  # by use and text column: whether it holds numbers
    levels: dict[str, list[str]] = field(default_factory=dict)  # by factor
    states: dict[str, list[LearntParameters]] = field(default_factory=dict)  # by factor, one for each transform
    statistics: dict[str, list[float]] = field(default_factory=dict)  # by factor: x.mean() and its like
    level_pairs: dict[str, list[list[str]]] = field(default_factory=dict)  # by i(a, b): those that occur
    value_labels: dict[str, dict[str, float]] = field(default_factory=dict)  # by column: the number of each label
    orders: dict[str, list[str]] = field(default_factory=dict)  # by column of ordered categories
    varies: dict[str, bool] = field(default_factory=dict)  # by the x of x - mean(x): whether it does within groups
    level_order: dict[str, list[str]] = field(default_factory=dict)  # by factor: an order for the levels that occur

    def has_learnt(self, factor: Factor) -> bool:
        return factor.name in self.states or factor.name in self.statistics

    def for_refit(self, factors: Iterable[Factor]) -> Self:
        """For a fit on some of the same groups, which has only the levels that occur in them.

        A contrast keeps all its levels, since the values of its columns depend on them.
        """
        with_contrast = {factor.name for factor in factors if factor.has_contrast}
        levels = {name: levels for name, levels in self.levels.items() if name in with_contrast}
        return replace(self, levels=levels, level_order=self.levels, level_pairs={})

    def in_known_order(self, key: str, levels: list[str]) -> list[str]:
        position = {level: k for k, level in enumerate(self.level_order.get(key, []))}
        return sorted(levels, key=position.__getitem__) if position.keys() >= set(levels) else levels


def numeric_key(use: str, column: str) -> str:
    """Where `TermState.numeric` holds the decision for one use of a text column."""
    return f"{use} {column}"
