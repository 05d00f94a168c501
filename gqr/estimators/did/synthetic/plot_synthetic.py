"""A cohort beside its synthetic control, and below that the gap between them among the placebos' gaps."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gqr.arrays import Floats
from gqr.errors import OptionError, counted, listing
from gqr.estimators.did.plot_rollout import name_periods
from gqr.estimators.did.synthetic.study import SyntheticStudy
from gqr.expressions.variables import label
from gqr.report.figures.canvas import MOST_PANELS, finish, literal, open_axes, pyplot, style
from gqr.report.names import Joined, Latex, join, merge_labels, warn_of_unmatched
from gqr.report.record import Fit
from gqr.stage1.summaries import Quantile, without_mean
from gqr.stage2.cells import find_quantile

SYNTHETIC, PLACEBOS = "Synthetic", "Placebos"
# More lines would be one grey band.
MOST_PLACEBOS = 50
# The characters of the periods' names that fit under a panel.
PANEL_CHARACTERS = 32
# The characters of the outcome's name that fit beside a panel.
SIDE_CHARACTERS = 30


@dataclass(frozen=True, kw_only=True)
class CohortPaths:
    date: str  # of adoption
    name: str  # for the legend
    start: int  # its first treated period
    observed: Floats  # (quantiles, periods)
    synthetic: Floats
    gaps: Floats
    placebo_gaps: Floats  # (placebos, quantiles, periods)


@dataclass(frozen=True, kw_only=True)
class SyntheticChart:
    time: str  # the column's name
    periods: list[str]
    quantiles: tuple[Quantile, ...]
    cohorts: tuple[CohortPaths, ...]

    @classmethod
    def of(cls, study: SyntheticStudy) -> Self:
        panel, calendar = study.panel, study.panel.rollout.calendar
        cohorts = tuple(
            CohortPaths(
                date=calendar.name(cohort.date),
                name=_name_of_cohort(study, position),
                start=cohort.start,
                observed=control.observed,
                synthetic=control.synthetic,
                gaps=study.gaps.values[position],
                placebo_gaps=study.placebo_gaps.values[:MOST_PLACEBOS, position],
            )
            for position, (cohort, control) in enumerate(zip(panel.assignment.cohorts, study.controls, strict=True))
        )
        periods = [calendar.name(period) for period in panel.periods]
        return cls(time=panel.rollout.columns.time, periods=periods, quantiles=study.quantiles, cohorts=cohorts)


def plot_synthetic(
    chart: SyntheticChart, fit: Fit, quantiles: Any, cohort: Any, given_labels: Mapping[str, str], ax: Any
) -> Any:
    """Returns the axes `(2, quantiles)`."""
    shown = _shown_quantiles(chart.quantiles, quantiles)
    paths = _find_cohort(chart, cohort)
    warn_of_unmatched(given_labels, [fit], [paths.name, SYNTHETIC, PLACEBOS])
    labels = merge_labels([fit], given_labels)
    outcome, time = (labels.get(name, name) for name in (fit.specification.outcome, chart.time))
    word = fit.estimates.cells.names[0].capitalize()
    if fit.estimates.cells.are_thresholds:
        outcome = join(["P(", outcome, " < threshold)"])

    axes = _open_rows(len(shown), ax)
    for (above, below), cell in zip(axes.T, shown, strict=True):
        lines = [
            _draw(above, paths.observed[cell], 0),
            _draw(above, paths.synthetic[cell], 1),
            below.plot(paths.placebo_gaps[:, cell].T, color="0.75", linewidth=0.6, zorder=1)[0],
        ]
        below.axhline(0, color="0.3", linewidth=0.7, zorder=2)
        _draw(below, paths.gaps[cell], 0)
        quantile = chart.quantiles[cell]
        above.set_title("Mean" if quantile == "mean" else f"{word} {quantile:g}", fontsize="medium")
        is_first = above is axes[0, 0]
        finish(above, "", _wrapped(outcome) if is_first else "")
        finish(below, time, _wrapped(join(["Gap in ", outcome])) if is_first else "")
        for own in (above, below):
            adoption = own.axvline(paths.start - 0.5, color="0.3", linewidth=0.8, linestyle=":")
            name_periods(own, chart.periods, PANEL_CHARACTERS)
    names = [literal(labels.get(name, name)) for name in (paths.name, SYNTHETIC, PLACEBOS)]
    legend = {"handles": [*lines, adoption], "labels": [*names, "Adoption"], "frameon": False, "fontsize": "small"}
    if ax is None:
        axes[0, 0].figure.legend(loc="outside lower center", ncols=4, **legend)
    else:
        axes[0, 0].legend(**legend)
    return axes


def _wrapped(text: str) -> str:
    """A break could fall inside LaTeX's mathematics, so that stays whole."""
    return text if isinstance(text, Latex | Joined) else textwrap.fill(text, SIDE_CHARACTERS)


def _draw(ax: Any, path: Floats, series: int) -> Any:
    return ax.plot(path, zorder=3, **style(series, len(path)))[0]


def _open_rows(across: int, given: Any) -> Any:
    if given is not None:
        return np.array(open_axes(2 * across, given), object).reshape(2, across)
    if 2 * across > MOST_PANELS:
        raise OptionError(f"That would be {2 * across} panels, and the limit is {MOST_PANELS}. Name fewer quantiles.")
    figure = pyplot().figure(figsize=(max(3.2 * across, 5.0), 5.6), layout="constrained")
    return figure.subplots(2, across, squeeze=False)


def _shown_quantiles(fitted: tuple[Quantile, ...], wanted: Any) -> list[int]:
    """By default the lowest, the middle one and the highest."""
    if wanted is None:
        last = max(len(without_mean(fitted)) - 1, 0)
        return sorted({0, last // 2, last})
    wanted = [wanted] if np.ndim(wanted) == 0 else list(wanted)
    if not wanted:
        raise OptionError("Name at least one quantile.")
    return [find_quantile(quantile, fitted) for quantile in wanted]


def _find_cohort(chart: SyntheticChart, wanted: Any) -> CohortPaths:
    names = [cohort.date for cohort in chart.cohorts]
    if wanted is None:
        return chart.cohorts[0]
    if label(wanted) not in names:
        raise OptionError(f"The fit has no cohort {wanted!r}. It has {listing(names, 20)}.")
    return chart.cohorts[names.index(label(wanted))]


def _name_of_cohort(study: SyntheticStudy, position: int) -> str:
    panel = study.panel
    cohort = panel.assignment.cohorts[position]
    if len(cohort.units) > 1:
        return f"Cohort of {panel.rollout.calendar.name(cohort.date)} ({counted(len(cohort.units), 'unit')})"
    name = panel.unit_labels.tolist()[cohort.units[0]]
    return name if isinstance(name, str) else f"{panel.rollout.columns.unit} {label(name)}"
