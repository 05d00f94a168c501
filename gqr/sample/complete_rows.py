"""Read the columns that a model uses, and keep the rows that are complete in all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Ints
from gqr.blocks import map_items
from gqr.errors import DataError, FormulaError, listing
from gqr.expressions.codes import joint_codes
from gqr.expressions.term_state import TermState, numeric_key
from gqr.expressions.variables import TextUse, Variable, interpret, read_variable, with_levels, with_value_labels
from gqr.formula.factors import Factor
from gqr.formula.spec import BOTH_FORMS, Spec
from gqr.sample.bare_keys import refuse_bare_keys
from gqr.sample.dropped import MISSING, EmptySampleError, Loss, add_up
from gqr.sample.grouping import RowOrder, sort_by_group
from gqr.sample.sorting import count_rows, position_type
from gqr.sample.stata_dates import on_scale_of_periods
from gqr.threads import ThreadOptions


@dataclass(frozen=True, kw_only=True)
class RolloutColumns:
    """The columns that date a roll-out. A missing adoption date means "never", so unlike any other it drops no row."""

    unit: str
    time: str
    adopted: str  # the date, or else the dose, whose first change is the date
    is_dose: bool = False

    @property
    def by_option(self) -> dict[str, str]:
        return {"unit": self.unit, "time": self.time, "dose" if self.is_dose else "adopted": self.adopted}

    def treatment_for_date(self, untreated: object, treated: object) -> DataError:
        """The column that should hold the date holds the treatment itself."""
        return DataError(
            f"adopted= takes the date on which a unit's treatment starts, but {self.adopted!r} holds only "
            f"{untreated!r} and {treated!r}. If it is {treated!r} in the treated periods, make the date with "
            f'data["first"] = data["{self.time}"].where(data["{self.adopted}"] == {treated!r})'
            f'.groupby(data["{self.unit}"]).transform("min"), and pass adopted="first". If it may switch off again, '
            "pass it as dose=."
        )

    def varying_date(self, where: str) -> DataError:
        return DataError(
            f"A unit has one adoption date, but {self.adopted!r} varies within {where}. Give all of a unit's rows the "
            f'date on which its treatment starts, as in data.groupby("{self.unit}")["{self.adopted}"].transform("min").'
            " If the column is the level of a treatment, pass it as dose=."
        )


@dataclass(frozen=True)
class ModelInputs:
    """What to take from the data."""

    spec: Spec
    weights: str | None = None
    clusterings: tuple[tuple[str, ...], ...] = ()  # the keys of each way to cluster: one way, or two
    group_weights: str | None = None  # a column
    outcomes: tuple[str, ...] = ()  # a second stage's own outcome columns
    context: Mapping[str, Any] = field(default_factory=dict)
    rollout: RolloutColumns | None = None

    @property
    def cluster(self) -> tuple[str, ...]:
        """The columns that label clusters."""
        return tuple(dict.fromkeys(key for keys in self.clusterings for key in keys))

    @property
    def clusters_are_groups(self) -> bool:
        """By default, or as cluster="state:year" asks."""
        names_group = len(self.clusterings) == 1 and len(self.cluster) > 1 and set(self.cluster) == set(self.spec.group)
        return names_group or not self.clusterings

    @property
    def label_columns(self) -> tuple[str, ...]:
        absorbed = (column for effect in self.spec.absorbed for column in effect.keys)
        return tuple(dict.fromkeys([*self.spec.group, *self.cluster, *absorbed]))

    @property
    def slope_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for effect in self.spec.absorbed for column in effect.slopes))

    @property
    def weight_columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.weights, self.group_weights) if name)

    @property
    def number_columns(self) -> tuple[str, ...]:
        dose = [self.rollout.adopted] if self.rollout and self.rollout.is_dose else []
        return tuple(dict.fromkeys([*self.outcomes, *self.weight_columns, *self.slope_columns, *dose]))

    @property
    def columns(self) -> tuple[str, ...]:
        in_terms = (column for factor in self.spec.factors for column in factor.columns)
        adopted = [self.rollout.adopted] if self.rollout else []
        return tuple(dict.fromkeys([*self.label_columns, *in_terms, *self.number_columns, *adopted]))

    def text_use(self, factor: Factor, column: str) -> TextUse | None:
        """What a factor needs of a text column; None leaves it as text."""
        if column in factor.text_columns:
            return None
        if factor == self.spec.outcome and factor.is_column:
            return "number"
        return "label" if column in factor.categorical_columns else "any"


class CompleteRows:
    """The model's variables, and the one mask that says which rows are still in."""

    def __init__(
        self, model_inputs: ModelInputs, table: Mapping[str, pd.Series], term_state: TermState, threads: ThreadOptions
    ) -> None:
        self.threads = threads
        self._row_count = len(next(iter(table.values())))
        dating = model_inputs.rollout if model_inputs.rollout and not model_inputs.rollout.is_dose else None
        if dating:
            table = {**table, dating.adopted: on_scale_of_periods(table[dating.adopted], table[dating.time])}
        read = map_items(lambda name: read_variable(name, table[name]), model_inputs.columns, self._row_count, threads)
        variables = {variable.name: variable for variable in read}
        self.labels = {name: variables[name] for name in model_inputs.label_columns}
        self.adopted = variables[dating.adopted] if dating else None
        refuse_bare_keys(
            model_inputs.spec, {name: variables[name] for name in (*model_inputs.spec.group, *model_inputs.cluster)}
        )
        self.numbers = {name: interpret(variables[name], "number") for name in model_inputs.number_columns}
        self.inputs = {
            factor: [
                _term_input(variables[name], model_inputs.text_use(factor, name), term_state) for name in factor.columns
            ]
            for factor in model_inputs.spec.factors
        }
        self.keep: Bools | None = None  # None while every row is in
        self.losses: list[Loss] = []
        self.codes, self.sizes = self._number_groups(model_inputs.spec)
        self._drop_missing()
        self.incomplete = np.zeros(0, np.int64) if self.keep is None else np.flatnonzero(~self.keep)
        self._drop_infinite()
        for name in model_inputs.weight_columns:
            self._check_weights(self.numbers[name])

    def _number_groups(self, spec: Spec) -> tuple[Ints, Ints]:
        """Each row's group, and each group's number of rows."""
        if not spec.group:
            return np.arange(self._row_count), np.ones(self._row_count, np.int64)
        keys = [self.labels[name] for name in spec.group]
        if spec.identifier_form:
            for key in keys:
                _check_identifier(key)
        codes, n_groups = joint_codes([key.values for key in keys], self.threads)
        for key in keys:  # A row without a group cannot be said to take a whole group with it.
            dropped = self._take_out(key.missing)
            if dropped is not None:
                self.losses.append(Loss(reason=MISSING + key.name, rows=int(dropped.sum()), groups=0, ordinary=True))
        sizes = count_rows(codes, n_groups, self.keep, self.threads).sum(axis=0)
        return codes.astype(position_type(n_groups)), sizes

    def _drop_missing(self) -> None:
        needed = [
            variable
            for factor, variables in self.inputs.items()
            for variable in variables
            if variable.name not in factor.optional_columns
        ]
        for variable in [*needed, *self.numbers.values(), *self.labels.values()]:
            self.drop(variable.missing, MISSING + variable.name, ordinary=True)

    def _drop_infinite(self) -> None:
        """Only of columns that are used as they are. A call may well make a number of infinity."""
        bare = [variables[0] for factor, variables in self.inputs.items() if factor.is_column]
        for variable in [*bare, *self.numbers.values()]:
            self.drop(variable.infinite(), f"{variable.name} is not finite")

    def _take_out(self, rows: Bools | None) -> Bools | None:
        """Take rows out of the mask, and return those of them that were still in, if any were."""
        if rows is None:
            return None
        dropped = rows if self.keep is None else rows & self.keep
        if not dropped.any():
            return None
        self.keep = ~dropped if self.keep is None else self.keep & ~dropped
        return dropped

    def drop(self, rows: Bools | None, reason: str, ordinary: bool = False) -> None:
        dropped = self._take_out(rows)
        if dropped is None:
            return
        groups_before = np.count_nonzero(self.sizes)
        self.sizes = self.sizes - np.bincount(self.codes[dropped], minlength=len(self.sizes))
        emptied = int(groups_before - np.count_nonzero(self.sizes))
        self.losses.append(Loss(reason=reason, rows=int(dropped.sum()), groups=emptied, ordinary=ordinary))

    def drop_undefined(self, factor: Factor, rows: Bools, reason: str) -> None:
        """Drop rows in which a factor has no value. A column that is missing or infinite there takes the blame."""
        for variable in self.inputs[factor]:
            if variable.missing is not None:
                self.incomplete = np.union1d(self.incomplete, np.flatnonzero(rows & variable.missing))
                self.drop(rows & variable.missing, MISSING + variable.name, ordinary=True)
        for variable in self.inputs[factor]:
            if variable.values.dtype.kind == "f":
                self.drop(rows & np.isinf(variable.values), f"{variable.name} is not finite")
        self.drop(rows, reason)

    def _check_weights(self, weights: Variable) -> None:
        is_negative = weights.values < 0 if self.keep is None else (weights.values < 0) & self.keep
        if is_negative.any():
            raise DataError(
                f"Weights cannot be negative, but {weights.name!r} has {weights.values[is_negative][0]:g}. "
                "If that stands for a missing value, make it one."
            )
        self.drop(weights.values == 0, f"{weights.name} is zero", ordinary=True)

    def row_order(self) -> RowOrder:
        if not self.sizes.any():
            raise EmptySampleError(add_up(tuple(self.losses)))
        return sort_by_group(self.codes, self.sizes, self.keep, self.threads)

    def incomplete_labels(self, name: str) -> pd.Index:
        """The values that a label column takes in the rows dropped for missing values."""
        return self.labels[name].distinct(self.incomplete)


