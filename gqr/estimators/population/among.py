"""`among=`: the rows whose distribution is described."""

from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Bools
from gqr.errors import OptionError, counted
from gqr.estimators.population.scenarios import Change, ScenarioEvaluator

TREATED = "treated"
_TAKES = f'among takes "{TREATED}", True or False for each row, or a function of the frame that gives those'


def check_among(among: Any) -> None:
    is_treated = isinstance(among, str) and among == TREATED
    if not (among is None or is_treated or callable(among) or np.ndim(among) == 1):
        raise OptionError(f"{_TAKES}, such as lambda frame: frame.age < 30; not {among!r}.")


def chosen_rows(among: Any, evaluator: ScenarioEvaluator, difference: Change) -> Bools:
    """Among the fit's rows. `difference` is that between the two scenarios."""
    is_changed = difference.changed_rows(evaluator.rows.summaries.groups.sizes)
    if isinstance(among, str):
        return is_changed
    given = evaluator.new_column("its rows", among, "among")
    if missing := int(given.isna().sum()):
        raise OptionError(
            f"among= is missing for {counted(missing, 'row')} of the fit. Decide those, as with fillna(False)."
        )
    if not given.isin([0, 1]).all():
        raise OptionError(f"{_TAKES}, not values such as {given[~given.isin([0, 1])].tolist()[0]!r}.")
    is_chosen = pd.Series(given).to_numpy(bool)
    if not (is_chosen & is_changed).any():
        raise OptionError(
            f"among= chooses {counted(int(is_chosen.sum()), 'row')} of the fit, and before= and after= differ in none "
            "of them, so there is no effect to estimate."
        )
    return is_chosen


def describe_among(among: Any, is_chosen: Bools | None) -> str:
    if is_chosen is None:
        return "the whole population"
    return f"the {counted(int(is_chosen.sum()), 'treated row' if isinstance(among, str) else 'chosen row')}"
