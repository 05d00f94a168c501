"""A scenario, as the change that it makes in each term of a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits, options
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, GqrError, GqrWarning, OptionError, SpecificationWarning, listing, nearest
from gqr.estimators.population import adoption
from gqr.estimators.population.refit import FittedRows
from gqr.expressions.variables import label, read_variable
from gqr.formula.columns import Column
from gqr.formula.factors import Factor
from gqr.formula.selection import select
from gqr.formula.spec import Spec
from gqr.io.source import Source
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.design import CodedColumn, code_factor
from gqr.sample.evaluation import depends_on_other_rows, evaluate_factors
from gqr.stage1.saved.reuse import SAME

# By column: a value, one for each row of the data, or a function from the frame to those.
Scenario = Mapping[str, Any]

# A scenario is far outside the data if it lies beyond a column's range by more than this share of that range.
FAR = 0.25
_GROUP = "\0group"  # No column of the data has this name.


@dataclass(frozen=True)
class Change:
    """Δx: the scenario's value of each term less the observed one. Terms go by their names."""

    by_group: dict[str, Floats] = field(default_factory=dict)  # each (groups,)
    by_row: dict[str, Floats] = field(default_factory=dict)  # each (rows,)
    notes: tuple[GqrWarning, ...] = ()

    @property
    def terms(self) -> list[str]:
        return [*self.by_group, *self.by_row]

    def less(self, other: "Change", sizes: Ints) -> "Change":
        """In the terms in which the two differ. `sizes` are the groups'."""
        difference = Change()
        for name in dict.fromkeys([*self.terms, *other.terms]):
            by_group = self.by_group.get(name, np.zeros(len(sizes))) - other.by_group.get(name, 0.0)
            if name in self.by_row or name in other.by_row:
                by_row = np.repeat(by_group, sizes) + self.by_row.get(name, 0.0) - other.by_row.get(name, 0.0)
                difference.by_row.update({name: by_row} if by_row.any() else {})
            elif by_group.any():
                difference.by_group[name] = by_group
        return difference

    def in_size(self) -> "Change":
        """|Δx|"""
        by_group, by_row = ({name: np.abs(own) for name, own in part.items()} for part in (self.by_group, self.by_row))
        return Change(by_group, by_row)

    def changed_rows(self, sizes: Ints) -> Bools:
        in_size = self.in_size()
        is_changed = np.zeros(sizes.sum(), bool)
        for name, own in (in_size.by_group | in_size.by_row).items():
            differs = own > SAME * own.max()
            is_changed |= np.repeat(differs, sizes) if name in self.by_group else differs
        return is_changed

    def sums(self, rows: FittedRows) -> Floats:
        """`(terms, groups)`: Σ w·Δx over each group's rows of the population."""
        sums = [own * rows.group_weights for own in self.by_group.values()]
        sums += [rows.group_sums(own * rows.weights) for own in self.by_row.values()]
        return np.reshape(sums, (len(sums), len(rows.group_weights)))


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


