"""One legend for all of a figure's panels."""

from collections.abc import Sequence
from typing import Any

# In characters of the legend's font.
_PANEL_WIDTH = 85
_HANDLE_WIDTH = 7
_SHORT_NAME = 22


def add_legend(axes: Sequence[Any], *, outside: bool) -> None:
    """Outside the axes it can hide nothing, but only a figure that gqr opened has the room."""
    handles: dict[str, Any] = {}
    for ax in axes:
        own_handles, names = ax.get_legend_handles_labels()
        handles |= dict(zip(names, own_handles, strict=True))
    if not handles:
        return
    look = {"frameon": False, "fontsize": "small"}
    if outside:
        column_count = _column_count(list(handles), len(axes))
        axes[0].figure.legend(handles.values(), handles, loc="outside lower center", ncols=column_count, **look)
    else:
        axes[0].legend(handles.values(), handles, **look)


def _column_count(names: Sequence[str], panel_count: int) -> int:
    if sum(len(name) + _HANDLE_WIDTH for name in names) < _PANEL_WIDTH * min(panel_count, 1.5):
        return len(names)
    return 3 if max(map(len, names)) < _SHORT_NAME else 2
