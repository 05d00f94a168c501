"""A factor's value on the sample, as named numeric columns or as categories."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, FormulaError, listing
from gqr.expressions.codes import rank_codes
from gqr.expressions.computed import Computed
from gqr.expressions.dummies import DummyOptions
from gqr.expressions.term_state import TermState
from gqr.expressions.variables import Variable, label
from gqr.formula.factors import Factor


@dataclass(frozen=True)
class Numbers:
    names: tuple[str, ...]
    values: Floats  # (columns, rows or groups)
    by_group: bool
    in_data_order: bool = False  # it has all the data's rows, which are yet to be arranged


@dataclass(frozen=True)
class Coding:
    """The columns that stand for a categorical factor."""

    names: tuple[str, ...]
    levels: tuple[str, ...]  # what each column is labelled by
    values: Floats  # (columns, levels of the factor)


@dataclass(frozen=True)
class Categories:
    name: str  # what its columns' names start with
    term_state_key: str  # where the term state holds its levels
    codes: Ints  # (rows or groups,) positions in `levels`
    by_group: bool
    levels: list[str]
    observed: pd.Index  # the levels that occur, before they became text
    declared_order: list[str] | None  # of the data's categories or of levels=, with any that do not occur
    synonyms: dict[str, str]  # the level that a number stands for, such as the code behind a value label
    options: DummyOptions
    is_explicit: bool  # the formula has C() or i()
    multiplier: "Numbers | Categories | None" = None  # i()'s second variable
    level_pairs: list[list[str]] | None = None  # of its levels and a categorical multiplier's, those that occur

    def coding(self, reduced: bool) -> Coding:
        """One column for each level, but none for the reference levels if `reduced`."""
        if self.options.contrast is not None:
            return self._contrast_coding(reduced)
        left_out = self.references() if reduced else []
        kept = [position for position, level in enumerate(self.levels) if level not in left_out]
        form = "{}[T.{}]" if reduced else "{}[{}]"
        if self.options.is_event:
            form = "{}::{}"
        return Coding(
            names=tuple(form.format(self.name, self.levels[position]) for position in kept),
            levels=tuple(self.levels[position] for position in kept),
            values=np.eye(len(self.levels))[kept],
        )

    def references(self) -> list[str]:
        base = getattr(self.options.contrast, "base", None)
        given = [base] if isinstance(base, str | Real) else self.options.ref
        return self.levels[:1] if given is None else [self._reference(value) for value in given]

    def _reference(self, value: Any) -> str:
        level = _level_name(value, self.synonyms)
        is_position = isinstance(value, Real) and value in range(1, len(self.levels) + 1)
        if self.options.ref_may_be_position and is_position and label(value) not in self.synonyms:
            at_position = self.levels[int(value) - 1]
            if level in self.levels and level != at_position:
                raise FormulaError(
                    f"In {self.name}, R would take {level} as the position of the level {at_position}, but it is a "
                    f'level too. Put the level that you mean in quotes: ref="{level}" or ref="{at_position}".'
                )
            return at_position
        if level not in self.levels:
            raise DataError(f"The reference {level} is not a level of {self.name}: {listing(self.levels, 20)}.")
        return level

    def _contrast_coding(self, reduced: bool) -> Coding:
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

        contrast = self.options.contrast() if isinstance(self.options.contrast, type) else self.options.contrast
        try:
            if isinstance(contrast, TreatmentContrasts) and isinstance(contrast.base, str | Real):
                contrast = type(contrast)(base=_level_name(contrast.base, self.synonyms))
            elif not isinstance(contrast, Contrasts):
                contrast = CustomContrasts(contrast)
            matrix = contrast.get_coding_matrix(self.levels, reduced_rank=reduced)
            form = contrast.get_factor_format(self.levels, reduced_rank=reduced)
        except Exception as error:
            raise FormulaError(f"The contrast of {self.name} does not fit its levels: {error}") from error
        return Coding(
            names=tuple(form.format(name=self.name, field=column) for column in matrix.columns),
            levels=tuple(map(str, matrix.columns)),
            values=matrix.to_numpy(dtype=np.float64).T,
        )


def to_value(factor: Factor, computed: Computed, term_state: TermState) -> Numbers | Categories:
    """Settle a factor's levels, on rows that all have a usable value."""
    if not computed.is_categorical:
        return _to_numbers(computed)
    categories = _categorise(factor.name, factor.name, computed, term_state)
    if not categories.options.is_event:
        return categories
    if factor.columns and factor.columns[0] in factor.categorical_columns:
        categories = replace(categories, name=factor.columns[0])
    if computed.multiplier is None or factor.multiplier is None:
        return categories
    if not computed.multiplier.is_categorical:
        return replace(categories, multiplier=_to_numbers(computed.multiplier))
    multiplier = _categorise(factor.multiplier.name, _multiplier_key(factor), computed.multiplier, term_state)
    pairs = term_state.level_pairs.setdefault(factor.name, _observed_pairs(categories, multiplier))
    return replace(categories, multiplier=multiplier, level_pairs=pairs)


