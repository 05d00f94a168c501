"""Changes in group effects from one period to the next."""

import numpy as np
import pandas as pd

from gqr.arrays import Ints
from gqr.errors import DataError, OptionError, SampleWarning, counted, listing, warn


def changes(effects: pd.DataFrame, keys: tuple[str, ...], over: str, per: float | None) -> pd.DataFrame:
    """`effects` has the group `keys` and then the effects. Each change is labelled by its start period."""
    if over not in keys:
        raise OptionError(f"over must be one of the group's columns ({listing(keys)}), not {over!r}.")
    period_of_group, periods = _number_periods(effects[over], over)
    if per is not None and periods.dtype.kind not in "iuf":
        raise OptionError(f"per= needs periods that are numbers, such as years, and {over!r} holds others.")
    unit_keys = [key for key in keys if key != over]
    units = [effects[key] for key in unit_keys]
    this_period = pd.MultiIndex.from_arrays([*units, period_of_group])
    next_group = this_period.get_indexer(pd.MultiIndex.from_arrays([*units, period_of_group + 1]))
    starts = np.flatnonzero(next_group >= 0)

    effect_columns = [name for name in effects if name not in keys]
    values = effects[effect_columns].to_numpy()
    differences = values[next_group[starts]] - values[starts]
    if per is not None:
        differences *= per / np.diff(periods.to_numpy(np.float64))[period_of_group[starts], None]
    frame = effects.iloc[starts].reset_index(drop=True)
    frame[effect_columns] = differences

    unit_count = len(effects.drop_duplicates(unit_keys)) if unit_keys else 1
    gaps = unit_count * (len(periods) - 1) - len(starts)
    frame.attrs["gaps"] = gaps
    if gaps:
        message = f"Left out {counted(gaps, 'change')} for gaps: the unit has no group in one of the two periods."
        warn(SampleWarning(message))
    return frame


def _number_periods(column: pd.Series, over: str) -> tuple[Ints, pd.Index]:
    """Each group's position among the periods, and the periods in their order in time."""
    codes, periods = pd.factorize(column, sort=True)
    if isinstance(periods[0], str):
        try:
            numbers = pd.Index(periods.to_numpy().astype(np.float64))
        except ValueError:
            raise DataError(f"{over!r} holds text, whose order in time is unknown. Make it numbers or dates.") from None
        codes, periods = pd.factorize(numbers[codes], sort=True)
    if len(periods) < 2:
        raise DataError(f"A change needs two periods, but {over!r} has one.")
    return codes, periods
