"""What the user asked a table to show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gqr import options
from gqr.errors import OptionError, nearest
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.report.arguments import read_texts
from gqr.report.tables.shown_tests import ShownTest
from gqr.stage1.summaries import Quantile

LAYOUTS = ("auto", "quantiles", "models", "grid", "specifications")
STARS = (0.1, 0.05, 0.01)
MOST_STARS = 4
STATISTICS = (
    "outcome",
    "uniform_p",
    "pretrends",
    "observations",
    "groups",
    "clusters",
    "fixed_effects",
    "weights",
    "group_weights",
    "point",
    "instrument_f",
    "j",
)


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The arguments of `gqr.table`, checked."""

    layout: str = "auto"
    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    quantiles: Any = None
    group_quantiles: Any = None
    show: str | None = "se"
    stars: tuple[float, ...] = STARS
    digits: int | None = None
    statistics: tuple[str, ...] | None = None  # None for those that suit the layout
    tests: tuple[ShownTest, ...] = ()
    baseline: str | None = None
    baselines: Sequence[Mapping[Quantile, float] | None] = ()  # for each fit
    numbered: bool | None = None
    rows: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    caption: str | None = None
    label: str | None = None
    columns: int | None = None

    def choose_terms(self, terms: Sequence[Column]) -> list[Column]:
        kept = list(terms) if self.keep is None else _matching(self.keep, terms, "keep")
        shown = set(kept).difference(_matching(self.drop, terms, "drop"))
        ordered = dict.fromkeys([*_matching(self.order, terms, "order"), *kept])
        chosen = [term for term in ordered if term in shown]
        if not chosen:
            raise OptionError("keep and drop leave no term to show.")
        return chosen


def _matching(names: Sequence[str], terms: Sequence[Column], option: str) -> list[Column]:
    found = []
    for name in names:
        matches = select(terms, name, with_interactions=True)
        if not matches:
            raise OptionError(f"{option} names {name!r}, which matches no term. {nearest(name, terms)}")
        found += matches
    return list(dict.fromkeys(found))


def read_stars(value: Any) -> tuple[float, ...]:
    """The significance levels, from the one that earns a single star."""
    if value is True:
        return STARS
    if value is None or value is False:
        return ()
    levels = options.as_list(value)
    if len(levels) > MOST_STARS or not all(options.is_number(level) and 0 < level < 1 for level in levels):
        raise OptionError(f"stars takes up to four significance levels, such as {STARS}, or None.")
    return tuple(sorted(set(map(float, levels)), reverse=True))


def read_statistics(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    return tuple(options.read_choice(name, "A statistic", STATISTICS) for name in read_texts(value, "statistics"))


def read_rows(value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise OptionError('rows is a dict such as {"Controls": ["No", "Yes"]}.')
    return value or {}