def unknown_levels(factor: Factor, computed: Computed, term_state: TermState) -> Bools | None:
    """The rows whose level the term state does not have. None if it has no levels for this factor."""
    if not computed.is_categorical or factor.name not in term_state.levels:
        return None
    value = to_value(factor, computed, term_state)
    assert isinstance(value, Categories)
    is_unknown = value.codes < 0
    if isinstance(value.multiplier, Categories):
        pair_occurs = np.zeros((len(value.levels), len(value.multiplier.levels)), bool)
        for level, other in value.level_pairs or []:
            pair_occurs[value.levels.index(level), value.multiplier.levels.index(other)] = True
        is_unknown |= (value.multiplier.codes < 0) | ~pair_occurs[value.codes, value.multiplier.codes]
    return is_unknown


def _multiplier_key(factor: Factor) -> str:
    return f"The second variable of {factor.name}"


def _observed_pairs(first: Categories, second: Categories) -> list[list[str]]:
    pairs = np.unique(first.codes * len(second.levels) + second.codes)
    positions = zip(*np.divmod(pairs, len(second.levels)), strict=True)
    return [[first.levels[level], second.levels[other]] for level, other in positions]


def _to_numbers(computed: Computed) -> Numbers:
    variables = computed.variables
    if len(variables) == 1:  # A view, so that a bare column is not copied.
        values = variables[0].values[None]
    else:
        values = np.array([variable.values for variable in variables], dtype=np.float64)
    return Numbers(names=tuple(variable.name for variable in variables), values=values, by_group=computed.by_group)


def _categorise(name: str, term_state_key: str, computed: Computed, term_state: TermState) -> Categories:
    """A level that the term state does not have gets the code -1."""
    variable = computed.variables[0]
    if variable.values.dtype.kind == "b":  # Its levels are named 0 and 1, like those of any other logic.
        variable = replace(variable, values=variable.values.astype(np.int8))
    options = computed.options or DummyOptions()
    is_explicit = computed.options is not None
    codes, n_levels = rank_codes(variable.values)
    if not is_explicit and not variable.is_categorical and not variable.is_text:
        part = "days" if variable.precision.kind == "m" else "year"
        raise DataError(
            f"{name} holds dates or other values that are not numbers. "
            f"Write C({name}) for dummies, or compute a number such as I({name}.dt.{part})."
        )
    if term_state_key not in term_state.levels:
        check_levels(name, n_levels, is_deliberate=is_explicit or variable.is_categorical)
    row_of_level = np.zeros(n_levels, np.int64)
    row_of_level[codes] = np.arange(len(codes))
    observed = variable.at(row_of_level)
    observed_names = [label(level) for level in observed.tolist()]
    synonyms = _synonyms(variable, row_of_level, observed_names)
    declared_order = variable.level_names if variable.is_categorical else None
    if options.levels is not None:
        declared_order = list(dict.fromkeys(_level_name(level, synonyms) for level in options.levels))
        check_levels(name, len(declared_order), is_deliberate=True)
        if unlisted := [level for level in observed_names if level not in declared_order]:
            raise DataError(f"The data have levels that {name} does not list: {listing(unlisted)}.")
        term_state.levels.setdefault(term_state_key, declared_order)
    levels = term_state.levels.setdefault(term_state_key, term_state.in_known_order(term_state_key, observed_names))
    if levels != observed_names:
        position = {level: k for k, level in enumerate(levels)}
        if variable.is_single_precision:  # Release 0.1.0 saved such levels with all their digits.
            position = {synonyms.get(level, level): k for level, k in position.items()}
            synonyms = {name: digits for digits, name in synonyms.items() if digits in levels}
        codes = np.array([position.get(level, -1) for level in observed_names])[codes]
    return Categories(
        name=name,
        term_state_key=term_state_key,
        codes=codes,
        by_group=computed.by_group,
        levels=levels,
        observed=observed,
        declared_order=declared_order,
        synonyms=synonyms,
        options=options,
        is_explicit=is_explicit,
    )


def _synonyms(variable: Variable, row_of_level: Ints, observed_names: list[str]) -> dict[str, str]:
    if variable.level_numbers is not None:
        return dict(zip(map(label, variable.level_numbers.tolist()), variable.level_names, strict=True))
    if not variable.is_single_precision:
        return {"False": "0", "True": "1"} if variable.levels is None else {}
    in_double_precision = map(label, variable.take(row_of_level).to_series().tolist())
    return {digits: name for digits, name in zip(in_double_precision, observed_names, strict=True) if digits != name}


def _level_name(value: Any, synonyms: dict[str, str]) -> str:
    return value if isinstance(value, str) else synonyms.get(label(value), label(value))


def check_levels(name: str, count: int, is_deliberate: bool) -> None:
    """`is_deliberate` if the formula or the column's dtype asks for dummies."""
    if count > limits.COLUMNS:
        raise DataError(
            f"{name} would make {count:,} dummies, and the limit is {limits.COLUMNS:,}. If its levels are "
            "constant within groups, absorb them with fe(); if they are the groups, pass group=."
        )
    if count > limits.UNASKED_DUMMIES and not is_deliberate:
        raise DataError(
            f"{name} holds text with {count:,} different values. If you want a dummy for each, write "
            f"C({name}), or fe({name}) to absorb them; if it should hold numbers, convert it."
        )
