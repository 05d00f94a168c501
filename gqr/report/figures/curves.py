"""Draw estimates as curves with bands, as points over event time, or as a heat map. Every band and bar is named."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.report.events import places_in_time
from gqr.report.figures.canvas import POINTWISE, literal, shade, tint
from gqr.report.figures.series import Series
from gqr.report.figures.unbounded import band_outline, mark_open_ends, usual_reach, within_reach
from gqr.report.names import name_quantiles
from gqr.stage1.thresholds import are_thresholds

# More bands would hide one another, and so would more bars.
MOST_BANDS = 3
MOST_BARS = 9
MOST_TICKS = 15
# Of digits, in the ticks' type.
CHARACTERS_PER_INCH = 11
# The mean stands to the right of the quantiles.
MEAN_PLACE = 1.1
_KEY_COLOUR = "0.35"  # of a legend's entry that speaks for all series


class Curve(NamedTuple):
    name: str
    look: dict[str, Any]
    series: Series
    has_own_colour: bool = False


def _levels(curves: Sequence[Curve]) -> str:
    return " or ".join(dict.fromkeys(f"{100 * curve.series.level:g}%" for curve in curves))


def _kinds(curves: Sequence[Curve]) -> str:
    return " or ".join(dict.fromkeys(curve.series.interval_kind for curve in curves))


def _name_bars(ax: Any, curves: Sequence[Curve]) -> None:
    ax.plot([], [], "|", color=_KEY_COLOUR, markersize=11, label=f"{_levels(curves)} {_kinds(curves)} interval")


def _name_open_ends(ax: Any, curves: Sequence[Curve]) -> None:
    shown = [ends for curve in curves for ends in (curve.series.pointwise, curve.series.uniform) if ends is not None]
    if any(np.isinf(ends).any() for ends in shown):
        ax.plot([], [], "^", color=_KEY_COLOUR, markersize=5, label="Unbounded")


def draw_curves(ax: Any, curves: Sequence[Curve]) -> None:
    has_bands = has_bars = False
    places: list[Any] = [place for curve in curves for place in curve.series.places]
    extent = (np.ptp(places) or 1.0) if are_thresholds(places) else 1.0
    for position, curve in enumerate(curves):
        series = curve.series
        is_quantile = np.array([place != "mean" for place in series.places])
        x = np.array([MEAN_PLACE if place == "mean" else place for place in series.places], np.float64)
        has_interval = ~np.isnan(series.pointwise).any(axis=1)
        in_band = np.zeros(len(x), bool)
        if len(curves) <= MOST_BANDS:
            in_band = _has_neighbour(is_quantile & has_interval)
        in_bar = has_interval & ~in_band & (len(curves) <= MOST_BARS)
        # Bars stand side by side.
        x += np.where(in_band, 0, (position - (len(curves) - 1) / 2) * np.where(is_quantile, 0.01, 0.02) * extent)
        ax.plot(x[is_quantile], series.values[is_quantile], label=curve.name, zorder=3, **curve.look)
        if not is_quantile.all():
            ax.plot(x[~is_quantile], series.values[~is_quantile], zorder=3, **curve.look | {"markersize": 4.5})
        if in_band.any():
            _draw_band(ax, curve, x, in_band, is_alone=len(curves) == 1)
            has_bands = True
        if in_bar.any():
            _draw_bars(ax, x[in_bar], series.values[in_bar], series.pointwise[in_bar], curve.look["color"])
            has_bars = True
    if has_bands and len(curves) > 1:
        edge = {"edgecolor": _KEY_COLOUR, "linewidth": 0.5}
        ax.fill_between([], [], facecolor="0.92", label=f"{_levels(curves)} {_kinds(curves)}", **edge)
    if has_bars:
        _name_bars(ax, curves)
    if has_bands or has_bars:
        _name_open_ends(ax, curves)
    (_mark_thresholds if are_thresholds(places) else _mark_quantiles)(ax, places)


def _has_neighbour(has_interval: Any) -> Any:
    """A band needs two intervals in a row."""
    padded = np.pad(has_interval, 1)
    return has_interval & (padded[:-2] | padded[2:])


def _draw_bars(ax: Any, x: Floats, values: Floats, ends: Floats, colour: Any) -> None:
    with within_reach(ax, x, values, ends) as drawn:
        ax.vlines(x, *drawn.T, color=colour, linewidth=0.9, zorder=3)
    mark_open_ends(ax, x, ends, colour)


def _draw_band(ax: Any, curve: Curve, x: Floats, in_band: Any, is_alone: bool) -> None:
    series = curve.series
    colour = curve.look["color"]
    ends = np.where(in_band[:, None], series.pointwise, np.nan)
    if not is_alone:
        with within_reach(ax, x, series.values, ends) as drawn:
            ax.fill_between(*band_outline(x, drawn, ends), color=colour, alpha=0.09, linewidth=0)
        for edge in np.where(np.isinf(ends), np.nan, ends).T:
            ax.plot(x, edge, color=colour, linestyle=curve.look["linestyle"], linewidth=0.6, alpha=0.8)
        mark_open_ends(ax, x, ends, colour)
        return
    level = _levels([curve])
    with within_reach(ax, x, series.values, ends) as drawn:
        inner = tint(colour, 0.4) if curve.has_own_colour else None
        shade(ax, *band_outline(x, drawn, ends), f"{level} {series.interval_kind}", colour=inner)
    if series.uniform is not None:
        outer = np.where(in_band[:, None], series.uniform, np.nan)
        pale = tint(colour, 0.14) if curve.has_own_colour else None
        with within_reach(ax, x, series.values, outer) as drawn:
            shade(ax, *band_outline(x, drawn, outer), f"{level} uniform", outer=True, colour=pale)
        mark_open_ends(ax, x, outer, tint(colour, 0.4))
    mark_open_ends(ax, x, ends, colour)


def _mark_thresholds(ax: Any, places: Sequence[Any]) -> None:
    """Each one, if their labels have room. Otherwise round numbers."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    names = name_quantiles(sorted(set(places)))
    ticks = np.array(list(names), np.float64)
    if (
        np.ptp(ticks) <= MOST_TICKS * np.diff(ticks).min(initial=np.inf)
        and len("".join(names.values())) <= 2 * MOST_TICKS
    ):
        ax.set_xticks(ticks, list(names.values()))
    else:
        locator = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=bool((ticks == ticks.round()).all()))
        ax.xaxis.set(major_locator=locator, major_formatter=ScalarFormatter())


