"""What a figure shows: its options, the terms of each panel, and the numbers of each curve, taken from a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.errors import OptionError, nearest
from gqr.formula.columns import EVENT, Column
from gqr.formula.selection import select
from gqr.inference.resampling.draws import Draws
from gqr.report.events import Study, level_of, places_in_time, study_of
from gqr.report.intervals import pointwise_intervals, uniform_band
from gqr.report.names import name_quantiles
from gqr.report.record import Fit, prominence
from gqr.stage1.summaries import Quantile
from gqr.stage1.thresholds import Threshold, axis_name

KINDS = ("curve", "across", "heatmap")
# Unless terms are named, a figure shows the first few.
DEFAULT_PANELS = 6
# Of a uniform band.
DRAWS = 10_000


class OtherIntervals(NamedTuple):
    """To draw in place of a fit's own."""

    ends: Floats  # (terms, cells, 2)
    level: float
    kind: str  # for the legend: "permutation"


@dataclass(frozen=True, kw_only=True)
class FigureOptions:
    """The arguments of a plot, checked."""

    kind: str = "curve"
    quantiles: Any = None
    group_quantiles: Any = None
    uniform: bool = False
    mean: Fit | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
    label: str | None = None  # of a single fit
    color: Any = None
    intervals: OtherIntervals | None = None  # of a single fit


class PanelTerms(NamedTuple):
    """What a panel shows: one term, or the dummies of an event study."""

    name: str
    terms: tuple[Column, ...]
    study: Study | None = None


def choose_panel_terms(terms: Sequence[Column], names: Sequence[str] | None) -> list[PanelTerms]:
    if names is None:
        names = _default_names(terms)
    if not names:
        raise OptionError("Name at least one term.")
    return [shown for name in names for shown in _panel_terms(terms, name)]


def _panel_terms(terms: Sequence[Column], name: str) -> list[PanelTerms]:
    """Each set of an i()'s dummies is drawn in one panel, and any other columns in one each."""
    chosen = select(terms, name)
    if not chosen:
        raise OptionError(f"There is no term {name!r} to draw. {nearest(name, terms)}")
    studies = dict.fromkeys(map(study_of, chosen))
    if chosen[0].name == name or None in studies:
        return [PanelTerms(term.name, (term,)) for term in chosen]
    return [PanelTerms(name, tuple(study.dummies_in(chosen)), study) for study in studies if study]


def _default_names(terms: Sequence[Column]) -> list[str]:
    leading = min(map(prominence, terms))
    names = [_default_name(term, terms) for term in terms if prominence(term) == leading]
    return list(dict.fromkeys(names))[:DEFAULT_PANELS]


def _default_name(term: Column, terms: Sequence[Column]) -> str:
    study = study_of(term)
    if study is None:
        return term.name
    return study.variable if term in select(terms, study.variable) else term.term


class Series(NamedTuple):
    detail: str  # what tells it from the fit's other series: "group quantile 0.5"
    places: Sequence[Quantile | str]  # quantiles, or an event study's levels
    values: Floats
    pointwise: Floats  # (places, 2) the ends of each interval, which may be infinite; NaN where there is none
    level: float
    uniform: Floats | None = None
    references: Sequence[str] = ()  # the places that the others are measured from
    from_adoption: bool = False  # the places are a roll-out's event times
    interval_kind: str = "pointwise"


_At = tuple[int, int]  # the positions of a term and a cell


def _find(fit: Fit, term: str, quantile: Quantile, group_quantile: Quantile | None = None) -> _At:
    cell = (quantile,) if group_quantile is None else (quantile, group_quantile)
    return fit.estimates.find(term)[0], fit.estimates.cells.find(*cell)


def estimate_at(fit: Fit, term: str, quantile: Quantile, group_quantile: Quantile | None = None) -> float:
    return float(fit.estimates.values[_find(fit, term, quantile, group_quantile)])


def _take(numbers: Floats, found: Sequence[_At | None]) -> Floats:
    """None stands for a reference period, whose estimate and interval are zero."""
    return np.array([np.zeros(numbers.shape[2:]) if at is None else numbers[at] for at in found])


