"""Whatever a factor's code returned, as variables, and the rows in which they have no usable value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Ints
from gqr.errors import FormulaError
from gqr.expressions.dummies import Dummies, DummyOptions
from gqr.expressions.operators import ListedNumbers
from gqr.expressions.stateful import named_columns
from gqr.expressions.variables import Variable, read_variable
from gqr.formula.factors import Factor

# Sums taken in another order agree to this share of a column's size, even after a few steps of arithmetic.
SAME = 1e-6


@dataclass(frozen=True)
class Computed:
    """A factor's values, before its levels are settled. Rows can still be taken out of it."""

    variables: tuple[Variable, ...]  # several only for a basis; each is named as its column will be
    by_group: bool  # it has one value for each group, not for each row
    options: DummyOptions | None = None  # if the formula asks for dummies
    multiplier: "Computed | None" = None  # i()'s second variable

    @property
    def is_categorical(self) -> bool:
        return self.options is not None or self.variables[0].levels is not None

    def take(self, rows: Ints | Bools) -> Self:
        variables = tuple(variable.take(rows) for variable in self.variables)
        return replace(self, variables=variables, multiplier=self.multiplier and self.multiplier.take(rows))

    def undefined(self, factor: Factor) -> Iterator[Bools]:
        """Masks of the rows that have no usable value."""
        for variable in self.variables:
            if variable.missing is not None:
                yield variable.missing
            if variable.values.dtype.kind == "f" and not self._has_infinite_level(factor):
                is_infinite = np.isinf(variable.values)
                if self.options is not None and self.options.ref is not None:  # i(rel, ref=c(-1, -Inf))
                    is_infinite &= ~pd.Index(variable.values.astype(np.float64)).isin(self.options.ref)
                yield is_infinite
        if self.multiplier is not None and factor.multiplier is not None:
            yield from self.multiplier.undefined(factor.multiplier)

    def _has_infinite_level(self, factor: Factor) -> bool:
        """In C(first_year), infinity is a level like any other: those never treated."""
        return self.options is not None and not self.options.is_event and bool(factor.categorical_columns)

    def agrees_with(self, other: "Computed") -> bool:
        if len(self.variables) != len(other.variables):
            return False
        if self.multiplier and other.multiplier and not self.multiplier.agrees_with(other.multiplier):
            return False
        return all(map(_are_same, self.variables, other.variables))


def _are_same(first: Variable, second: Variable) -> bool:
    if first.levels is not None or second.levels is not None:
        return first.to_series().astype(str).equals(second.to_series().astype(str))
    values = first.to_series().to_numpy()
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    return np.allclose(values, second.to_series(), rtol=0.0, atol=SAME * size, equal_nan=True)


def read_result(factor: Factor, result: Any, length: int, by_group: bool) -> Computed:
    if isinstance(result, Dummies):
        multiplier = None
        if result.multiplier is not None:
            multiplier = read_result(factor, result.multiplier, length, by_group)
            is_event = multiplier.options is not None and multiplier.options.is_event
            if len(multiplier.variables) > 1 or is_event or factor.multiplier is None:
                raise FormulaError(f"The second argument of {factor.name} must be one variable of the data.")
        variable = _as_variable(factor, factor.name, result.values, length)
        return Computed(variables=(variable,), by_group=by_group, options=result.options, multiplier=multiplier)
    columns = named_columns(result)
    if columns is None:
        return Computed(variables=(_as_variable(factor, factor.name, result, length),), by_group=by_group)
    variables = tuple(_as_variable(factor, f"{factor.name}[{key}]", values, length) for key, values in columns.items())
    if not variables or any(variable.levels is not None for variable in variables):
        raise FormulaError(f"{factor.name} must give numeric columns.")
    return Computed(variables=variables, by_group=by_group)


def _as_variable(factor: Factor, name: str, result: Any, length: int) -> Variable:
    if isinstance(result, Variable):
        return replace(result, name=name)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, int | float | np.number | np.bool_):
        result = np.full(length, result, dtype=np.float64)
    is_array = isinstance(result, pd.Series | pd.Index | pd.Categorical | np.ndarray) and not isinstance(
        result, ListedNumbers
    )
    if not is_array or result.shape != (length,):
        raise FormulaError(f"{factor.name} must give one value for each row.")
    return read_variable(name, pd.Series(result))
