"""Changes in group effects from one period to the next."""

import numpy as np
import pandas as pd

from gqr.errors import DataError, OptionError, SampleWarning, counted, listing, warn


def changes(levels: pd.DataFrame, keys: tuple[str, ...], over: str, per: float | None) -> pd.DataFrame:
    """`levels` has the group `keys` and then the effects. Each change is labelled by its start period."""
    if over not in keys:
        raise OptionError(f"over must be one of the group's columns ({listing(keys)}), not {over!r}.")
    steps, periods = pd.factorize(levels[over], sort=True)
    if isinstance(periods[0], str):
        periods = _as_numbers(periods, over)
        steps, periods = pd.factorize(periods[steps], sort=True)
    if len(periods) < 2:
        raise DataError(f"A change needs two periods, but {over!r} has one.")
    if per is not None and periods.dtype.kind not in "iuf":
        raise OptionError(f"per= needs periods that are numbers, such as years, and {over!r} holds others.")
    units = [levels[key] for key in keys if key != over]
    following = pd.MultiIndex.from_arrays([*units, steps]).get_indexer(pd.MultiIndex.from_arrays([*units, steps + 1]))
    starts, effects = np.flatnonzero(following >= 0), [name for name in levels if name not in keys]
    values = levels[effects].to_numpy()
    moves = values[following[starts]] - values[starts]
    if per is not None:
        moves *= per / np.diff(periods.to_numpy(np.float64))[steps[starts], None]
    frame = levels.iloc[starts].reset_index(drop=True)
    frame[effects] = moves
    unit_count = len(levels.drop_duplicates([unit.name for unit in units])) if units else 1
    frame.attrs["gaps"] = gaps = unit_count * (len(periods) - 1) - len(starts)
    if gaps:
        warn(
            SampleWarning(
                f"Left out {counted(gaps, 'change')} for gaps: the unit has no group in one of the two periods."
            )
        )
    return frame


def _as_numbers(periods: pd.Index, over: str) -> pd.Index:
    try:
        return pd.Index(periods.to_numpy().astype(np.float64))
    except ValueError:
        raise DataError(f"{over!r} holds text, whose order in time is unknown. Make it numbers or dates.") from None
