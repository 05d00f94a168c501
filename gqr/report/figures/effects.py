"""A figure of one or several fits: a panel for each term or event study, and for each set of nested fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gqr.errors import GqrWarning, NotApplicableError, OptionError, listing, warn
from gqr.inference.estimates import Terms
from gqr.report.arguments import choose_quantiles, read_texts
from gqr.report.figures.canvas import check_colour, finish, literal, open_axes
from gqr.report.figures.curves import draw_curves, draw_events, draw_heat
from gqr.report.figures.layers import AxesLayers, Layer, add_legend
from gqr.report.figures.series import FigureOptions, FitSeries, PanelTerms, choose_panel_terms, estimate_at
from gqr.report.named_fits import NamedFit, distinct_terms
from gqr.report.names import join, merge_labels, name_factor, name_quantiles, name_term, warn_of_unmatched
from gqr.stage1.summaries import MEAN
from gqr.stage2.cells import WHOLE

# In characters. A longer label would run off the axis.
LONGEST_LABEL = 38


class _FigurePanel(NamedTuple):
    shown: PanelTerms
    path: tuple[str, ...]
    fits: Sequence[tuple[str | None, FitSeries]]  # for each fit, with its name


def plot_effects(named_fits: Sequence[NamedFit], terms: Terms, options: FigureOptions, ax: Any) -> Any:
    fits = [named.fit for named in named_fits]
    known = distinct_terms(term for fit in fits for term in fit.estimates.terms)
    term_sets = choose_panel_terms(known, None if terms is None else read_texts(terms, "term"))
    _check(named_fits, term_sets, options)
    panels = _panels([_with_outcome_label(named, options) for named in named_fits], term_sets, options)
    _warn_of_absent(named_fits, term_sets)
    warn_of_unmatched(options.labels, fits)
    labels = merge_labels(fits, options.labels)
    axes = open_axes(len(panels), ax)
    styles: dict[str, int] = {}
    for panel, own_ax in zip(panels, axes, strict=True):
        if options.kind == "heatmap":
            _draw_heat(own_ax, panel, labels, is_alone=len(axes) == 1)
        else:
            _draw(own_ax, panel, options, labels, styles, is_alone=len(term_sets) == 1)
    if ax is None and options.kind != "heatmap":
        _share_scales(panels, axes)
    add_legend(axes, outside=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _with_outcome_label(named: NamedFit, options: FigureOptions) -> NamedFit:
    """A fit that is named by its outcome takes that outcome's label, as in a table."""
    outcome = named.fit.specification.outcome
    label = options.labels.get(outcome, outcome)
    return named._replace(path=tuple(label if part == outcome else part for part in named.path))


def _check(named_fits: Sequence[NamedFit], term_sets: Sequence[PanelTerms], options: FigureOptions) -> None:
    if options.kind != "curve" and not named_fits[0].fit.estimates.cells.group_quantiles:
        raise OptionError(f'kind="{options.kind}" is for Chen\'s fits and those of gqr.qq.')
    if options.kind == "heatmap" and (options.mean or options.label is not None or options.color is not None):
        raise OptionError('kind="heatmap" has no room for mean=, label= or color=.')
    if options.color is not None:
        check_colour(options.color)
    if any(named.fit.estimates.cells == WHOLE for named in named_fits):
        raise NotApplicableError("A population's statistics are at no quantile, so they have no curve. Table them.")
    cells = [fit.estimates.cells for fit in (*(named.fit for named in named_fits), options.mean) if fit is not None]
    if len({own.are_thresholds for own in cells}) > 1:
        raise OptionError(
            "A fit with below= has effects on shares, which no axis can show beside those on quantiles or a mean. "
            "Give each kind a figure of its own."
        )
    are_all_means = all(named.fit.estimates.cells.quantiles == MEAN for named in named_fits)
    for shown in term_sets:
        if shown.study and options.kind != "curve":
            raise OptionError(
                f'{shown.name} is drawn over event time. For kind="{options.kind}", name one of its dummies.'
            )
        if are_all_means and not shown.study and options.kind == "curve":
            raise NotApplicableError("A fit of the mean has no curve. Pass it as mean= to the plot of a quantile fit.")
        if options.mean:
            options.mean.estimates.find(shown.name)


