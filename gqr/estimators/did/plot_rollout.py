"""The picture of a roll-out: units down, in the order of adoption, and periods across."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gqr import limits
from gqr.arrays import Ints
from gqr.estimators.did.rollout import Rollout
from gqr.expressions.variables import label
from gqr.report.figures.canvas import literal, open_axes
from gqr.report.names import join, merge_labels, warn_of_unmatched
from gqr.report.record import Fit
from gqr.sample.complete_rows import RolloutColumns
from gqr.sample.groups import Groups

ABSENT = 0
UNTREATED = 1
TREATED = 2
FIRST_REASON = 3
# They differ in lightness, so that they survive greyscale.
_COLOURS = {ABSENT: "#FFFFFF", UNTREATED: "#D3E3EF", TREATED: "#005A8D"}
_DROPPED_COLOURS = ("#E69F00", "#000000", "#CC79A7", "#F0E442", "#009E73")
_WORDS = {ABSENT: "No complete row", UNTREATED: "Untreated", TREATED: "Treated"}
_DOSE_WORDS = {UNTREATED: "At its first dose", TREATED: "From its first change"}
# More names of units would overlap, and so would more lines between them.
MOST_NAMED = 60
# The characters of the periods' names that fit along the axis.
AXIS_CHARACTERS = 44
INCHES_PER_UNIT = 0.115


@dataclass(frozen=True, kw_only=True)
class RolloutChart:
    """What became of each unit in each period."""

    columns: RolloutColumns
    units: list[str]  # the earliest adopters first
    periods: list[str]
    states: Ints  # (units, periods); a dropped group has FIRST_REASON plus the position of its reason
    first_treated: Ints  # (units,) a position among the periods, or their number
    reasons: list[str]

    @classmethod
    def of(cls, groups: Groups, columns: RolloutColumns) -> Self:
        rollout = Rollout.with_left_out(groups, columns)
        calendar = rollout.calendar
        shape = (len(rollout.unit_labels), len(calendar.periods))
        limits.check_memory(8.0 * shape[0] * shape[1], "A picture of all units in all periods", "Use coarser periods.")
        reasons = list(dict.fromkeys(left_out.reason for left_out in groups.left_out))
        by_part = [np.where(rollout.is_treated[: len(groups)], TREATED, UNTREATED)]
        by_part += [np.full(len(part.groups), FIRST_REASON + reasons.index(part.reason)) for part in groups.left_out]
        states = np.full(shape, ABSENT)
        states[rollout.unit, rollout.period] = np.concatenate(by_part)
        order = np.argsort(rollout.adopted_by_unit, kind="stable")
        adopted = rollout.adopted_by_unit[order]
        return cls(
            columns=columns,
            units=[label(unit) for unit in rollout.unit_labels.take(order).tolist()],
            periods=[calendar.name(period) for period in calendar.periods],
            states=states[order],
            first_treated=(calendar.event_times(calendar.periods, adopted[:, None]) < 0).sum(axis=1),
            reasons=reasons,
        )


def plot_rollout(chart: RolloutChart, fit: Fit, given_labels: Mapping[str, str], ax: Any) -> Any:
    (axes,) = open_axes(1, ax)
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    words = _WORDS | (_DOSE_WORDS if chart.columns.is_dose else {})
    colours = dict(_COLOURS)
    for position, reason in enumerate(chart.reasons):
        words[FIRST_REASON + position] = f"Dropped: {reason}"
        colours[FIRST_REASON + position] = _DROPPED_COLOURS[position % len(_DROPPED_COLOURS)]
    warn_of_unmatched(given_labels, [fit], words.values())
    labels = merge_labels([fit], given_labels)

    unit_count = len(chart.units)
    palette = np.array([to_rgb(colours[state]) for state in sorted(colours)])
    axes.imshow(palette[chart.states], aspect="auto", interpolation="nearest")
    edges = np.arange(unit_count + 1) - 0.5
    (adoption,) = axes.plot(np.repeat(chart.first_treated - 0.5, 2), np.repeat(edges, 2)[1:-1], "k", linewidth=1.1)
    _mark_periods(axes, chart)
    _mark_units(axes, chart)
    time, unit = (labels.get(name, name) for name in (chart.columns.time, chart.columns.unit))
    if unit_count > MOST_NAMED:
        unit = join([unit, ", counted in the order of adoption"])
    axes.set(xlabel=literal(time), ylabel=literal(unit))

    shown = sorted(np.unique(chart.states), key=lambda state: state == ABSENT)
    handles = [Patch(facecolor=colours[state], edgecolor="0.5", linewidth=0.5) for state in shown]
    names = [literal(labels.get(words[state], words[state])) for state in shown]
    line = "First change" if chart.columns.is_dose else "Adoption"
    legend = {"handles": [adoption, *handles], "labels": [line, *names], "frameon": False, "fontsize": "small"}
    if ax is None:
        axes.figure.set_figheight(max(4.0, 1.5 + INCHES_PER_UNIT * unit_count) if unit_count <= MOST_NAMED else 5.5)
        axes.figure.legend(loc="outside lower center", ncols=2, **legend)
    else:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, **legend)
    return axes


def name_periods(axes: Any, periods: list[str], characters: int) -> None:
    """Along an axis on which they stand at 0, 1, …: as many as fit in so many characters."""
    every = math.ceil(len(periods) * (max(map(len, periods)) + 1) / characters)
    axes.set_xticks(range(0, len(periods), every), [literal(name) for name in periods[::every]])
    axes.set_xlim(-0.5, len(periods) - 0.5)


def _mark_periods(axes: Any, chart: RolloutChart) -> None:
    count = len(chart.periods)
    name_periods(axes, chart.periods, AXIS_CHARACTERS)
    if count <= MOST_NAMED:
        axes.vlines(np.arange(1, count) - 0.5, -0.5, len(chart.units) - 0.5, color="white", linewidth=0.4, zorder=1)


def _mark_units(axes: Any, chart: RolloutChart) -> None:
    """By name if they are few, and otherwise by count."""
    count = len(chart.units)
    axes.set_ylim(count - 0.5, -0.5)
    if count > MOST_NAMED:
        axes.yaxis.set_major_formatter("{x:,.0f}")
        return
    axes.set_yticks(range(count), [literal(name) for name in chart.units], fontsize="x-small")
    axes.tick_params(axis="y", length=0)
    axes.hlines(np.arange(1, count) - 0.5, -0.5, len(chart.periods) - 0.5, color="white", linewidth=0.4, zorder=1)