@dataclass(frozen=True)
class ScenarioEvaluator:
    """Computes the fit's terms again on its own rows, with a scenario's values in place of the observed ones."""

    rows: FittedRows
    estimated: Sequence[str]  # the fit's terms
    data: Any
    source: Source

    def change(self, scenario: Scenario, option: str) -> Change:
        """`option` is "before" or "after"."""
        if rollout := self.rows.summaries.model_inputs.rollout:
            return self._other_adoption(scenario, rollout.adopted, option)
        variables = {variable for factor in self._factors.values() for variable in factor.columns}
        values: dict[Column, Floats] = {}
        columns = {}
        for key, value in scenario.items():
            self._refuse_structural(key, option)
            if key in variables:
                columns[key] = self.new_column(repr(key), value, option)
                self._refuse_unknown_words(key, columns[key], option)
            else:
                values |= self._set_terms(key, value, option, variables)
        return self._as_change(self._computed_again(columns, option) | values, option)

    def _other_adoption(self, scenario: Scenario, adopted: str, option: str) -> Change:
        if others := [key for key in scenario if key != adopted]:
            raise OptionError(
                f"{option}= names {others[0]!r}, but gqr.did estimates the effects of adoption alone. Give other dates "
                f'in {{"{adopted}": ...}}, with None for never.'
            )
        if not scenario:
            return Change()
        dates = self.new_column(repr(adopted), scenario[adopted], option)
        return Change(by_group=adoption.event_changes(self.rows.summaries, dates, option))

    @property
    def _regressors(self) -> list[Column]:
        return [column for column in self.rows.summaries.columns if column.role != "instrument"]

    @property
    def _factors(self) -> dict[str, Factor]:
        used = {part.factor for column in self._regressors for part in column.factors}
        return {factor.name: factor for factor in self.rows.summaries.model_inputs.spec.factors if factor.name in used}

    def _refuse_structural(self, key: str, option: str) -> None:
        for effect in self.rows.summaries.model_inputs.spec.absorbed:
            if key in (*effect.keys, *effect.slopes):
                raise OptionError(
                    f"{option}= changes {key!r}, which is part of fe({effect.name}), and absorbed effects are not "
                    'estimated. Name the treatment\'s own column, or its term, as in {"treat:post": 0}.'
                )

    def _set_terms(self, key: str, value: Any, option: str, variables: set[str]) -> dict[Column, Floats]:
        chosen = select(self._regressors, key)
        if not chosen:
            known = [*sorted(variables), *(column.name for column in self._regressors)]
            raise OptionError(
                f"{option}= names {key!r}, which is in none of the model's regressors, so the fit knows no effect of "
                f"it. {nearest(key, list(dict.fromkeys(known)))}"
            )
        number = options.read_number(value, f"The value of the term {key!r} in {option}=")
        return {column: np.full(len(self.rows.summaries.groups), number) for column in chosen}

    def new_column(self, what: str, value: Any, option: str) -> pd.Series:
        """At the fit's rows."""
        rows = self.rows.data_rows
        if callable(value):
            value = value(self._frame())
        if pd.api.types.is_scalar(value):
            return pd.Series([value]).repeat(len(rows)).reset_index(drop=True)
        if np.ndim(value) == 0 and not isinstance(value, np.ndarray):
            raise OptionError(
                f"{option}= gives {what} a {type(value).__name__}. It takes one value, one for each row, or a "
                "function of the pandas frame."
            )
        (column,) = self.source.take(self.rows.summaries.model_inputs.columns[:1]).values()
        if np.shape(value) != (len(column),):
            raise OptionError(
                f"{option}= gives {what} values of the shape {np.shape(value)}. It takes one value, or one for each "
                f"of the data's {len(column):,} rows."
            )
        has_index = isinstance(value, pd.Series) and isinstance(self.data, pd.DataFrame)
        if has_index and not value.index.equals(self.data.index):
            raise OptionError(f"{option}= gives {what} a Series whose index is not the data's.")
        return pd.Series(value).take(rows)

    def _refuse_unknown_words(self, name: str, new: pd.Series, option: str) -> None:
        """A misspelt word would pass for one more untreated value in a term such as I(arm == 'small')."""
        given = read_variable(name, new)
        if not given.is_text:
            return
        observed = read_variable(name, self.source.take([name])[name])
        if observed.levels is None:
            raise OptionError(f"{option}= gives {name!r} text, such as {given.level_names[0]!r}, but it holds numbers.")
        unknown = set(given.distinct()) - set(observed.level_names)
        if observed.is_text and unknown:
            raise OptionError(
                f"{option}= gives {name!r} the value {min(unknown)!r}, which it never has in the data. "
                f"{nearest(min(unknown), observed.level_names)}"
            )

    def _frame(self) -> pd.DataFrame:
        """A function always gets a pandas frame, and one that it may change."""
        if isinstance(self.data, pd.DataFrame):
            return self.data.copy(deep=False)
        return pd.DataFrame(self.source.take(self.source.names))

    def _computed_again(self, changed: Mapping[str, pd.Series], option: str) -> dict[Column, Floats]:
        """The regressors that use a changed column, each by group if it is constant within groups."""
        factors = self._factors
        columns = [
            column
            for column in self._regressors
            if any(name in changed for part in column.factors for name in factors[part.factor].columns)
        ]
        needed = list(dict.fromkeys(factors[part.factor] for column in columns for part in column.factors))
        coded = self._evaluate(needed, changed, option) if needed else {}
        sizes = self.rows.summaries.groups.sizes
        by_row = [c for c in columns if not all(coded[part.factor, part.full_name].by_group for part in c.factors)]
        limits.check_memory(2.0 * len(by_row) * sizes.sum(), f"The scenario's {len(by_row):,} terms", "Use fewer.")
        values = {}
        for column in columns:
            parts = [coded[part.factor, part.full_name] for part in column.factors]
            expanded = (np.repeat(p.expand(), sizes) if p.by_group and column in by_row else p.expand() for p in parts)
            values[column] = reduce(np.multiply, expanded).astype(np.float64)
        return values

    def _evaluate(
        self, factors: list[Factor], changed: Mapping[str, pd.Series], option: str
    ) -> dict[tuple[str, str], CodedColumn]:
        fitted, term_state = self.rows.summaries.model_inputs, self.rows.summaries.design.term_state
        weights = fitted.weights if any(factor.uses_group for factor in factors) else None
        spec = Spec(text="", micro=tuple((factor,) for factor in factors), group=(_GROUP,))
        model_inputs = ModelInputs(spec, weights=weights, context=fitted.context)
        unchanged = self.source.take([name for name in model_inputs.columns if name != _GROUP and name not in changed])
        sizes = self.rows.summaries.groups.sizes
        table = {name: column.take(self.rows.data_rows) for name, column in unchanged.items()}
        table |= {**changed, _GROUP: pd.Series(np.repeat(np.arange(len(sizes)), sizes))}
        problem = f"{listing(factor.name for factor in factors)} cannot be computed under {option}="
        try:
            evaluation = evaluate_factors(model_inputs, table, term_state)
        except GqrError as error:
            raise DataError(f"{problem}. {error}") from None
        if not evaluation.row_order.in_order:
            raise DataError(f"{problem} in {listing(evaluation.rows.losses)}.")
        for factor in factors:
            if not factor.uses_group and depends_on_other_rows(factor, model_inputs, table, term_state):
                raise DataError(f"{problem}, since {factor.name} depends on other rows. Write it with fixed numbers.")
        return {
            (factor.name, coded.column.full_name): coded
            for factor, value in evaluation.values.items()
            for reduced in (True, False)
            for coded in code_factor(factor, value, reduced)
        }

    def _as_change(self, values: Mapping[Column, Floats], option: str) -> Change:
        sizes = self.rows.summaries.groups.sizes
        change = Change(notes=tuple(self._far_notes(values, option)))
        for column, new in values.items():
            observed = self._observed(column)
            if len(new) != len(observed):
                new, observed = (np.repeat(x, sizes) if len(x) == len(sizes) else x for x in (new, observed))
            difference = new - observed
            if np.abs(difference).max() <= SAME * np.abs(observed).max():
                continue
            if column.name in self.estimated:
                by_term = change.by_group if len(difference) == len(sizes) else change.by_row
                by_term[column.name] = difference
            elif not column.reference_levels:  # A reference level's effect is zero by definition.
                raise OptionError(
                    f"{option}= changes {column}, for which the fit has no estimate: it was absorbed or collinear, or "
                    "it is a micro term, which only gqr.md estimates. To change some terms alone, name those, as in "
                    '{"treat:post": 0}.'
                )
        return change

    def _observed(self, column: Column) -> Floats:
        summaries = self.rows.summaries
        coordinate = summaries.coordinate(column)
        if coordinate is None:
            return summaries.means[:, summaries.columns.index(column)]
        return self.rows.values[coordinate]

    def _far_notes(self, values: Mapping[Column, Floats], option: str) -> Iterator[GqrWarning]:
        outside = []
        for column, new in values.items():
            observed = self._observed(column)
            low, high = observed.min(), observed.max()
            farthest = new.min() if low - new.min() > new.max() - high else new.max()
            if not low - FAR * (high - low) <= farthest <= high + FAR * (high - low):
                outside.append(f"{column} to {farthest:g}, while it runs from {low:g} to {high:g}")
        if outside:
            yield SpecificationWarning(
                f"{option}= lies far outside the data: it takes {'; '.join(outside[:3])}. The effect then rests on "
                "the model's straight lines, and its errors do not show that. Choose a scenario nearer the data."
            )
