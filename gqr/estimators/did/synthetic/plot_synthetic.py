"""A cohort beside its synthetic control, and below that the gap between them among the placebos' gaps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gqr.arrays import Floats
from gqr.errors import OptionError, counted, listing
from gqr.estimators.did.plot_rollout import name_periods
from gqr.estimators.did.synthetic.study import SyntheticStudy
from gqr.expressions.variables import label
from gqr.report.figures.canvas import MOST_PANELS, finish, literal, open_axes, pyplot, style
from gqr.report.names import join, merge_labels, warn_of_unmatched
from gqr.report.record import Fit
from gqr.stage1.summaries import Quantile, without_mean
from gqr.stage2.cells import find_quantile

SYNTHETIC, PLACEBOS = "Synthetic", "Placebos"
# More lines would be one grey band.
MOST_PLACEBOS = 50
# The characters of the periods' names that fit under a panel.
PANEL_CHARACTERS = 32


def plot_synthetic(
    study: SyntheticStudy, fit: Fit, quantiles: Any, cohort: Any, given_labels: Mapping[str, str], ax: Any
) -> Any:
    """Returns the axes `(2, quantiles)`."""
    panel = study.panel
    shown = _shown_quantiles(study.quantiles, quantiles)
    position = _find_cohort(study, cohort)
    start, control = panel.assignment.cohorts[position].start, study.controls[position]
    treated = _name_of_cohort(study, position)
    warn_of_unmatched(given_labels, [fit], [treated, SYNTHETIC, PLACEBOS])
    labels = merge_labels([fit], given_labels)
    outcome, time = (labels.get(name, name) for name in (fit.specification.outcome, panel.rollout.columns.time))
    periods = [panel.rollout.calendar.name(period) for period in panel.periods]
    placebos = study.placebo_gaps.values[:MOST_PLACEBOS, position]

    axes = _open_rows(len(shown), ax)
    for (above, below), cell in zip(axes.T, shown, strict=True):
        lines = [
            _draw(above, control.observed[cell], 0),
            _draw(above, control.synthetic[cell], 1),
            below.plot(placebos[:, cell].T, color="0.75", linewidth=0.6, zorder=1)[0],
        ]
        below.axhline(0, color="0.3", linewidth=0.7, zorder=2)
        _draw(below, study.gaps.values[position, cell], 0)
        quantile = study.quantiles[cell]
        above.set_title("Mean" if quantile == "mean" else f"Quantile {quantile:g}", fontsize="medium")
        is_first = above is axes[0, 0]
        finish(above, "", outcome if is_first else "")
        finish(below, time, join(["Gap in ", outcome]) if is_first else "")
        for own in (above, below):
            adoption = own.axvline(start - 0.5, color="0.3", linewidth=0.8, linestyle=":")
            name_periods(own, periods, PANEL_CHARACTERS)
    names = [literal(labels.get(name, name)) for name in (treated, SYNTHETIC, PLACEBOS)]
    legend = {"handles": [*lines, adoption], "labels": [*names, "Adoption"], "frameon": False, "fontsize": "small"}
    if ax is None:
        axes[0, 0].figure.legend(loc="outside lower center", ncols=4, **legend)
    else:
        axes[0, 0].legend(**legend)
    return axes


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


def _find_cohort(study: SyntheticStudy, wanted: Any) -> int:
    panel = study.panel
    names = [panel.rollout.calendar.name(cohort.date) for cohort in panel.assignment.cohorts]
    if wanted is None:
        return 0
    if label(wanted) not in names:
        raise OptionError(f"The fit has no cohort {wanted!r}. It has {listing(names, 20)}.")
    return names.index(label(wanted))


def _name_of_cohort(study: SyntheticStudy, position: int) -> str:
    panel = study.panel
    cohort = panel.assignment.cohorts[position]
    if len(cohort.units) > 1:
        return f"Cohort of {panel.rollout.calendar.name(cohort.date)} ({counted(len(cohort.units), 'unit')})"
    name = panel.unit_labels.tolist()[cohort.units[0]]
    return name if isinstance(name, str) else f"{panel.rollout.columns.unit} {label(name)}"
