"""The scenarios as the user gave them, checked against the fit before any row is loaded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr import options
from gqr.errors import OptionError, nearest
from gqr.estimators.population.parts import Part
from gqr.expressions.variables import label
from gqr.formula.columns import Column
from gqr.formula.factors import Factor
from gqr.formula.selection import select
from gqr.io.frames import is_dask
from gqr.io.source import Source
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.summaries import Summaries

# By column: a value, one for each row of the data, or a function from the frame to those.
Scenario = Mapping[str, Any]


class Given(NamedTuple):
    """One value for all rows, or the name of a column that was added to the data's."""

    value: Any
    is_column: bool

    def at(self, part: Part) -> pd.Series:
        """At its rows."""
        if self.is_column:
            return part.columns[self.value].take(part.data_rows)
        return pd.Series([self.value]).repeat(len(part.data_rows)).reset_index(drop=True)


@dataclass(frozen=True)
class Setting:
    """What one scenario sets."""

    option: str  # "before" or "after"
    columns: dict[str, Given] = field(default_factory=dict)
    terms: dict[Column, float] = field(default_factory=dict)


def read_scenarios(before: Any, after: Any, model_inputs: ModelInputs) -> dict[str, Scenario]:
    if before is None and model_inputs.rollout:
        before = {model_inputs.rollout.adopted: None}
    if before is None and after is None:
        raise OptionError('population() compares two scenarios. Give one at least, as in before={"policy": 0}.')
    return {"before": _read_scenario(before, "before"), "after": _read_scenario(after, "after")}


def _read_scenario(scenario: Any, name: str) -> Scenario:
    if scenario is None:
        return {}
    if not isinstance(scenario, Mapping) or not all(isinstance(key, str) for key in scenario):
        raise OptionError(f'{name} is a dict from columns to their values, such as {{"policy": 0}}, not {scenario!r}.')
    return scenario


def describe_scenario(scenario: Scenario, model_inputs: ModelInputs) -> str:
    if (
        model_inputs.rollout
        and list(scenario) == [model_inputs.rollout.adopted]
        and scenario[model_inputs.rollout.adopted] is None
    ):
        return "no adoption"

    def setting(name: str, value: Any) -> str:
        return f"{name} changed" if callable(value) or np.ndim(value) else f"{name} = {label(value)}"

    return ", ".join(setting(name, value) for name, value in scenario.items()) or "the observed data"


def regressors_of(summaries: Summaries) -> list[Column]:
    return [column for column in summaries.columns if column.role != "instrument"]


def factors_of(summaries: Summaries) -> dict[str, Factor]:
    """Those of the regressors."""
    used = {part.factor for column in regressors_of(summaries) for part in column.factors}
    return {factor.name: factor for factor in summaries.model_inputs.spec.factors if factor.name in used}


@dataclass(frozen=True)
class ScenarioReader:
    fitted: Summaries
    data: Any
    source: Source
    added: dict[str, Any] = field(default_factory=dict)  # the columns given so far: pandas' Series, or Dask's

    def setting(self, scenario: Scenario, option: str) -> Setting:
        setting = Setting(option)
        variables = {variable for factor in factors_of(self.fitted).values() for variable in factor.columns}
        rollout = self.fitted.model_inputs.rollout
        for key, value in scenario.items():
            if rollout and key != rollout.adopted:
                raise OptionError(
                    f"{option}= names {key!r}, but gqr.did estimates the effects of adoption alone. Give other dates "
                    f'in {{"{rollout.adopted}": ...}}, with None for never.'
                )
            self._refuse_structural(key, option)
            if rollout or key in variables:
                setting.columns[key] = self.given(repr(key), value, option)
            else:
                setting.terms.update(self._terms(key, value, option, variables))
        return setting

    def given(self, what: str, value: Any, option: str) -> Given:
        if callable(value):
            value = value(self._frame())
        if pd.api.types.is_scalar(value):
            return Given(value, is_column=False)
        name = f"__gqr_given_{len(self.added)}"
        read = self._dask_column if is_dask(self.data) else self._column
        self.added[name] = read(f"{option}= gives {what}", value)
        return Given(name, is_column=True)

    def _column(self, gives: str, value: Any) -> pd.Series:
        if np.ndim(value) == 0 and not isinstance(value, np.ndarray):
            raise OptionError(
                f"{gives} a {type(value).__name__}. It takes one value, one for each row, or a function of the pandas "
                "frame."
            )
        (column,) = self.source.take(self.fitted.model_inputs.columns[:1]).values()
        if np.shape(value) != (len(column),):
            raise OptionError(
                f"{gives} values of the shape {np.shape(value)}. It takes one value, or one for each of the data's "
                f"{len(column):,} rows."
            )
        has_index = isinstance(value, pd.Series) and isinstance(self.data, pd.DataFrame)
        if has_index and not value.index.equals(self.data.index):
            raise OptionError(f"{gives} a Series whose index is not the data's.")
        return pd.Series(value)

    def _dask_column(self, gives: str, value: Any) -> Any:
        from dask.dataframe import Series

        if not isinstance(value, Series):
            raise OptionError(
                f"{gives} a value of the type {type(value).__name__}. On Dask it takes one plain value, or a Dask "
                "Series that is computed from the frame, as in lambda frame: frame.age.clip(upper=65)."
            )
        return value

    def _frame(self) -> Any:
        """A function gets a frame that it may change: Dask's, so that a mean is that of all rows, or else pandas'."""
        if is_dask(self.data) or isinstance(self.data, pd.DataFrame):
            return self.data.copy(deep=False)
        return pd.DataFrame(self.source.take(self.source.names))

    def _refuse_structural(self, key: str, option: str) -> None:
        for effect in self.fitted.model_inputs.spec.absorbed:
            if key in (*effect.keys, *effect.slopes):
                raise OptionError(
                    f"{option}= changes {key!r}, which is part of fe({effect.name}), and absorbed effects are not "
                    'estimated. Name the treatment\'s own column, or its term, as in {"treat:post": 0}.'
                )

    def _terms(self, key: str, value: Any, option: str, variables: set[str]) -> dict[Column, float]:
        chosen = select(regressors_of(self.fitted), key)
        if not chosen:
            known = [*sorted(variables), *(column.name for column in regressors_of(self.fitted))]
            raise OptionError(
                f"{option}= names {key!r}, which is in none of the model's regressors, so the fit knows no effect of "
                f"it. {nearest(key, list(dict.fromkeys(known)))}"
            )
        number = options.read_number(value, f"The value of the term {key!r} in {option}=")
        return dict.fromkeys(chosen, number)
