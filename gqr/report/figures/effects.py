"""A figure of one or several fits: a panel for each subject, with its labels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gqr.errors import NotApplicableError, OptionError
from gqr.inference.estimates import Terms
from gqr.report.arguments import read_texts
from gqr.report.figures.canvas import finish, literal, open_axes
from gqr.report.figures.curves import draw_curves, draw_events, draw_heat
from gqr.report.figures.figure_options import FigureOptions
from gqr.report.figures.legend import add_legend
from gqr.report.figures.series import Curves, EventTime, point_at
from gqr.report.figures.subjects import Subject, choose_subjects
from gqr.report.named_fits import distinct_terms
from gqr.report.names import join, name_quantiles, name_term
from gqr.report.record import Fit
from gqr.stage1.summaries import MEAN

# In characters. A longer label would run off the axis.
LONGEST_LABEL = 38
MOST_TICKS = 15


def plot_effects(fits: Mapping[str, Fit], terms: Terms, options: FigureOptions, ax: Any) -> Any:
    first = next(iter(fits.values()))
    curves = Curves(fits, options)
    _check_kind(options, curves)
    known = distinct_terms(term for fit in fits.values() for term in fit.estimates.terms)
    subjects = choose_subjects(known, None if terms is None else read_texts(terms, "term"))
    for subject in subjects:
        _check_subject(subject, first, options)
    axes = open_axes(len(subjects), ax)
    for subject, panel in zip(subjects, axes, strict=True):
        _draw(panel, subject, curves, first, options, is_alone=len(axes) == 1)
    add_legend(axes, outside=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _check_kind(options: FigureOptions, curves: Curves) -> None:
    if options.kind != "curve" and not curves.group_quantiles:
        raise OptionError(f'kind="{options.kind}" is for Chen\'s fits')
    if options.kind == "heatmap" and options.mean:
        raise OptionError('kind="heatmap" is for Chen\'s fits, and has no room for mean=.')


def _check_subject(subject: Subject, fit: Fit, options: FigureOptions) -> None:
    if subject.event_variable and options.kind != "curve":
        raise OptionError(
            f'{subject.name} is drawn over event time. For kind="{options.kind}", name one of its dummies.'
        )
    if not subject.event_variable and fit.estimates.cells.quantiles == MEAN and options.kind == "curve":
        raise NotApplicableError("A fit of the mean has no curve. Pass it as mean= to the plot of a quantile fit.")
    if options.mean:
        options.mean.estimates.find(subject.name)


def _draw(ax: Any, subject: Subject, curves: Curves, fit: Fit, options: FigureOptions, is_alone: bool) -> None:
    labels = {**fit.labels, **options.labels}
    title, effect = _title_and_effect(subject, fit.specification.outcome, labels, is_alone)
    if title:
        ax.set_title(literal(title), fontsize="medium")
    if options.kind == "heatmap":
        across = list(name_quantiles(curves.quantiles).values())
        up = list(name_quantiles(curves.group_quantiles).values())
        draw_heat(ax, curves.surface(subject.name), across, up, effect)
        ax.set(xlabel="Quantile", ylabel="Group quantile")
        return
    ax.axhline(0, color="0.45", linewidth=0.7, zorder=2)
    if subject.event_variable:
        times = curves.event_times(subject)
        draw_events(ax, list(curves.over_event_time(subject, times)), fit.estimates.level)
        _mark_times(ax, times)
        finish(ax, labels.get(subject.event_variable, subject.event_variable), effect)
        return
    is_across = options.kind == "across"
    series = curves.over_group_quantiles(subject.name) if is_across else curves.over_quantiles(subject.name)
    draw_curves(ax, list(series), fit.estimates.level)
    if options.mean:
        value = point_at(options.mean, subject.name, "mean").value
        ax.axhline(value, color="0.2", linestyle=(0, (6, 3)), linewidth=1.1, zorder=2, label="Effect on the mean")
    finish(ax, "Group quantile" if is_across else "Quantile", effect)


def _title_and_effect(subject: Subject, outcome: str, labels: Mapping[str, str], is_alone: bool) -> tuple[str, str]:
    """A panel's title, and the label of its vertical axis."""
    outcome = labels.get(outcome, outcome)
    short = join(["Effect on ", outcome])
    if subject.event_variable:
        return "", short
    term = name_term(subject.terms[0], labels)
    full = join(["Effect of ", term, " on ", outcome])
    return ("", full) if is_alone and len(full) <= LONGEST_LABEL else (term, short)


def _mark_times(ax: Any, times: Sequence[EventTime]) -> None:
    shown = times[:: math.ceil(len(times) / MOST_TICKS)]
    ax.set_xticks([time.x for time in shown], [literal(_true_minus(time.level)) for time in shown])


def _true_minus(level: str) -> str:
    return "−" + level[1:] if level.startswith("-") else level
