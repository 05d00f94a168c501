"""The fits on one axes, and one legend for all panels.

The axes remember their fits, so that a later one is named and styled beside the earlier ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gqr.errors import OptionError
from gqr.report.figures.canvas import literal, style
from gqr.report.figures.curves import Curve
from gqr.report.figures.series import Series
from gqr.report.names import join

# In characters of the legend's font.
_CHARACTERS_AN_INCH = 14
_HANDLE_WIDTH = 7
_OWN_LEGEND = "gqr-legend"


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One fit's series in one panel."""

    series: Sequence[Series]
    name: str | None  # None if the user gave it none
    term: str
    outcome: str
    method: str
    color: Any = None


@dataclass
class _Memory:
    across: str
    layers: list[Layer] = field(default_factory=list)
    artists: list[Any] = field(default_factory=list)
    containers: list[Any] = field(default_factory=list)


class AxesLayers(NamedTuple):
    """All the layers on one axes."""

    ax: Any
    memory: _Memory

    @classmethod
    def on(cls, ax: Any, across: str) -> "AxesLayers":
        """`across` says what the horizontal axis holds."""
        # The zero line carries the memory, so that clearing the axes forgets it.
        for line in ax.lines:
            if memory := getattr(line, "gqr_memory", None):
                if memory.across != across:
                    raise OptionError(f"These axes already run over {memory.across}, and this figure over {across}.")
                return cls(ax, memory)
        zero = ax.axhline(0, color="0.45", linewidth=0.7, zorder=2)
        zero.gqr_memory = _Memory(across)
        return cls(ax, zero.gqr_memory)

    @property
    def layers(self) -> list[Layer]:
        return self.memory.layers

    def add(self, layers: Sequence[Layer], styles: dict[str, int], draw: Callable[[Any, list[Curve]], None]) -> None:
        """Draw them with the earlier ones anew. `styles` numbers the names, alike in all of a figure's panels."""
        ax, memory = self
        for artist in set(memory.artists).intersection(ax.get_children()):
            artist.remove()
        ax.containers[:] = _without(ax.containers, memory.containers)
        memory.layers += layers
        artists = ax.get_children()
        containers = list(ax.containers)
        draw(ax, _curves(memory.layers, styles))
        memory.artists = _without(ax.get_children(), artists)
        memory.containers = _without(ax.containers, containers)


def _without(items: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    known = set(map(id, others))
    return [item for item in items if id(item) not in known]


def _curves(layers: Sequence[Layer], styles: dict[str, int]) -> list[Curve]:
    curves = []
    has_several_levels = len({series.level for layer in layers for series in layer.series}) > 1
    for layer, layer_name in zip(layers, _names(layers), strict=True):
        for series in layer.series:
            name = join(filter(None, [layer_name, series.detail]), ", ") if layer_name else series.detail.capitalize()
            if has_several_levels:
                name = join([name, f" ({100 * series.level:g}%)"])
            # matplotlib leaves out of the legend a name that starts with an underscore.
            shown = literal(name or "Estimate")
            shown = f" {shown}" if shown.startswith("_") else shown
            look = style(styles.setdefault(shown, len(styles)), len(series.places))
            if layer.color is not None:
                look["color"] = layer.color
            # A uniform band is for a fit alone.
            drawn = series if len(layers) == 1 else series._replace(uniform=None)
            curves.append(Curve(name=shown, look=look, series=drawn, has_own_colour=layer.color is not None))
    return curves


def _names(layers: Sequence[Layer]) -> list[str]:
    """A layer that the user did not name goes by whatever tells it from the others."""
    if len(layers) == 1:
        return [layers[0].name or ""]
    for attribute in ("method", "term", "outcome"):
        names = [getattr(layer, attribute) if layer.name is None else layer.name for layer in layers]
        if len(set(names)) == len(layers):
            return names
    return [join([f"({number}) ", layer.name or layer.method]) for number, layer in enumerate(layers, 1)]


def add_legend(axes: Sequence[Any], *, outside: bool) -> None:
    """Outside the axes it can hide nothing, but only a figure that gqr opened has the room."""
    figure = axes[0].figure
    for earlier in [legend for legend in figure.legends if legend.get_gid() == _OWN_LEGEND]:
        earlier.remove()
        axes = figure.axes
        outside = True
    handles: dict[str, Any] = {}
    for ax in axes:
        own_handles, names = ax.get_legend_handles_labels()
        handles |= dict(zip(names, own_handles, strict=True))
    if not handles:
        return
    # The series stand first, and then what explains their bands and bars.
    names = sorted(handles, key=lambda name: not _is_series(handles[name]))
    look = {"handles": [handles[name] for name in names], "labels": names, "frameon": False, "fontsize": "small"}
    if outside:
        column_count = _column_count(names, _CHARACTERS_AN_INCH * figure.get_figwidth())
        figure.legend(loc="outside lower center", ncols=column_count, **look).set_gid(_OWN_LEGEND)
    else:
        axes[0].legend(**look)


def _column_count(names: Sequence[str], width: float) -> int:
    widths = [len(name) + _HANDLE_WIDTH for name in names]
    if sum(widths) <= width:
        return len(names)
    return max(int(width // max(widths)), 1)


def _is_series(handle: Any) -> bool:
    """Only series are drawn with both a line and markers, or as error bars."""
    if hasattr(handle, "has_yerr"):
        return True
    return hasattr(handle, "get_marker") and "None" not in (handle.get_marker(), handle.get_linestyle())
