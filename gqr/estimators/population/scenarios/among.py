"""`among=`: the rows whose distribution is described."""

from functools import partial
from typing import Any

import numpy as np

from gqr.arrays import Bools, Ints
from gqr.errors import OptionError, counted
from gqr.estimators.population.parts import Part
from gqr.estimators.population.refit import FittedRows
from gqr.estimators.population.scenarios.changes import Change
from gqr.estimators.population.scenarios.reading import Given, ScenarioReader
from gqr.estimators.population.scenarios.terms import PartChange

TREATED = "treated"
EVERYONE = "the whole population"
_TAKES = f'among takes "{TREATED}", True or False for each row, or a function of the frame that gives those'


def read_among(among: Any, reader: ScenarioReader) -> Given | None:
    """None unless the user names the rows."""
    if among is None or (isinstance(among, str) and among == TREATED):
        return None
    if not (callable(among) or np.ndim(among) == 1):
        raise OptionError(f"{_TAKES}, such as lambda frame: frame.age < 30; not {among!r}.")
    return reader.given("its rows", among, "among")


def chosen_rows(given: Given | None, rows: FittedRows, difference: Change) -> tuple[FittedRows, str]:
    """With those `given` as the population, or else those in which the scenarios differ; and who they are."""
    are_changed = difference.parts.map(partial(PartChange.changed_rows, largest=difference.largest), rows.parts)
    are_chosen = are_changed
    if given is not None:
        if missing := sum(rows.parts.map(partial(_count_missing, given))):
            raise OptionError(
                f"among= is missing for {counted(missing, 'row')} of the fit. Decide those, as with fillna(False)."
            )
        are_chosen = rows.parts.map(partial(_are_chosen, given))
    chosen, changed = np.sum(list(are_chosen.map(_counts, are_changed)), axis=0).tolist()
    if not changed:
        raise OptionError(
            f"among= chooses {counted(chosen, 'row')} of the fit, and before= and after= differ in none of them, so "
            "there is no effect to estimate."
        )
    return rows.among(are_chosen), f"the {counted(chosen, 'treated row' if given is None else 'chosen row')}"


def _count_missing(given: Given, part: Part) -> int:
    return int(given.at(part).isna().sum())


def _are_chosen(given: Given, part: Part) -> Bools:
    values = given.at(part)
    if not values.isin([0, 1]).all():
        raise OptionError(f"{_TAKES}, not values such as {values[~values.isin([0, 1])].tolist()[0]!r}.")
    return values.to_numpy(bool)


def _counts(is_chosen: Bools, is_changed: Bools) -> Ints:
    return np.array([is_chosen.sum(), (is_chosen & is_changed).sum()])
