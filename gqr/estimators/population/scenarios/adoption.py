"""A roll-out under other adoption dates, as a change in each group's event-time terms."""

from functools import partial

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.errors import OptionError, listing
from gqr.estimators.did.calendar import read_dates
from gqr.estimators.did.rollout import rollout_of
from gqr.estimators.did.targets import event_level
from gqr.estimators.population.parts import Part
from gqr.estimators.population.refit import FittedRows
from gqr.estimators.population.scenarios.reading import Setting
from gqr.formula.columns import EVENT
from gqr.stage1.summaries import Summaries


def event_changes(rows: FittedRows, setting: Setting) -> dict[str, Floats]:
    """By the name of an event time's term: 1 where a group comes to be at it, and −1 where it leaves it."""
    summaries, option = rows.summaries, setting.option
    by_part = rows.parts.map(partial(_dates_by_group, setting=setting))
    dates = pd.concat(list(by_part)).iloc[np.argsort(np.concatenate(rows.places))].reset_index(drop=True)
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


def _dates_by_group(part: Part, setting: Setting) -> pd.Series:
    (given,) = setting.columns.values()
    dates, rollout = given.at(part), part.summaries.model_inputs.rollout
    assert rollout is not None
    _require_one_date(dates, np.repeat(np.arange(len(part.sizes)), part.sizes), rollout.unit, setting.option)
    return dates.iloc[np.cumsum(part.sizes) - 1]


def _require_one_date(dates: pd.Series, owners: Ints, unit: str, option: str) -> None:
    codes, _ = pd.factorize(dates, use_na_sentinel=False)
    code_of_owner = np.zeros(owners.max() + 1, np.int64)
    code_of_owner[owners] = codes
    if (code_of_owner[owners] != codes).any():
        raise OptionError(f"A unit has one adoption date, but under {option}= it varies within {unit}.")


def _event_times(summaries: Summaries, dates: pd.Series, option: str) -> Floats:
    groups = summaries.groups
    rollout = rollout_of(summaries)
    columns = rollout.columns
    _require_one_date(dates, rollout.unit, columns.unit, option)
    if dates.isna().all():
        return np.full(len(groups), -np.inf)

    # The observed dates stay beside the new ones, and so do dropped groups, so that all are read on the fit's calendar.
    parts = [groups, *(left_out.groups for left_out in groups.left_out)]
    times = [pd.Series(part.variables[columns.time]) for part in (groups, *parts)]
    adoptions = [dates, *(pd.Series(part.variables[columns.adopted]) for part in parts)]
    dated = read_dates(columns, pd.concat(times, ignore_index=True), pd.concat(adoptions, ignore_index=True))
    return dated.calendar.event_times(dated.time[: len(groups)], dated.adopted[: len(groups)])
