"""A scenario's change in the terms, over all parts of the rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, OptionError, SpecificationWarning, nearest
from gqr.estimators.population.refit import FittedRows
from gqr.estimators.population.scenarios.adoption import event_changes
from gqr.estimators.population.scenarios.reading import Setting
from gqr.estimators.population.scenarios.terms import PartChange, evaluate, words
from gqr.formula.columns import Column
from gqr.partitions.results import PartitionResults
from gqr.stage1.saved.reuse import SAME

# A scenario is far outside the data if it lies beyond a column's range by more than this share of that range.
FAR = 0.25


@dataclass(frozen=True)
class Change:
    largest: dict[str, float]  # for each term that it changes, the largest |Δx|
    parts: PartitionResults[PartChange]
    notes: tuple[GqrWarning, ...] = ()
    constants: dict[str, float] = field(default_factory=dict)  # the terms to which it gives one value in all rows

    @classmethod
    def of(cls, parts: PartitionResults[PartChange]) -> Self:
        """In the terms that change in some part."""
        largest = {name: size for name, size in _largest(parts).items() if size}
        return cls(largest, parts.map(partial(PartChange.only, terms=list(largest))))

    @property
    def terms(self) -> list[str]:
        return list(self.largest)

    def less(self, other: "Change", rows: FittedRows) -> "Change":
        return Change.of(self.parts.map(PartChange.less, other.parts, rows.parts))

    def sums(self, rows: FittedRows, in_size: bool = False) -> Floats:
        """`(terms, groups)`: Σ w·Δx, or Σ w·|Δx|, over each group's rows of the population."""
        return rows.by_group(self.parts.map(partial(PartChange.sums, terms=self.terms, in_size=in_size), rows.parts))


def change_under(setting: Setting, rows: FittedRows, estimated: Sequence[str]) -> Change:
    """`estimated` are the fit's terms."""
    if rows.summaries.model_inputs.rollout and setting.columns:
        by_name = event_changes(rows, setting)
        changes = [PartChange({name: own[places] for name, own in by_name.items()}) for places in rows.places]
        return Change.of(rows.handed_out(changes))
    _refuse_unknown_words(list(rows.parts.map(partial(words, setting=setting))), setting.option)
    evaluated = rows.parts.map(partial(evaluate, setting=setting))
    parts, by_part = evaluated.map(attrgetter("change")), list(evaluated.map(attrgetter("ranges")))
    ranges = {column: np.array([own[column] for own in by_part]) for column in by_part[0]}
    largest, kept = _largest(parts), {}
    for column, ends in ranges.items():
        if largest[column.name] <= SAME * np.abs(ends[:, 2:]).max():
            continue
        if column.name in estimated:
            kept[column.name] = largest[column.name]
        elif not column.reference_levels:  # A reference level's effect is zero by definition.
            raise OptionError(
                f"{setting.option}= changes {column}, for which the fit has no estimate: it was absorbed or collinear, "
                "or it is a micro term, which only gqr.md estimates. To change some terms alone, name those, as in "
                '{"treat:post": 0}.'
            )
    constants = {column.name: float(ends[0, 0]) for column, ends in ranges.items() if not np.ptp(ends[:, :2])}
    parts = parts.map(partial(PartChange.only, terms=list(kept)))
    return Change(kept, parts, tuple(_far_notes(ranges, setting.option)), constants)


def _largest(parts: PartitionResults[PartChange]) -> dict[str, float]:
    by_part = list(parts.map(PartChange.largest))
    return {name: max(own[name] for own in by_part) for name in by_part[0]}


def _refuse_unknown_words(by_part: Sequence[Mapping[str, tuple[set[str], set[str]]]], option: str) -> None:
    """A misspelt word would pass for one more untreated value in a term such as I(arm == 'small')."""
    for name in dict.fromkeys(name for own in by_part for name in own):
        given, observed = (set().union(*(own[name][side] for own in by_part if name in own)) for side in (0, 1))
        if unknown := given - observed:
            raise OptionError(
                f"{option}= gives {name!r} the value {min(unknown)!r}, which it never has in the data. "
                f"{nearest(min(unknown), sorted(observed))}"
            )


def _far_notes(ranges: Mapping[Column, Floats], option: str) -> Iterator[GqrWarning]:
    outside = []
    for column, ends in ranges.items():
        (new_low, low), (new_high, high) = ends[:, ::2].min(axis=0), ends[:, 1::2].max(axis=0)
        farthest = new_low if low - new_low > new_high - high else new_high
        if not low - FAR * (high - low) <= farthest <= high + FAR * (high - low):
            outside.append(f"{column} to {farthest:g}, while it runs from {low:g} to {high:g}")
    if outside:
        yield SpecificationWarning(
            f"{option}= lies far outside the data: it takes {'; '.join(outside[:3])}. The effect then rests on "
            "the model's straight lines, and its errors do not show that. Choose a scenario nearer the data."
        )
