"""One legend for all of a figure's panels."""

from collections.abc import Sequence
from typing import Any

# In characters of the legend's font.
_CHARACTERS_AN_INCH = 14
_HANDLE_WIDTH = 7
_OWN = "gqr-legend"


def add_legend(axes: Sequence[Any], *, outside: bool) -> None:
    """Outside the axes it can hide nothing, but only a figure that gqr opened has the room."""
    figure = axes[0].figure
    for earlier in [legend for legend in figure.legends if legend.get_gid() == _OWN]:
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
        figure.legend(loc="outside lower center", ncols=column_count, **look).set_gid(_OWN)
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
