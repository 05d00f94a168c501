"""Axes and styles that read in greyscale and for colour-blind readers."""

import math
from typing import Any

import numpy as np

from gqr.errors import OptionError, counted, missing_extra
from gqr.io.writing import PathLike, as_path, replacing
from gqr.report.names import Joined, Latex

EXTENSIONS = (".pdf", ".png", ".svg")
# Okabe and Ito's colours. Each series also has its own line and marker, so none depends on colour.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<")
POINTWISE = "#7FB2D3"
UNIFORM = "#DCE9F2"
MOST_PANELS = 24


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise missing_extra("A figure", "matplotlib", "plot") from error
    return pyplot


def style(series: int, points: int = 0) -> dict[str, Any]:
    return {
        "color": _COLOURS[series % len(_COLOURS)],
        "linestyle": _DASHES[series % len(_DASHES)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "markersize": _marker_size(points),
        "linewidth": 1.4,
    }


def _marker_size(points: int) -> float:
    if points < 12:
        return 4.5
    return 3 if points < 40 else 0


def literal(text: str) -> str:
    """Text that matplotlib shows as it is, unless it was given as `Latex`."""
    if isinstance(text, Joined):
        return "".join(map(literal, text.pieces))
    return str(text) if isinstance(text, Latex) else text.replace("$", r"\$")


def open_axes(count: int, given: Any) -> list[Any]:
    module = pyplot()
    if given is not None:
        axes = list(np.ravel(np.array(given, dtype=object)))
        if len(axes) != count or not all(isinstance(ax, module.Axes) for ax in axes):
            raise OptionError(f"This figure has {counted(count, 'panel')}, so ax= takes that many matplotlib axes.")
        return axes
    if count > MOST_PANELS:
        raise OptionError(f"That would be {count} panels, and the limit is {MOST_PANELS}. Name fewer terms.")
    across = min(count, 2 if count == 4 else 3)
    down = math.ceil(count / across)
    figure = module.figure(figsize=(6.0, 4.0) if count == 1 else (3.6 * across, 3.0 * down + 0.4), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def finish(ax: Any, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)


def shade(ax: Any, x: Any, low: Any, high: Any, label: str, outer: bool = False, colour: Any = None) -> None:
    """A band; an `outer` one is paler, and lies behind."""
    if colour is None:
        colour = UNIFORM if outer else POINTWISE
    ax.fill_between(x, low, high, color=colour, linewidth=0, zorder=0 if outer else 1, label=label)


def check_colour(colour: Any) -> None:
    pyplot()
    from matplotlib.colors import is_color_like

    if not is_color_like(colour):
        raise OptionError(f'color takes one of matplotlib\'s colours, such as "red" or "#0072B2", not {colour!r}.')


def tint(colour: Any, strength: float) -> tuple[float, ...]:
    """Mixed with white."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))


def figure_of(axes: Any) -> Any:
    return np.ravel(np.array(axes, dtype=object))[0].figure


def save_figure(axes: Any, path: PathLike) -> None:
    """Write the figure that holds these axes, whole or not at all, and close it."""
    figure = figure_of(axes)
    try:
        with replacing(path) as stream:
            figure.savefig(stream, format=as_path(path).suffix[1:].lower(), dpi=200)
    finally:
        pyplot().close(figure)