def _warn_of_absent(named_fits: Sequence[NamedFit], term_sets: Sequence[PanelTerms]) -> None:
    """Only MD reports micro terms, so nobody misses the other methods from a figure of those."""
    terms = [term for shown in term_sets for term in shown.terms]
    drawn = {term.name for term in terms}
    absent = [named.full_name for named in named_fits if drawn.isdisjoint(named.fit.estimates.names)]
    if absent and any(term.role != "micro" for term in terms):
        names = listing(dict.fromkeys(shown.name for shown in term_sets))
        warn(
            GqrWarning(
                f"The figure leaves out {listing(map(repr, absent))}, with no estimate of {names}. "
                "Name a term of each fit, in a list."
            )
        )


def _panels(
    named_fits: Sequence[NamedFit], term_sets: Sequence[PanelTerms], options: FigureOptions
) -> list[_FigurePanel]:
    cells = [named.fit.estimates.cells for named in named_fits]
    quantiles = choose_quantiles(options.quantiles, [one for own in cells for one in own.quantiles], "quantile")
    between = [one for own in cells for one in own.group_quantiles]
    group_quantiles = choose_quantiles(options.group_quantiles, between, "group quantile")
    by_path: dict[tuple[str, ...], list[NamedFit]] = {}
    for named in named_fits:
        by_path.setdefault(named.panel, []).append(named)
    is_alone = all(len(members) == 1 for members in by_path.values())

    def series_of(named: NamedFit, shown: PanelTerms) -> tuple[str | None, FitSeries]:
        fit_series = FitSeries(
            fit=named.fit,
            shown=shown,
            options=options,
            chosen_quantiles=quantiles,
            chosen_group_quantiles=group_quantiles,
            is_alone=is_alone,
        )
        if not fit_series.quantiles or (named.fit.estimates.cells.group_quantiles and not fit_series.group_quantiles):
            raise OptionError(f"The fit {named.full_name!r} has none of the chosen {cells[0].word}s.")
        is_unnamed = len(named_fits) == 1 and named.path == (named.fit.name,)
        return options.label if is_unnamed else named.name, fit_series

    return [
        _FigurePanel(shown, path, [series_of(named, shown) for named in members])
        for shown in term_sets
        for path, members in by_path.items()
        if any(term.name in named.fit.estimates.names for term in shown.terms for named in members)
    ]


def _name_terms(shown: PanelTerms, labels: Mapping[str, str]) -> str:
    """An event study's variable labels the axis, so it goes by what multiplies its dummies, if anything."""
    if shown.study:
        variables = {factor.variable: factor.variable for factor in shown.study.others if factor.variable}
        return join([name_factor(factor, {**variables, **labels}) for factor in shown.study.others], " × ")
    return name_term(shown.terms[0], labels)


def _layers(panel: _FigurePanel, options: FigureOptions, labels: Mapping[str, str]) -> list[Layer]:
    layers = []
    for name, fit_series in panel.fits:
        series = fit_series.series()
        if options.mean and panel.shown.study:
            series = [one._replace(uniform=None) for one in series]
        outcome = fit_series.fit.specification.outcome
        outcome = labels.get(outcome, outcome)
        layer = Layer(
            series=series,
            name=name,
            term=_name_terms(panel.shown, labels),
            outcome=_share_of(outcome, fit_series) if fit_series.fit.estimates.cells.are_thresholds else outcome,
            method=fit_series.fit.name,
            color=options.color,
        )
        layers.append(layer)
    if options.mean and panel.shown.study:
        means = replace(panel.fits[0][1], fit=options.mean, chosen_quantiles=MEAN, is_alone=False).series()
        if len(layers) == 1:
            layers[0] = replace(layers[0], series=[*layers[0].series, *means])
        else:
            layers.append(replace(layers[0], name="Mean", series=[one._replace(detail="") for one in means]))
    return [layer for layer in layers if layer.series]