@dataclass(frozen=True, kw_only=True)
class FitSeries:
    """The series that one fit gives in one panel."""

    fit: Fit
    shown: PanelTerms
    options: FigureOptions
    chosen_quantiles: Sequence[Quantile]  # among those of all the figure's fits
    chosen_group_quantiles: Sequence[Quantile]
    is_alone: bool  # no other fit shares its panel

    @cached_property
    def quantiles(self) -> list[Quantile]:
        return [quantile for quantile in self.chosen_quantiles if quantile in self.fit.estimates.cells.quantiles]

    @cached_property
    def group_quantiles(self) -> list[Quantile]:
        own = self.fit.estimates.cells.group_quantiles
        return [quantile for quantile in self.chosen_group_quantiles if quantile in own]

    @cached_property
    def _terms(self) -> list[str]:
        return [term.name for term in self.shown.terms if term.name in self.fit.estimates.names]

    @cached_property
    def _intervals(self) -> OtherIntervals:
        if self.options.intervals is not None and self.fit is not self.options.mean:
            return self.options.intervals
        level = self.fit.estimates.level
        return OtherIntervals(pointwise_intervals(self.fit.estimates, level), level, "pointwise")

    def series(self) -> list[Series]:
        if not self._terms:
            return []
        if self.shown.study:
            return list(self._over_event_time())
        return list(self._over_group_quantiles() if self.options.kind == "across" else self._over_quantiles())

    def surface(self) -> Floats:
        """`(quantiles, group quantiles)`"""
        return np.array(
            [
                [estimate_at(self.fit, self.shown.name, quantile, between) for between in self.group_quantiles]
                for quantile in self.quantiles
            ]
        )

    def _over_quantiles(self) -> Iterator[Series]:
        slices = self._slices(central_only=not self.is_alone)
        for group_quantile in slices:
            found = [_find(self.fit, self.shown.name, quantile, group_quantile) for quantile in self.quantiles]
            yield self._series(_detail(None, group_quantile), self.quantiles, found, len(slices) == 1)

    def _over_group_quantiles(self) -> Iterator[Series]:
        for quantile in self.quantiles:
            found = [_find(self.fit, self.shown.name, quantile, between) for between in self.group_quantiles]
            yield self._series(
                _detail(quantile, None),
                self.group_quantiles,
                found,
                len(self.quantiles) == 1 and self._has_band(quantile),
            )

    def _over_event_time(self) -> Iterator[Series]:
        assert self.shown.study is not None
        references = self.shown.study.references_in(self.fit)
        from_adoption = self.fit.is_staggered and self.shown.study.variable == EVENT
        dummies = {level_of(term): term.name for term in self.shown.terms if term.name in self._terms}
        places = places_in_time([*dummies, *references])
        levels = sorted(places, key=places.__getitem__)
        cells = [(quantile, between) for quantile in self.event_quantiles() for between in self._slices(True)]
        for cell in cells:
            found = [_find(self.fit, dummies[at], *cell) if at in dummies else None for at in levels]
            yield self._series(_detail(*cell), levels, found, len(cells) == 1 and self._has_band(cell[0]))._replace(
                references=references, from_adoption=from_adoption
            )

    def _has_band(self, quantile: Quantile) -> bool:
        return quantile in self.fit.estimates.cells.over_quantiles().quantiles

    def event_quantiles(self) -> list[Quantile]:
        """Unless they are chosen: the middle one, and for a fit alone the outer two and the mean as well."""
        numbers: list[Quantile] = [quantile for quantile in self.quantiles if quantile != "mean"]
        if self.options.quantiles is not None or not numbers:
            return self.quantiles
        middle = numbers[len(numbers) // 2]
        if not self.is_alone:
            return [middle]
        return [quantile for quantile in self.quantiles if quantile in (numbers[0], middle, numbers[-1], "mean")]

    def _slices(self, central_only: bool) -> Sequence[Quantile | None]:
        if not self.fit.estimates.cells.group_quantiles:
            return [None]
        if central_only and self.options.group_quantiles is None:
            return [min(self.group_quantiles, key=lambda quantile: abs(float(quantile) - 0.5))]
        return self.group_quantiles

    def _series(
        self, detail: str, places: Sequence[Quantile | str], found: Sequence[_At | None], is_single: bool
    ) -> Series:
        estimates = self.fit.estimates
        uniform = None
        if is_single and self.is_alone and self.options.uniform:
            draws = Draws(DRAWS, self.options.seed)
            terms = estimates.find(self._terms)
            uniform = _take(uniform_band(estimates, terms, draws), found)
        return Series(
            detail=detail,
            places=places,
            values=_take(estimates.values, found),
            pointwise=_take(self._intervals.ends, found),
            level=self._intervals.level,
            interval_kind=self._intervals.kind,
            uniform=uniform,
        )


def _short(place: Quantile) -> str:
    return name_quantiles([place])[place] if isinstance(place, Threshold) else str(place)


def _detail(quantile: Quantile | None, group_quantile: Quantile | None) -> str:
    parts = []
    if quantile is not None:
        parts.append("mean" if quantile == "mean" else f"{axis_name([quantile])} {_short(quantile)}")
    if group_quantile is not None:
        parts.append(f"group quantile {group_quantile}")
    return ", ".join(parts)
