"""A roll-out under other adoption dates, as a change in each group's event-time terms."""

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import OptionError, listing
from gqr.estimators.did.calendar import read_dates
from gqr.estimators.did.rollout import rollout_of
from gqr.estimators.did.targets import event_level
from gqr.formula.columns import EVENT
from gqr.stage1.summaries import Summaries


def event_changes(summaries: Summaries, dates: pd.Series, option: str) -> dict[str, Floats]:
    """By the name of an event time's term: 1 where a group comes to be at it, and −1 where it leaves it."""
    observed = rollout_of(summaries).event_time
    new = _event_times(summaries, dates, option)
    treated_times = np.unique(np.concatenate([observed[observed >= 0], new[new >= 0]]))
    if unknown := [event_level(time) for time in np.setdiff1d(treated_times, observed)]:
        raise OptionError(
            f"{option}= puts groups at the event time {listing(unknown)}, which no treated group of the fit reaches, "
            "so its effect is not known. Choose later adoption dates."
        )
    changes = {f"{EVENT}::{event_level(time)}": 1.0 * (new == time) - (observed == time) for time in treated_times}
    return {name: change for name, change in changes.items() if change.any()}


def _event_times(summaries: Summaries, dates: pd.Series, option: str) -> Floats:
    groups = summaries.groups
    rollout = rollout_of(summaries)
    columns = rollout.columns
    codes, _ = pd.factorize(dates, use_na_sentinel=False)
    unit_of_row = np.repeat(rollout.unit, groups.sizes)
    code_of_unit = np.zeros(len(rollout.unit_labels), np.int64)
    code_of_unit[unit_of_row] = codes
    if (code_of_unit[unit_of_row] != codes).any():
        raise OptionError(f"A unit has one adoption date, but under {option}= it varies within {columns.unit}.")
    if dates.isna().all():
        return np.full(len(groups), -np.inf)

    # The observed dates stay beside the new ones, and so do dropped groups, so that all are read on the fit's calendar.
    parts = [groups, *(left_out.groups for left_out in groups.left_out)]
    times = [pd.Series(part.variables[columns.time]) for part in (groups, *parts)]
    new_dates = dates.iloc[np.cumsum(groups.sizes) - 1].reset_index(drop=True)
    adoptions = [new_dates, *(pd.Series(part.variables[columns.adopted]) for part in parts)]
    dated = read_dates(columns, pd.concat(times, ignore_index=True), pd.concat(adoptions, ignore_index=True))
    return dated.calendar.event_times(dated.time[: len(groups)], dated.adopted[: len(groups)])
