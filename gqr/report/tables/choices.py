"""What the user asked a table to show."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from gqr import options
from gqr.errors import OptionError, nearest
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.stage1.summaries import Quantile
from gqr.stage2.cells import find_quantile

STARS = (0.1, 0.05, 0.01)
STATISTICS = ("observations", "groups", "clusters", "fixed_effects", "group_weights", "point", "instrument_f", "j")


def read_texts(value: Any, name: str) -> tuple[str, ...]:
    texts = () if value is None else tuple(options.as_list(value))
    if wrong := [text for text in texts if not isinstance(text, str)]:
        raise OptionError(f"{name} takes text, not {wrong[0]!r}.")
    return texts


def read_text(value: Any, name: str) -> str | None:
    if value is not None and not isinstance(value, str):
        raise OptionError(f"{name} takes text, not {value!r}.")
    return value


def read_labels(value: Any) -> dict[str, str]:
    if value is not None and not isinstance(value, Mapping):
        raise OptionError(f'labels is a dict such as {{"d": "Treatment"}}, not a {type(value).__name__}.')
    return {str(name): text if isinstance(text, str) else str(text) for name, text in (value or {}).items()}


def choose_quantiles(wanted: Any, known: Iterable[Quantile], what: str) -> list[Quantile]:
    ordered = sorted(set(known), key=lambda quantile: 2.0 if isinstance(quantile, str) else quantile)
    if wanted is None:
        return ordered
    if not ordered or not (items := options.as_list(wanted)):
        raise OptionError(f"There is no {what} to choose." + " Only Chen has them." * (not ordered))
    return [ordered[position] for position in sorted({find_quantile(item, ordered, what) for item in items})]


@dataclass(frozen=True)
class Choices:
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
    statistics: tuple[str, ...] = STATISTICS
    rows: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    caption: str | None = None
    label: str | None = None
    columns: int | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        stars = (
            STARS
            if given["stars"] is True
            else ()
            if given["stars"] is None or given["stars"] is False
            else options.as_list(given["stars"])
        )
        if len(stars) > 4 or not all(options.is_number(level) and 0 < level < 1 for level in stars):
            raise OptionError(f"stars takes up to four significance levels, such as {STARS}, or None.")
        if given["rows"] is not None and not isinstance(given["rows"], Mapping):
            raise OptionError('rows is a dict such as {"Controls": ["No", "Yes"]}.')
        statistics = STATISTICS if given["statistics"] is None else read_texts(given["statistics"], "statistics")
        return cls(
            layout=options.read_choice(given["layout"], "layout", ("auto", "quantiles", "models", "grid")),
            keep=None if given["keep"] is None else read_texts(given["keep"], "keep"),
            drop=read_texts(given["drop"], "drop"),
            order=read_texts(given["order"], "order"),
            labels=read_labels(given["labels"]),
            quantiles=given["quantiles"],
            group_quantiles=given["group_quantiles"],
            show=None if given["show"] is None else options.read_choice(given["show"], "show", ("se", "ci", "p")),
            stars=tuple(sorted(set(map(float, stars)), reverse=True)),
            digits=None if given["digits"] is None else options.read_count(given["digits"], "digits", 0, 15),
            statistics=tuple(options.read_choice(name, "A statistic", STATISTICS) for name in statistics),
            rows=given["rows"] or {},
            notes=read_texts(given["notes"], "notes"),
            caption=read_text(given["caption"], "caption"),
            label=read_text(given["label"], "label"),
            columns=None if given["columns"] is None else options.read_count(given["columns"], "columns"),
        )

    def choose_terms(self, terms: Sequence[Column]) -> list[Column]:
        kept = list(terms) if self.keep is None else _matching(self.keep, terms, "keep")
        dropped = _matching(self.drop, terms, "drop")
        ordered = dict.fromkeys([*_matching(self.order, terms, "order"), *kept])
        chosen = [term for term in ordered if term in kept and term not in dropped]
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