def _term_input(variable: Variable, use: TextUse | None, term_state: TermState) -> Variable:
    variable = _with_known_categories(variable, term_state)
    if use is None or variable.levels is None:
        return variable
    key = numeric_key(use, variable.name)
    interpreted = interpret(variable, use, term_state.numeric.get(key))
    if variable.is_text and not variable.is_labelled:
        term_state.numeric[key] = interpreted.levels is None
    return interpreted


def _with_known_categories(variable: Variable, term_state: TermState) -> Variable:
    """Note a column's value labels and order, or give it those noted before: at= and new data come without them."""
    name = variable.name
    if variable.level_numbers is not None:
        number_of_label = dict(zip(variable.level_names, variable.level_numbers.tolist(), strict=True))
        term_state.value_labels.setdefault(name, number_of_label)
    elif name in term_state.value_labels:
        return with_value_labels(variable, term_state.value_labels[name])
    elif variable.is_ordered and variable.is_text:
        term_state.orders.setdefault(name, variable.level_names)
    elif name in term_state.orders and variable.is_text:
        order = pd.Index(term_state.orders[name])
        ordered = with_levels(variable, order)
        if ordered.levels is not order:
            raise DataError(f"Column {name!r} has values that are not among its levels: {listing(order, 20)}.")
        return replace(ordered, is_ordered=True)
    return variable


def _check_identifier(key: Variable) -> None:
    if key.values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            is_fraction = np.abs(key.values - np.round(key.values)) > 0
        if is_fraction.any():
            raise FormulaError(
                f"Without group=, {key.name!r} is read as the group identifier, but it holds "
                f"{key.values[is_fraction][0]:g}. {BOTH_FORMS}"
            )