def _mark_quantiles(ax: Any, places: Sequence[Any]) -> None:
    ticks = np.unique([place for place in places if place != "mean"])
    if len(ticks) > 7 or np.diff(ticks).min(initial=1) <= 0.09:
        ticks = np.linspace(0.1, 0.9, 5)
    if "mean" not in places:
        ax.set_xlim(0, 1)
        ax.set_xticks(ticks)
        ax.xaxis.set_major_formatter("{x:g}")
        return
    ax.set_xlim(0, 2 * MEAN_PLACE - 1)
    ax.set_xticks([*ticks, MEAN_PLACE], [*(f"{tick:g}" for tick in ticks), "Mean"])
    ax.axvline(1, color="0.8", linewidth=0.7, zorder=0)


def draw_events(ax: Any, curves: Sequence[Curve]) -> None:
    places = places_in_time(str(level) for curve in curves for level in curve.series.places)
    times = sorted(places.values())
    step = np.diff(times).min(initial=np.ptp(times) or 1)
    references = []
    for position, (name, look, series, _) in enumerate(curves):
        shift = step * min(0.16, 0.6 / len(curves)) * (position - (len(curves) - 1) / 2)
        x = np.array([places[str(level)] for level in series.places]) + shift
        look = look | {"linewidth": 0.8, "markersize": 4.5}
        reach = usual_reach(series.values, series.pointwise)
        with within_reach(ax, x, series.values, series.pointwise, reach) as drawn:
            lengths = np.abs(drawn.T - series.values)
            ax.errorbar(x, series.values, lengths, elinewidth=1.2, label=name, zorder=3, **look)
        if series.uniform is not None:
            with within_reach(ax, x, series.values, series.uniform, reach) as drawn:
                ax.vlines(x, *drawn.T, color=POINTWISE, linewidth=4, alpha=0.6, label=f"{_levels(curves)} uniform")
            mark_open_ends(ax, x, series.uniform, POINTWISE)
        mark_open_ends(ax, x, series.pointwise, look["color"])
        own = np.array([places[level] for level in series.references])
        ax.plot(own + shift, np.zeros(len(own)), zorder=4, **look | {"linestyle": "", "markerfacecolor": "white"})
        references += own.tolist()
    _name_bars(ax, curves)
    _name_open_ends(ax, curves)
    for position, place in enumerate(dict.fromkeys(references)):
        label = "Reference period" if position == 0 else None
        ax.axvline(place, color="0.55", linestyle=(0, (1, 2)), linewidth=1, zorder=1, label=label)
    if any(curve.series.from_adoption for curve in curves):
        _mark_adoption(ax, curves, times, step)
    shown = _levels_that_fit(ax, places)
    ax.set_xticks([places[level] for level in shown], [literal(_true_minus(level)) for level in shown])


