"""Draw intervals that may have no end: they run off the axes, and the scale is set by what is finite."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gqr.arrays import Floats

# matplotlib leaves out what is infinite, so such an end is drawn this many times further out than any finite number.
# That is beyond any limits that a user would set, and within what PDF viewers draw.
_FAR = 100.0


@contextmanager
def within_reach(ax: Any, x: Floats, values: Floats, ends: Floats) -> Iterator[Floats]:
    """Gives the `ends` `(points, 2)` with far numbers for infinite ones. Drawing them does not stretch the axes."""
    if not np.isinf(ends).any():
        yield ends
        return
    points = np.column_stack([np.tile(x, 3), np.concatenate([values, *ends.T])])
    points = points[np.isfinite(points).all(axis=1)]
    ax.update_datalim(points)
    limits = ax.dataLim.frozen()
    far = _FAR * (np.abs(limits.intervaly).max() or 1.0)
    yield np.clip(ends, -far, far)
    ax.dataLim.set(limits)
    ax.autoscale(enable=None)


def mark_open_ends(ax: Any, x: Floats, ends: Floats, colour: Any) -> None:
    """An arrowhead on the edge of the axes tells an infinite end from one that the limits cut off."""
    for edge, marker in enumerate("v^"):
        places = x[np.isinf(ends[:, edge])]
        if len(places):
            look = {"color": colour, "markersize": 5, "zorder": 4, "clip_on": False, "scaley": False}
            ax.plot(places, np.full(len(places), edge), marker, transform=ax.get_xaxis_transform(), **look)
