"""Draw intervals that have no end, or are far wider than the rest: they run off axes that the rest scale."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gqr.arrays import Floats

# matplotlib leaves out what is infinite, so such an end is drawn this many times further out than any finite number.
# That is beyond any limits that a user would set, and within what PDF viewers draw.
_FAR = 100.0
# An event time that rests on one unit can have a band a thousand times the usual one, which would flatten the rest.
_MOST_STRETCH = 10.0


def usual_reach(values: Floats, ends: Floats) -> float:
    """How far from its value an end may lie and still set the scale, beside the pointwise `ends` `(points, 2)`."""
    distances = np.abs(ends - values[:, None])
    distances = distances[np.isfinite(distances) & (distances > 0)]
    return _MOST_STRETCH * float(np.median(distances)) if len(distances) else np.inf


@contextmanager
def within_reach(ax: Any, x: Floats, values: Floats, ends: Floats, reach: float = np.inf) -> Iterator[Floats]:
    """Gives the `ends` `(points, 2)` with far numbers for infinite ones.

    Drawing those, or any that lie `reach` or more from their values, does not stretch the axes.
    """
    is_beyond = np.abs(ends - values[:, None]) >= reach
    if not is_beyond.any():
        yield ends
        return
    points = np.column_stack([np.tile(x, 3), np.concatenate([values, *np.where(is_beyond, np.nan, ends).T])])
    points = points[np.isfinite(points).all(axis=1)]
    ax.update_datalim(points)
    limits = ax.dataLim.frozen()
    far = _FAR * (np.abs(limits.intervaly).max() or 1.0)
    yield np.where(np.isinf(ends), np.sign(ends) * far, ends)
    ax.dataLim.set(limits)
    ax.autoscale(enable=None)


def band_outline(x: Floats, drawn: Floats, ends: Floats) -> tuple[Floats, Floats, Floats]:
    """A band's places, low edge and high edge. A finite end holds until halfway to an infinite one, so it shows."""
    is_open = np.isinf(ends)
    is_step = (is_open[:-1] | is_open[1:]) & ~np.isnan(drawn[:-1] + drawn[1:])
    gaps = np.flatnonzero(is_step.any(axis=1))
    halfway = (drawn[:-1] + drawn[1:]) / 2
    sides = np.stack([np.where(is_step, side, halfway)[gaps] for side in (drawn[:-1], drawn[1:])], axis=1)
    before = np.repeat(gaps + 1, 2)
    low, high = np.insert(drawn, before, sides.reshape(-1, 2), axis=0).T
    return np.insert(x, before, (x[before - 1] + x[before]) / 2), low, high


def mark_open_ends(ax: Any, x: Floats, ends: Floats, colour: Any) -> None:
    """An arrowhead on the edge of the axes tells an infinite end from one that the limits cut off."""
    for edge, marker in enumerate("v^"):
        places = x[np.isinf(ends[:, edge])]
        if len(places):
            look = {"color": colour, "markersize": 5, "zorder": 4, "clip_on": False, "scaley": False}
            ax.plot(places, np.full(len(places), edge), marker, transform=ax.get_xaxis_transform(), **look)
