"""Read the columns that a model uses, and keep the rows that are complete in all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Ints
from gqr.errors import DataError, FormulaError
from gqr.formula.factors import Factor
from gqr.formula.spec import BOTH_FORMS, Spec
from gqr.sample.grouping import Layout, arrange, joint_codes
from gqr.sample.ledger import MISSING, Loss
from gqr.sample.values import Recipe
from gqr.sample.variables import TextUse, Variable, interpret, read_variable


@dataclass(frozen=True)
class Request:
    """What to take from the data."""

    spec: Spec
    weights: str | None = None
    cluster: tuple[str, ...] = ()
    group_weights: str | None = None  # a column
    outcomes: tuple[str, ...] = ()  # a second stage's own outcome columns
    context: Mapping[str, Any] = field(default_factory=dict)

    @property
    def label_columns(self) -> tuple[str, ...]:
        absorbed = (column for effect in self.spec.absorbed for column in effect.keys)
        return tuple(dict.fromkeys([*self.spec.group, *self.cluster, *absorbed]))

    @property
    def number_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, [*self.outcomes, self.weights, self.group_weights])))

    @property
    def columns(self) -> tuple[str, ...]:
        terms = (column for factor in self.spec.factors for column in factor.columns)
        return tuple(dict.fromkeys([*self.label_columns, *terms, *self.number_columns]))

    def text_use(self, factor: Factor, column: str) -> TextUse | None:
        """How a factor wants a text column read; None leaves it as text."""
        if column in factor.text_columns:
            return None
        if factor == self.spec.outcome and factor.is_column:
            return "number"
        return "label" if column in factor.categorical_columns else "any"


class CompleteRows:
    """The model's variables, and the one mask that says which rows are still in."""

    def __init__(self, request: Request, table: Mapping[str, pd.Series], recipe: Recipe) -> None:
        raw = {name: read_variable(name, table[name]) for name in request.columns}
        self.labels = {name: raw[name] for name in request.label_columns}
        self.numbers = {name: interpret(raw[name], "number") for name in request.number_columns}
        self.inputs = {
            factor: [_interpret(raw[name], request.text_use(factor, name), recipe) for name in factor.columns]
            for factor in request.spec.factors
        }
        self.keep: Bools | None = None
        self.losses: list[Loss] = []
        self.codes, self.sizes = self._number_groups(request.spec, len(next(iter(table.values()))))
        used = [*(v for inputs in self.inputs.values() for v in inputs), *self.numbers.values()]
        for variable in [*used, *self.labels.values()]:
            self.drop(variable.missing, MISSING + variable.name, ordinary=True)
        self.incomplete = None if self.keep is None else np.flatnonzero(~self.keep)
        for variable in {id(variable): variable for variable in used}.values():
            if variable.values.dtype.kind == "f":
                self.drop(np.isinf(variable.values), f"{variable.name} is not finite")
        for name in filter(None, [request.weights, request.group_weights]):
            self._check_weights(self.numbers[name])

    def _number_groups(self, spec: Spec, length: int) -> tuple[Ints, Ints]:
        if not spec.group:
            return np.arange(length), np.ones(length, np.int64)
        keys = [self.labels[name] for name in spec.group]
        if spec.identifier_form:
            for key in keys:
                _check_identifier(key)
        codes, count = joint_codes([key.values for key in keys])
        for key in keys:  # A row without a group cannot be said to take a whole group with it.
            newly_dropped = self._take_out(key.missing)
            if newly_dropped is not None:
                self.losses.append(Loss(MISSING + key.name, int(newly_dropped.sum()), 0, ordinary=True))
        return codes, np.bincount(codes if self.keep is None else codes[self.keep], minlength=count)

    def _take_out(self, rows: Bools | None) -> Bools | None:
        """Take rows out, and return those of them that were still in, if any were."""
        newly_dropped = rows if rows is None or self.keep is None else rows & self.keep
        if newly_dropped is None or not newly_dropped.any():
            return None
        self.keep = ~newly_dropped if self.keep is None else self.keep & ~newly_dropped
        return newly_dropped

    def drop(self, rows: Bools | None, reason: str, ordinary: bool = False) -> None:
        newly_dropped = self._take_out(rows)
        if newly_dropped is not None:
            before = np.count_nonzero(self.sizes)
            self.sizes = self.sizes - np.bincount(self.codes[newly_dropped], minlength=len(self.sizes))
            self.losses.append(
                Loss(reason, int(newly_dropped.sum()), int(before - np.count_nonzero(self.sizes)), ordinary)
            )

    def _check_weights(self, weights: Variable) -> None:
        negative = weights.values < 0 if self.keep is None else (weights.values < 0) & self.keep
        if negative.any():
            raise DataError(
                f"Weights cannot be negative, but {weights.name!r} has {weights.values[negative][0]:g}. "
                "If that stands for a missing value, make it one."
            )
        self.drop(weights.values == 0, f"{weights.name} is zero", ordinary=True)

    def layout(self) -> Layout:
        return arrange(self.codes, self.sizes, self.keep)

    def incomplete_labels(self, name: str) -> pd.Index:
        """The values that a label column takes in the rows dropped for missing values."""
        return self.labels[name].distinct(np.zeros(0, np.int64) if self.incomplete is None else self.incomplete)


def _interpret(variable: Variable, text_use: TextUse | None, recipe: Recipe) -> Variable:
    if text_use is None or variable.levels is None:
        return variable
    key = f"{text_use} {variable.name}"
    result = interpret(variable, text_use, recipe.numeric.get(key))
    if variable.is_text:
        recipe.numeric[key] = result.levels is None
    return result


def _check_identifier(key: Variable) -> None:
    if key.values.dtype.kind == "f":
        fractional = np.abs(key.values - np.round(key.values)) > 0
        if fractional.any():
            raise FormulaError(
                f"Without group=, {key.name!r} is read as the group identifier, but it holds "
                f"{key.values[fractional][0]:g}. {BOTH_FORMS}"
            )