def _levels_that_fit(ax: Any, places: Mapping[str, float]) -> list[str]:
    """Those whose names have room on the axis, counted both ways from zero if it is among them."""
    levels = sorted(places, key=places.__getitem__)
    inches = ax.get_position().width * ax.figure.get_figwidth()
    room = min(MOST_TICKS, inches * CHARACTERS_PER_INCH / (max(map(len, levels)) + 1))
    least_gap = (places[levels[-1]] - places[levels[0]]) / room
    start = levels.index("0") if "0" in levels else 0
    shown = [levels[start]]
    for level in levels[start + 1 :]:
        if places[level] - places[shown[-1]] >= least_gap:
            shown.append(level)
    for level in reversed(levels[:start]):
        if places[shown[0]] - places[level] >= least_gap:
            shown.insert(0, level)
    return shown


def _mark_adoption(ax: Any, curves: Sequence[Curve], times: Sequence[float], step: float) -> None:
    """Between the last untreated period and the first treated one. Imputation has no single reference period."""
    first_treated = min((time for time in times if time >= 0), default=0.0)
    adoption = first_treated - step / 2
    ax.axvline(adoption, color="0.15", linestyle=(0, (5, 2)), linewidth=1, zorder=1, label="Adoption")
    imputed = [curve.series for curve in curves if curve.series.from_adoption and not curve.series.references]
    if imputed:
        end = min(adoption, *(float(series.places[0]) - step / 2 for series in imputed))
        start = min(end, times[0] + step / 2) - step
        ax.axvspan(start, end, color="0.92", linewidth=0, zorder=0, label="Reference: all earlier periods")


def _true_minus(level: str) -> str:
    return "−" + level[1:] if level.startswith("-") else level


def draw_heat(ax: Any, values: Floats, across: Sequence[str], up: Sequence[str], label: str) -> None:
    """`values` is `(quantiles, group quantiles)`. The colours brighten steadily, so they survive greyscale."""
    image = ax.imshow(values.T, origin="lower", aspect="auto", cmap="cividis")
    ax.figure.colorbar(image, ax=ax, label=literal(label))
    for axis, names in ((ax.xaxis, across), (ax.yaxis, up)):
        every = math.ceil(len(names) / 10)
        axis.set_ticks(range(0, len(names), every), names[::every])
    if len(across) > 7 or len(up) > 9:  # The numbers would not fit their squares.
        return
    decimals = int(np.clip(1 - np.floor(np.log10(np.nanmax(np.abs(values)) or 1)), 0, 9)) + 1
    for (column, row), value in np.ndenumerate(values):
        text = "unsolved" if np.isnan(value) else f"{value:,.{decimals}f}".replace("-", "−")
        colour = "white" if image.norm(value) < 0.5 else "black"
        ax.text(column, row, text, ha="center", va="center", fontsize="small", color=colour)
