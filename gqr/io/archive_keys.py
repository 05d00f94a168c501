"""Keys that are numbers, times or periods, as one plain array and a few words of JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def as_array(keys: pd.Index) -> tuple[Any, dict[str, Any]] | None:
    """None for keys of any other type."""
    if isinstance(keys.dtype, np.dtype) and keys.dtype.kind in "biufmM":
        return keys.to_numpy(), {}
    if isinstance(keys, pd.DatetimeIndex):
        return keys.tz_convert(None).to_numpy(), {"zone": _zone_name(keys)}
    if isinstance(keys, pd.PeriodIndex):
        return keys.asi8, {"period": keys.freqstr}
    return None


def from_array(values: Any, kind: Mapping[str, Any]) -> pd.Index:
    if "period" in kind:
        return pd.PeriodIndex.from_ordinals(values, freq=kind["period"])
    if "zone" not in kind:
        return pd.Index(values)
    instants = pd.DatetimeIndex(values, tz="UTC")
    try:
        return instants.tz_convert(kind["zone"])
    except (KeyError, ValueError, OSError):  # This machine does not know the zone, or the file has no name for it.
        return instants


def _zone_name(times: pd.DatetimeIndex) -> str:
    """A name under which pandas finds the same clock times again; failing that, UTC, which keeps the instants."""
    from_file = getattr(times.tz, "_filename", "")  # dateutil's zones know only the file that they came from.
    for name in (str(times.tz), from_file.rpartition("zoneinfo/")[2], f"UTC{times[0]:%z}"):
        try:
            if times.tz_convert(name).tz_localize(None).equals(times.tz_localize(None)):
                return name
        except (KeyError, ValueError, IndexError, OSError):
            continue
    return "UTC"