def _share_of(outcome: str, fit_series: FitSeries) -> str:
    """An event study at one threshold has no legend or axis that would name it."""
    drawn = fit_series.event_quantiles() if fit_series.shown.study else []
    return join(["P(", outcome, " < ", name_quantiles(drawn)[drawn[0]] if len(drawn) == 1 else "threshold", ")"])


def _draw(
    ax: Any,
    panel: _FigurePanel,
    options: FigureOptions,
    labels: Mapping[str, str],
    styles: dict[str, int],
    is_alone: bool,
) -> None:
    study = panel.shown.study
    if study:
        on_axes = AxesLayers.on(ax, "event time")
        across = study.variable
    else:
        word = panel.fits[0][1].fit.estimates.cells.word
        across = "Group quantile" if options.kind == "across" else word.capitalize()
        on_axes = AxesLayers.on(ax, f"{across.lower()}s")
    earlier_title, _ = _title_and_effect(on_axes.layers, is_alone)
    on_axes.add(_layers(panel, options, labels), styles, draw_events if study else draw_curves)
    if options.mean and not study:
        value = estimate_at(options.mean, panel.shown.name, "mean")
        colour = "0.2" if options.color is None else options.color
        name = literal(join(filter(None, ["Effect on the mean", options.label]), ", "))
        ax.axhline(value, color=colour, linestyle=(0, (6, 3)), linewidth=1.1, zorder=2, label=name)
    title, effect = _title_and_effect(on_axes.layers, is_alone)
    title = join(filter(None, [*panel.path, title]), ", ")
    if title or (earlier_title and ax.get_title() == literal(earlier_title)):
        ax.set_title(literal(title), fontsize="medium")
    is_event_time = any(series.from_adoption for layer in on_axes.layers for series in layer.series)
    finish(ax, labels.get(across, "Time since adoption" if is_event_time else across), effect)


def _title_and_effect(layers: Sequence[Layer], is_alone: bool) -> tuple[str, str]:
    """A panel's title, and the label of its vertical axis. They say only what holds for all its layers."""
    terms = list(dict.fromkeys(layer.term for layer in layers))
    outcomes = list(dict.fromkeys(layer.outcome for layer in layers))
    return _words(terms[0] if len(terms) == 1 else "", outcomes[0] if len(outcomes) == 1 else "", is_alone)


def _words(term: str, outcome: str, is_alone: bool) -> tuple[str, str]:
    term = "" if term == "Effect" else term
    on_outcome = [" on ", outcome] if outcome else []
    full = join(["Effect of ", term, *on_outcome])
    if term and is_alone and len(full) <= LONGEST_LABEL:
        return "", full
    return term, join(["Effect", *on_outcome])


def _draw_heat(ax: Any, panel: _FigurePanel, labels: Mapping[str, str], is_alone: bool) -> None:
    [(_, fit_series)] = panel.fits
    outcome = fit_series.fit.specification.outcome
    title, effect = _words(_name_terms(panel.shown, labels), labels.get(outcome, outcome), is_alone)
    if title:
        ax.set_title(literal(title), fontsize="medium")
    across = list(name_quantiles(fit_series.quantiles).values())
    up = list(name_quantiles(fit_series.group_quantiles).values())
    draw_heat(ax, fit_series.surface(), across, up, effect)
    xlabel, ylabel = (literal(labels.get(word, word)) for word in ("Quantile", "Group quantile"))
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _share_scales(panels: Sequence[_FigurePanel], axes: Sequence[Any]) -> None:
    """Panels of one term and one outcome are there to be compared."""
    firsts: dict[tuple[str, ...], Any] = {}
    for panel, ax in zip(panels, axes, strict=True):
        outcomes = {fit_series.fit.specification.outcome for _, fit_series in panel.fits}
        first = firsts.setdefault((panel.shown.name, *sorted(outcomes)), ax)
        if ax is not first:
            ax.sharey(first)
            ax.autoscale(axis="y")
