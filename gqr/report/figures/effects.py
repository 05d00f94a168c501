"""Choose what a figure of one or several fits shows, and label it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gqr import options
from gqr.errors import NotApplicableError, OptionError, nearest
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.inference.draws import Draws
from gqr.inference.estimates import Terms
from gqr.inference.uniform import uniform_critical_value
from gqr.report.figures.canvas import finish, literal, open_axes
from gqr.report.figures.curves import Series, draw_curves, draw_events, draw_heat
from gqr.report.names import join, name_quantiles, name_term
from gqr.report.record import Fit, prominence
from gqr.report.tables.choices import choose_quantiles, read_labels, read_texts
from gqr.stage1.summaries import MEAN

DRAWS = 10_000
# Unless terms are named, a figure shows the first few.
DEFAULT_PANELS = 6


@dataclass(frozen=True)
class Choices:
    kind: str
    quantiles: Any
    group_quantiles: Any
    uniform: bool
    mean: Fit | None
    labels: Mapping[str, str]
    seed: int


def plot_effects(fits: Mapping[str, Fit], terms: Terms, choices: Choices, ax: Any) -> Any:
    figure = _Figure(fits, choices)
    names = figure.default_terms() if terms is None else figure.panels(list(read_texts(terms, "term")))
    figure.check(names)
    axes = open_axes(len(names), ax)
    for name, panel in zip(names, axes, strict=True):
        figure.draw(panel, name, alone=len(names) == 1)
    legend: dict[str, Any] = {}
    for panel in axes:
        handles, texts = panel.get_legend_handles_labels()
        legend |= dict(zip(texts, handles, strict=True))
    if legend and ax is None:  # Outside the axes it can hide nothing.
        across = (
            len(legend)
            if sum(map(len, legend)) + 7 * len(legend) < 85 * min(len(axes), 1.5)
            else 3
            if max(map(len, legend)) < 22
            else 2
        )
        axes[0].figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=across, frameon=False, fontsize="small"
        )
    elif legend:
        axes[0].legend(legend.values(), legend, frameon=False, fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


class _Figure:
    def __init__(self, fits: Mapping[str, Fit], choices: Choices) -> None:
        self.fits, self.choices, self.first = fits, choices, next(iter(fits.values()))
        self.kind = options.read_choice(choices.kind, "kind", ("curve", "across", "heatmap"))
        self.uniform, self.seed = (
            options.read_flag(choices.uniform, "uniform"),
            options.read_count(choices.seed, "seed", 0),
        )
        self.labels = {**self.first.labels, **read_labels(choices.labels)}
        self.quantiles = choose_quantiles(choices.quantiles, self.first.estimates.cells.quantiles, "quantile")
        between = [tau for fit in fits.values() for tau in fit.estimates.cells.group_quantiles]
        self.taus = choose_quantiles(choices.group_quantiles, between, "group quantile")
        if self.kind != "curve" and (not self.taus or (self.kind == "heatmap" and choices.mean)):
            raise OptionError(
                f'kind="{self.kind}" is for Chen\'s fits' + ", and has no room for mean=." * bool(self.taus)
            )

    @cached_property
    def terms(self) -> list[Column]:
        """Those of all fits, each name once."""
        return list({term.name: term for fit in self.fits.values() for term in fit.estimates.terms}.values())

    def _events(self, name: str) -> list[Column]:
        """The dummies of an i() that a name stands for; none if it is one term's own name."""
        chosen = select(self.terms, name)
        is_one_term = len(chosen) == 1 and chosen[0].name == name
        return [] if is_one_term or not all(term.event for term in chosen) else chosen

    def default_terms(self) -> list[str]:
        leading = min(map(prominence, self.terms))
        names = []
        for term in self.terms:
            if prominence(term) != leading:
                continue
            if term.event is None or term.event.variable is None:
                names.append(term.name)
            else:
                names.append(term.event.variable if term in self._events(term.event.variable) else term.term)
        return list(dict.fromkeys(names))[:DEFAULT_PANELS]

    def panels(self, names: list[str]) -> list[str]:
        """A name for each panel: an i() is drawn in one, and any other set of columns in one each."""
        panels = []
        for name in names:
            chosen = select(self.terms, name)
            if not chosen:
                raise OptionError(f"There is no term {name!r} to draw. {nearest(name, self.terms)}")
            panels += [name] if self._events(name) else [term.name for term in chosen]
        return panels

    def check(self, names: list[str]) -> None:
        if not names:
            raise OptionError("Name at least one term.")
        for name in names:
            is_event = bool(self._events(name))
            if is_event and self.kind != "curve":
                raise OptionError(f'{name} is drawn over event time. For kind="{self.kind}", name one of its dummies.')
            if not is_event and self.first.estimates.cells.quantiles == MEAN and self.kind == "curve":
                raise NotApplicableError(
                    "A fit of the mean has no curve. Pass it as mean= to the plot of a quantile fit."
                )
            if self.choices.mean:
                self.choices.mean.estimates.find(name)

    def draw(self, ax: Any, name: str, alone: bool) -> None:
        events = self._events(name)
        is_event = bool(events)
        if events and events[0].event:
            variable = events[0].event.variable or name
            label = self.labels.get(variable, variable)
        else:
            label = name_term(select(self.terms, name)[0], self.labels)
        outcome = self.labels.get(self.first.specification.outcome, self.first.specification.outcome)
        effect = join(["Effect", *[" of ", label] * (alone and not is_event), " on ", outcome])
        if len(effect) > 38 or not (alone or is_event):  # A long label would run off the axis.
            effect = join(["Effect on ", outcome])
            ax.set_title(literal(label) * (not is_event), fontsize="medium")
        if self.kind == "heatmap":
            values = [
                [self._at(self.first, [name], quantile, tau)[0][0] for tau in self.taus] for quantile in self.quantiles
            ]
            across, up = (list(name_quantiles(axis).values()) for axis in (self.quantiles, self.taus))
            draw_heat(ax, np.array(values), across, up, effect)
            ax.set(xlabel="Quantile", ylabel="Group quantile")
            return
        ax.axhline(0, color="0.45", linewidth=0.7, zorder=2)
        if is_event:
            self._draw_event(ax, name)
        else:
            draw_curves(ax, list(self._curves(name)), self.first.estimates.level)
            if self.choices.mean:
                value = self._at(self.choices.mean, [name], "mean", None)[0][0]
                ax.axhline(
                    value, color="0.2", linestyle=(0, (6, 3)), linewidth=1.1, zorder=2, label="Effect on the mean"
                )
        finish(ax, label if is_event else "Group quantile" if self.kind == "across" else "Quantile", effect)

    @staticmethod
    def _at(fit: Fit, terms: list[str], quantile: Any, tau: Any) -> Any:
        """Estimates and standard errors `(2, terms)`."""
        estimates = fit.estimates
        at = estimates.find(terms), estimates.cells.find(*([quantile] if tau is None else [quantile, tau]))
        return np.array([estimates.values[at], estimates.std_errors[at]])

    def _series(self, fit: Fit, term: str, name: str, x: Any, found: Any, single: bool) -> Series:
        estimates, (values, errors) = fit.estimates, found
        wide = (
            uniform_critical_value(estimates, estimates.find(term), estimates.level, Draws(DRAWS, self.seed)) * errors
            if single and self.uniform
            else None
        )
        return Series(
            name,
            np.array(x, np.float64),
            values,
            estimates.null_distribution.critical_value(estimates.level) * errors,
            wide,
        )

    def _own_taus(self, fit: Fit, one: bool) -> list[Any]:
        if not fit.estimates.cells.group_quantiles:
            return [None]
        return (
            [min(self.taus, key=lambda tau: abs(float(tau) - 0.5))]
            if one and self.choices.group_quantiles is None
            else self.taus
        )

    def _name(self, method: str, quantile: Any, tau: Any) -> str:
        parts = [method] * (len(self.fits) > 1) + ["mean" if quantile == "mean" else f"quantile {quantile}"] * bool(
            quantile
        )
        text = ", ".join(parts + [f"group quantile {tau}"] * bool(tau)) or "estimate"
        return text[0].upper() + text[1:]

    def _curves(self, term: str) -> Iterator[Series]:
        for method, fit in self.fits.items():
            if term not in fit.estimates.names:
                continue
            if self.kind == "across":
                for quantile in self.quantiles:
                    found = np.hstack([self._at(fit, [term], quantile, tau) for tau in self.taus])
                    yield self._series(
                        fit, term, self._name(method, quantile, None), self.taus, found, len(self.quantiles) == 1
                    )
                continue
            taus = self._own_taus(fit, len(self.fits) > 1)
            for tau in taus:
                found = np.hstack([self._at(fit, [term], quantile, tau) for quantile in self.quantiles])
                yield self._series(
                    fit, term, self._name(method, None, tau), self.quantiles, found, len(taus) == len(self.fits) == 1
                )

    def _draw_event(self, ax: Any, name: str) -> None:
        quantiles, fits = self.quantiles, dict(self.fits)
        if self.choices.quantiles is None:
            middle = quantiles[len(quantiles) // 2]
            quantiles = [middle] if len(fits) > 1 else list(dict.fromkeys([quantiles[0], middle, quantiles[-1]]))
        wanted = [
            (method, fit, quantile, tau)
            for method, fit in fits.items()
            for quantile in quantiles
            for tau in self._own_taus(fit, True)
        ]
        wanted += [("", self.choices.mean, "mean", None)] if self.choices.mean else []
        events = {term.name: term.event for term in self._events(name) if term.event}
        variable = next(iter(events.values())).variable or name
        estimated = {event.level for event in events.values()}  # i(year, d) may have a slope in every year.
        references = [level for level in self.first.references.get(variable, []) if level not in estimated]
        levels = {term: event.level or "" for term, event in events.items()} | {level: level for level in references}
        if len(set(levels.values())) < len(levels):
            raise OptionError(f"{name} has several dummies for one level. Choose one set with a pattern, such as *:b.")
        places = _places(levels)
        order, series = sorted(levels, key=places.__getitem__), []
        for method, fit, quantile, tau in wanted:
            unknown = {
                term: np.full((2, 1), 0.0 if term in references else np.nan)
                for term in order
                if term not in fit.estimates.names
            }
            found = np.hstack(
                [unknown[term] if term in unknown else self._at(fit, [term], quantile, tau) for term in order]
            )
            label = self._name(method, quantile, tau) if method else "Mean"
            series.append(self._series(fit, name, label, [places[term] for term in order], found, len(wanted) == 1))
        draw_events(ax, series, self.first.estimates.level)
        shown = order[:: -(-len(order) // 15)]
        ax.set_xticks(
            [places[term] for term in shown],
            [literal(levels[term]).replace("-", "−", levels[term].startswith("-")) for term in shown],
        )


def _places(levels: Mapping[str, str]) -> dict[str, float]:
    """Event times on their own scale; other levels evenly, in order."""
    try:
        return {term: float(level) for term, level in levels.items()}
    except ValueError:
        pass
    return {term: float(k) for k, term in enumerate(sorted(levels, key=levels.__getitem__))}
