"""Choose what a figure of one or several fits shows, and label it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gqr import options
from gqr.errors import NotApplicableError, OptionError, nearest
from gqr.inference.estimates import Terms
from gqr.inference.uniform import critical_value
from gqr.report.figures.canvas import finish, literal, open_axes
from gqr.report.figures.curves import Series, draw_curves, draw_events, draw_heat
from gqr.report.names import join, name_quantiles, name_term
from gqr.report.record import KINDS, Fit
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
    names = figure.default_terms() if terms is None else list(read_texts(terms, "term"))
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
        self.quantiles = choose_quantiles(choices.quantiles, self.first.estimates.quantiles, "quantile")
        between = [tau for fit in fits.values() for tau in fit.estimates.group_quantiles]
        self.taus = choose_quantiles(choices.group_quantiles, between, "group quantile")
        if self.kind != "curve" and (not self.taus or (self.kind == "heatmap" and choices.mean)):
            raise OptionError(
                f'kind="{self.kind}" is for Chen\'s fits' + ", and has no room for mean=." * bool(self.taus)
            )

    def default_terms(self) -> list[str]:
        kinds = {
            term: kind for fit in self.fits.values() for term, kind in zip(fit.estimates.terms, fit.kinds, strict=True)
        }
        leading = next(kind for kind in KINDS if kind in kinds.values())
        terms = [
            term.partition("::")[0] if term.partition("::")[0] in self.first.references else term
            for term in kinds
            if kinds[term] == leading
        ]
        return list(dict.fromkeys(terms))[:DEFAULT_PANELS]

    def check(self, names: list[str]) -> None:
        known = [term for fit in self.fits.values() for term in fit.estimates.terms]
        if not names:
            raise OptionError("Name at least one term.")
        for name in names:
            is_event = name not in known and any(term.startswith(f"{name}::") for term in known)
            if name not in known and not is_event:
                raise OptionError(f"There is no term {name!r} to draw. {nearest(name, dict.fromkeys(known))}")
            if is_event and self.kind != "curve":
                raise OptionError(f'{name} is drawn over event time. For kind="{self.kind}", name one of its dummies.')
            if not is_event and self.first.estimates.quantiles == MEAN and self.kind == "curve":
                raise NotApplicableError(
                    "A fit of the mean has no curve. Pass it as mean= to the plot of a quantile fit."
                )
            if self.choices.mean:
                self.choices.mean.estimates.find(name)

    def draw(self, ax: Any, name: str, alone: bool) -> None:
        label, outcome = name_term(name, self.labels), name_term(self.first.reading.outcome, self.labels)
        is_event = not any(name in fit.estimates.terms for fit in self.fits.values())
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
        at = estimates.find(terms), estimates.find_cell(quantile, tau)
        return np.array([estimates.values[at], estimates.std_errors[at]])

    def _series(self, fit: Fit, term: str, name: str, x: Any, found: Any, single: bool) -> Series:
        estimates, (values, errors) = fit.estimates, found
        wide = (
            critical_value(estimates, estimates.find(term), estimates.level, DRAWS, self.seed) * errors
            if single and self.uniform
            else None
        )
        return Series(
            name, np.array(x, np.float64), values, estimates.reference.critical(estimates.level) * errors, wide
        )

    def _own_taus(self, fit: Fit, one: bool) -> list[Any]:
        if not fit.estimates.group_quantiles:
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
            if term not in fit.estimates.terms:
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
        terms = dict.fromkeys(
            term for _, fit, _, _ in wanted for term in fit.estimates.terms if term.startswith(f"{name}::")
        )
        references = self.first.references.get(name, [])
        levels = {term: term.removeprefix(f"{name}::") for term in terms} | {level: level for level in references}
        places = _places(levels)
        order, series = sorted(levels, key=places.__getitem__), []
        for method, fit, quantile, tau in wanted:
            unknown = {
                term: np.full((2, 1), 0.0 if term in references else np.nan)
                for term in order
                if term not in fit.estimates.terms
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
    for read in (float, lambda level: float(level.partition(":")[0])):
        try:
            places = {term: read(level) for term, level in levels.items()}
        except ValueError:
            continue
        if len(set(places.values())) == len(places):
            return places
    return {term: float(k) for k, term in enumerate(sorted(levels, key=levels.__getitem__))}
