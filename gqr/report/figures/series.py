"""Take the numbers of each curve from the fits."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.errors import OptionError
from gqr.inference.draws import Draws
from gqr.inference.uniform import uniform_critical_value
from gqr.report.arguments import choose_quantiles
from gqr.report.figures.figure_options import FigureOptions
from gqr.report.figures.subjects import Subject
from gqr.report.record import Fit
from gqr.stage1.summaries import MEAN, Quantile

DRAWS = 10_000


class Series(NamedTuple):
    name: str
    x: Floats
    values: Floats
    pointwise: Floats  # half the width of each interval
    uniform: Floats | None = None


class Point(NamedTuple):
    value: float
    error: float


class EventTime(NamedTuple):
    term: str | None  # None for a reference period
    level: str
    x: float


def point_at(fit: Fit, term: str, quantile: Quantile, group_quantile: Quantile | None = None) -> Point:
    estimates = fit.estimates
    cell = (quantile,) if group_quantile is None else (quantile, group_quantile)
    at = estimates.find(term)[0], estimates.cells.find(*cell)
    return Point(estimates.values[at], estimates.std_errors[at])


class Curves:
    """The series that some fits give under a figure's options."""

    def __init__(self, fits: Mapping[str, Fit], options: FigureOptions) -> None:
        self._fits = fits
        self._options = options
        self._first = next(iter(fits.values()))
        between = [quantile for fit in fits.values() for quantile in fit.estimates.cells.group_quantiles]
        self.quantiles = choose_quantiles(options.quantiles, self._first.estimates.cells.quantiles, "quantile")
        self.group_quantiles = choose_quantiles(options.group_quantiles, between, "group quantile")

    def over_quantiles(self, term: str) -> Iterator[Series]:
        for fit_name, fit in self._fits.items():
            if term not in fit.estimates.names:
                continue
            group_quantiles = self._group_quantiles_of(fit, central_only=len(self._fits) > 1)
            is_alone = len(group_quantiles) == len(self._fits) == 1
            for group_quantile in group_quantiles:
                points = [point_at(fit, term, quantile, group_quantile) for quantile in self.quantiles]
                name = self._name(fit_name, None, group_quantile)
                yield self._series(fit, term, name, self.quantiles, points, is_alone)

    def over_group_quantiles(self, term: str) -> Iterator[Series]:
        for fit_name, fit in self._fits.items():
            for quantile in self.quantiles:
                points = [point_at(fit, term, quantile, group_quantile) for group_quantile in self.group_quantiles]
                name = self._name(fit_name, quantile, None)
                yield self._series(fit, term, name, self.group_quantiles, points, len(self.quantiles) == 1)

    def surface(self, term: str) -> Floats:
        """`(quantiles, group quantiles)`"""
        return np.array(
            [
                [point_at(self._first, term, quantile, between).value for between in self.group_quantiles]
                for quantile in self.quantiles
            ]
        )

    def event_times(self, subject: Subject) -> list[EventTime]:
        """Numbers stand on their own scale, and other levels evenly, in order."""
        levels: list[tuple[str | None, str]] = [
            (term.name, term.event.level or "") for term in subject.terms if term.event
        ]
        estimated = {level for _, level in levels}  # i(year, d) may have a slope in every year.
        references = self._first.references.get(subject.event_variable or "", [])
        levels += [(None, level) for level in references if level not in estimated]
        names = sorted({level for _, level in levels})
        if len(names) < len(levels):
            raise OptionError(
                f"{subject.name} has several dummies for one level. Choose one set with a pattern, such as *:b."
            )
        try:
            places = {level: float(level) for level in names}
        except ValueError:
            places = {level: float(position) for position, level in enumerate(names)}
        return sorted((EventTime(term, level, places[level]) for term, level in levels), key=lambda time: time.x)

    def over_event_time(self, subject: Subject, times: Sequence[EventTime]) -> Iterator[Series]:
        wanted = [
            (self._name(fit_name, quantile, group_quantile), fit, quantile, group_quantile)
            for fit_name, fit in self._fits.items()
            for quantile in self._event_quantiles()
            for group_quantile in self._group_quantiles_of(fit, central_only=True)
        ]
        if self._options.mean:
            wanted.append(("Mean", self._options.mean, MEAN[0], None))
        for name, fit, quantile, group_quantile in wanted:
            points = [_event_point(fit, time, quantile, group_quantile) for time in times]
            yield self._series(fit, subject.name, name, [time.x for time in times], points, len(wanted) == 1)

    def _event_quantiles(self) -> list[Quantile]:
        if self._options.quantiles is not None:
            return self.quantiles
        middle = self.quantiles[len(self.quantiles) // 2]
        if len(self._fits) > 1:
            return [middle]
        return list(dict.fromkeys([self.quantiles[0], middle, self.quantiles[-1]]))

    def _group_quantiles_of(self, fit: Fit, central_only: bool) -> Sequence[Quantile | None]:
        if not fit.estimates.cells.group_quantiles:
            return [None]
        if central_only and self._options.group_quantiles is None:
            return [min(self.group_quantiles, key=lambda quantile: abs(float(quantile) - 0.5))]
        return self.group_quantiles

    def _name(self, fit_name: str, quantile: Quantile | None, group_quantile: Quantile | None) -> str:
        parts = [fit_name] if len(self._fits) > 1 else []
        if quantile is not None:
            parts.append("mean" if quantile == "mean" else f"quantile {quantile}")
        if group_quantile is not None:
            parts.append(f"group quantile {group_quantile}")
        text = ", ".join(parts) or "estimate"
        return text[0].upper() + text[1:]

    def _series(
        self, fit: Fit, term: str, name: str, x: Sequence[Quantile], points: Sequence[Point], is_alone: bool
    ) -> Series:
        estimates = fit.estimates
        values, errors = np.array(points).T
        uniform = None
        if is_alone and self._options.uniform:
            draws = Draws(DRAWS, self._options.seed)
            uniform = uniform_critical_value(estimates, estimates.find(term), estimates.level, draws) * errors
        pointwise = estimates.null_distribution.critical_value(estimates.level) * errors
        return Series(name=name, x=np.array(x, np.float64), values=values, pointwise=pointwise, uniform=uniform)


def _event_point(fit: Fit, time: EventTime, quantile: Quantile, group_quantile: Quantile | None) -> Point:
    if time.term is None:
        return Point(0.0, 0.0)
    if time.term not in fit.estimates.names:
        return Point(np.nan, np.nan)
    return point_at(fit, time.term, quantile, group_quantile)
