"""A factor's value on the sample, as named numeric columns or as categories."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.errors import DataError, FormulaError, listing
from gqr.formula.factors import Factor
from gqr.sample.expressions import DummyOptions, LearntParameters, UnusableRows, require_finite
from gqr.sample.grouping import rank_codes
from gqr.sample.variables import Variable, label, read_variable


@dataclass
class Recipe:
    """What the terms learnt from a sample. Handed to another sample, it makes the same columns."""

    numeric: dict[str, bool] = field(default_factory=dict)  # by text column: whether it holds numbers
    levels: dict[str, list[str]] = field(default_factory=dict)  # by factor
    states: dict[str, list[LearntParameters]] = field(default_factory=dict)  # by factor


@dataclass(frozen=True)
class Numbers:
    names: tuple[str, ...]
    values: Floats  # (columns, rows or groups)


@dataclass(frozen=True)
class Coding:
    """The columns that stand for a categorical factor."""

    names: tuple[str, ...]
    levels: tuple[str, ...]  # what each column is labelled by
    values: Floats  # (columns, levels of the factor)


@dataclass(frozen=True)
class Categories:
    name: str
    codes: Ints  # (rows or groups,)
    levels: list[str]
    observed: pd.Index  # the levels that occur, before they became text
    options: DummyOptions

    def coding(self, reduced: bool) -> Coding:
        """The columns that code each level `(columns, levels)`, with one level left out if `reduced`."""
        levels, options = self.levels, self.options
        if options.contrast is not None:
            return self._contrast(reduced)
        refs = self.references() if reduced or options.event else []
        kept = [k for k, level in enumerate(levels) if level not in refs]
        form = "{}::{}" if options.event else "{}[T.{}]" if reduced else "{}[{}]"
        names = tuple(form.format(self.name, levels[k]) for k in kept)
        return Coding(names, tuple(levels[k] for k in kept), np.eye(len(levels))[kept])

    def references(self) -> list[str]:
        ref = self.options.ref
        if ref is None:
            return self.levels[:1]
        refs = [label(level) for level in (ref if isinstance(ref, list | tuple | range) else [ref])]
        for level in refs:
            if level not in self.levels:
                raise DataError(f"The reference {level} is not a level of {self.name}: {listing(self.levels, 20)}.")
        return refs

    def _contrast(self, reduced: bool) -> Coding:
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

        contrast = self.options.contrast() if isinstance(self.options.contrast, type) else self.options.contrast
        try:
            if isinstance(contrast, TreatmentContrasts) and isinstance(contrast.base, str | int | float):
                contrast = type(contrast)(base=label(contrast.base))
            elif not isinstance(contrast, Contrasts):
                contrast = CustomContrasts(contrast)
            matrix = contrast.get_coding_matrix(self.levels, reduced_rank=reduced)
            form = contrast.get_factor_format(self.levels, reduced_rank=reduced)
        except Exception as error:
            raise FormulaError(f"The contrast of {self.name} does not fit its levels: {error}") from error
        names = tuple(form.format(name=self.name, field=column) for column in matrix.columns)
        return Coding(names, tuple(map(str, matrix.columns)), matrix.to_numpy(dtype=np.float64).T)


def to_value(factor: Factor, result: Any, length: int, recipe: Recipe) -> Numbers | Categories:
    """Make sense of whatever a factor's code returned."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result) if metadata else result
    if isinstance(result, DummyOptions):
        variable = _as_variable(factor, result.values, length)
        return categorise(factor, variable, result, recipe)
    if isinstance(result, dict | pd.DataFrame):
        fields = {
            key: _as_variable(factor, column_values, length)
            for key, column_values in result.items()
            if str(key)[:2] != "__"
        }
    elif isinstance(result, np.ndarray) and result.ndim == 2:
        keys = getattr(metadata, "column_names", None) or range(result.shape[1])
        fields = {
            key: _as_variable(factor, column_values, length) for key, column_values in zip(keys, result.T, strict=True)
        }
    else:
        fields = {None: _as_variable(factor, result, length)}
        if fields[None].levels is not None:
            return categorise(factor, fields[None], None, recipe)
    if not fields or any(variable.levels is not None for variable in fields.values()):
        raise FormulaError(f"{factor.name} must give numeric columns.")
    values = np.array([variable.values for variable in fields.values()], dtype=np.float64)
    require_finite(values, factor.name)
    return Numbers(tuple(factor.name if key is None else f"{factor.name}[{key}]" for key in fields), values)


def _as_variable(factor: Factor, result: Any, length: int) -> Variable:
    if isinstance(result, int | float | np.number):
        result = np.full(length, result, dtype=np.float64)
    if not isinstance(result, pd.Series | pd.Index | pd.Categorical | np.ndarray) or result.shape != (length,):
        raise FormulaError(f"{factor.name} must give one value for each row, not a {type(result).__name__}.")
    variable = read_variable(factor.name, pd.Series(result))
    if variable.missing is not None:
        raise UnusableRows(variable.missing, f"{factor.name} is not finite")
    return variable


def categorise(factor: Factor, variable: Variable, options: DummyOptions | None, recipe: Recipe) -> Categories:
    """Code a variable's levels. `options` is None if the formula did not wrap it in C() or i()."""
    if variable.levels is None and variable.values.dtype.kind == "f":
        require_finite(variable.values, factor.name)
    codes, count = rank_codes(variable.values)
    if factor.name not in recipe.levels:
        check_levels(factor.name, count, wrapped=options is not None or variable.is_categorical)
    if options is None and not variable.is_categorical and not variable.is_text:
        raise DataError(
            f"{factor.name} holds dates or other values that are not numbers. "
            f"Write C({factor.name}) for dummies, or compute a number such as I({factor.name}.dt.year)."
        )
    options, example = options or DummyOptions(None), np.zeros(count, np.int64)
    example[codes] = np.arange(len(codes))
    observed = variable.at(example)
    present = [label(level) for level in observed.tolist()]
    if options.levels is not None:
        if not isinstance(options.levels, list | tuple | range):
            raise FormulaError(f"In {factor.name}, levels= takes a list.")
        listed = list(dict.fromkeys(label(level) for level in options.levels))
        if others := [level for level in present if level not in listed]:
            raise DataError(f"The data have levels that {factor.name} does not list: {listing(others)}.")
        recipe.levels.setdefault(factor.name, listed)
    levels = recipe.levels.setdefault(factor.name, present)
    if levels != present:
        position = {level: k for k, level in enumerate(levels)}
        codes = np.array([position.get(level, -1) for level in present])[codes]
        if (codes < 0).any():
            raise UnusableRows(codes < 0, f"{factor.name} has a level that the first stage did not see")
    name = factor.name
    if options.event:
        name = factor.columns[0] if factor.columns[0] in factor.categorical_columns else name
    return Categories(name, codes, levels, observed, options)


def check_levels(name: str, count: int, wrapped: bool) -> None:
    if count > limits.COLUMNS:
        raise DataError(
            f"{name} would make {count:,} dummies, and the limit is {limits.COLUMNS:,}. If its levels are "
            "constant within groups, absorb them with fe(); if they are the groups, pass group=."
        )
    if count > limits.UNASKED_DUMMIES and not wrapped:
        raise DataError(
            f"{name} holds text with {count:,} different values. If you want a dummy for each, write "
            f"C({name}), or fe({name}) to absorb them; if it should hold numbers, convert it."
        )
