"""One column of the user's data, whatever its dtype, as numbers or as coded levels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, listing, spelt

# Single precision holds every whole number up to this one.
WHOLE_IN_SINGLE_PRECISION = 2**24
# A categorical column with more levels than this, all of them numbers as text, was made categorical by accident.
_MOST_NUMERIC_CATEGORIES = 100
# A longer run of digits would not survive as a float, so it is an identifier.
_MOST_DIGITS = 15

# Stata's ways to write a missing value; in a column of numbers, other programs' count too.
_BLANK = re.compile(r"\s*(\.[a-z]?)?\s*")
_NOT_A_NUMBER = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "<na>"})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
# Numbers as ledgers and spreadsheets dress them: (1,200), 12 %, $5, 1.5-, 30 CR, 1,5E+03, 2.1*.
_LOOKS_NUMERIC = re.compile(r"[-+−–($€£¥<>\s]*[.,]?\d[\d.,'’\s]*([eEdD][+-]\d+)?([-+−–%)$€£¥*\s]|CR|DR)*")
_LEADING_ZERO = re.compile(r"0\d+")
_BOOLEANS = {"False": 0.0, "True": 1.0}

# What a term needs of a text column: "number" insists on numbers, "any" takes numbers or words, and "label" never
# objects to a mix. Saved first stages hold these words.
TextUse = Literal["number", "any", "label"]


@dataclass(frozen=True)
class Variable:
    name: str
    values: Floats  # numbers in their own dtype; or positions in `levels`, with -1 for a missing value
    missing: Bools | None = None
    levels: pd.Index | None = None
    is_categorical: bool = False  # the user gave it a categorical dtype
    is_ordered: bool = False  # and an order
    level_numbers: Floats | None = None  # the code behind each level, if they are Stata's or SPSS's value labels
    may_be_infinite: bool = True  # False where reading it has shown that it is not

    @property
    def is_text(self) -> bool:
        return self.levels is not None and len(self.levels) > 0 and isinstance(self.levels[0], str)

    @property
    def is_labelled(self) -> bool:
        return self.level_numbers is not None

    @property
    def precision(self) -> Any:
        return self.values.dtype if self.levels is None else self.levels.dtype

    @property
    def is_single_precision(self) -> bool:
        return self.precision in (np.float32, np.float16)

    @property
    def level_names(self) -> list[str]:
        return [] if self.levels is None else [label(level) for level in as_written(self.levels).tolist()]

    def infinite(self) -> Bools | None:
        """The rows in which it is, if there are any."""
        return _if_any(np.isinf(self.values)) if self.may_be_infinite and self.values.dtype.kind == "f" else None

    def take(self, rows: Ints | Bools) -> Self:
        missing = None if self.missing is None else _if_any(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)

    def at(self, rows: Ints) -> pd.Index:
        """Its values in some complete rows, as labels."""
        values = self.values[rows]
        if self.levels is not None:
            return as_written(self.levels).take(values)
        return as_written(values)

    def distinct(self, rows: Ints | None = None) -> pd.Index:
        """The values that it takes, in all rows or in some."""
        rows = np.arange(len(self.values)) if rows is None else rows
        return self.at(rows if self.missing is None else rows[~self.missing[rows]]).unique()

    def to_series(self, labels: bool = False) -> pd.Series:
        """The column with every number in 64 bits. Value labels give their codes, unless `labels`."""
        if self.levels is None:
            series = pd.Series(self.values.astype(np.float64))
        elif self.level_numbers is not None and not labels:
            series = pd.Series(self.level_numbers.take(self.values))
        elif not len(self.levels):
            series = pd.Series(np.nan, range(len(self.values)))
        else:
            levels = self.levels.astype(np.float64) if self.levels.dtype.kind in "biuf" else self.levels
            series = pd.Series(levels.take(self.values))
        return series if self.missing is None else series.mask(self.missing)


def _if_any(rows: Bools) -> Bools | None:
    return rows if rows.any() else None


def _are_surely_finite(values: Floats) -> bool:
    """One sum shows that of most columns, sooner than a mask would."""
    with np.errstate(over="ignore", invalid="ignore"):
        return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))


def as_written(values: Floats | pd.Index) -> pd.Index:
    """Single-precision numbers as the decimals that they stand for: 0.1, not 0.10000000149011612."""
    if values.dtype not in (np.float32, np.float16):
        return pd.Index(values)
    numbers = np.asarray(values)
    widened = numbers.astype(np.float64)
    is_fraction = widened != np.round(widened)
    distinct, positions = np.unique(numbers[is_fraction], return_inverse=True)
    widened[is_fraction] = distinct.astype(str).astype(np.float64)[positions]
    return pd.Index(widened)


def read_variable(name: str, column: pd.Series) -> Variable:
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return read_variable(name, column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        return _read_categorical(name, column)
    if dtype.kind in "biuf":
        return _read_numbers(name, column)
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers.")
    try:
        if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # an Arrow dictionary
            return read_variable(name, pd.Series(column.array.__arrow_array__().to_pandas()))
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or other containers, not single values.") from None
    return _coded(name, codes, levels, is_categorical=False)


def _read_numbers(name: str, column: pd.Series) -> Variable:
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        values = column.to_numpy()
        missing = None
    else:
        values = column.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        missing = column.isna().to_numpy()
    is_finite = _are_surely_finite(values)
    if not is_finite:  # Arrow keeps NaN apart from null.
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    return Variable(
        name=name, values=values, missing=None if missing is None else _if_any(missing), may_be_infinite=not is_finite
    )


def _read_categorical(name: str, column: pd.Series) -> Variable:
    categories = column.cat.categories
    variable = _coded(name, column.cat.codes.to_numpy(), categories, is_categorical=True)
    variable = replace(variable, is_ordered=bool(column.cat.ordered))
    if categories.dtype == np.float32:
        return replace(variable, levels=categories)
    return with_value_labels(variable, column.attrs.get("codes") or {})


def _coded(name: str, codes: Ints, raw_levels: pd.Index, is_categorical: bool) -> Variable:
    """Give the levels one type and one order, so that neither depends on the order of the rows."""
    plain_levels = [_plain(level) for level in raw_levels.tolist()]
    if len({_family(level) for level in plain_levels if level is not None}) > 1:
        plain_levels = [None if level is None else label(level) for level in plain_levels]
    distinct = [level for level in dict.fromkeys(plain_levels) if level is not None]
    try:
        distinct = distinct if is_categorical else sorted(distinct)
    except TypeError:
        raise DataError(f"Column {name!r} holds values that cannot be ordered: {listing(distinct, 3)}.") from None
    position = {level: k for k, level in enumerate(distinct)}
    # The last entry serves the code -1 of a missing value.
    codes = np.array([*(position.get(level, -1) for level in plain_levels), -1], np.int32)[codes]
    levels = pd.Index(distinct, tupleize_cols=False)
    missing = _if_any(codes < 0)
    if not is_categorical and not distinct:
        return Variable(name=name, values=np.zeros(len(codes)), missing=missing)
    if not is_categorical and levels.dtype.kind in "biuf":
        return Variable(name=name, values=levels.to_numpy()[codes], missing=missing)
    return Variable(name=name, values=codes, missing=missing, levels=levels, is_categorical=is_categorical)


def with_value_labels(variable: Variable, number_of_label: Mapping[str, float]) -> Variable:
    """A column of these labels, or of their numbers, as a labelled one. Any other column stays as it is."""
    if not number_of_label:
        return variable
    if variable.levels is None:
        variable = with_levels(variable, pd.Index(list(number_of_label.values())))
        if variable.levels is None:
            return variable
        variable = replace(variable, levels=pd.Index(list(number_of_label)))
    if not variable.is_text or not set(variable.level_names) <= set(number_of_label):
        return variable
    numbers = np.array([number_of_label[name] for name in variable.level_names], np.float64)
    return replace(variable, is_categorical=True, level_numbers=numbers)


def with_levels(variable: Variable, levels: pd.Index) -> Variable:
    """The column as categories with these levels, if it has no other value."""
    codes = levels.get_indexer(variable.to_series(labels=True))
    is_known = codes >= 0 if variable.missing is None else (codes >= 0) | variable.missing
    return replace(variable, values=codes, levels=levels, is_categorical=True) if is_known.all() else variable


def _plain(level: Any) -> Any:
    if isinstance(level, bytes):
        level = level.decode("utf-8", "replace")
    if isinstance(level, str):
        return None if _BLANK.fullmatch(level) else str(level)
    if isinstance(level, np.generic):
        return level.item()
    return float(level) if isinstance(level, Decimal) else level


def _family(level: Any) -> type:
    return Real if isinstance(level, Real) else type(level)


def label(level: Any) -> str:
    """A level as it shows in a name: 1990 whether it was stored as an integer or a float."""
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e16:
        return str(int(level))
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level).partition(" ")[0]  # date() stops at the year 9999, and a code for never may lie beyond.
    return str(level)


def holds_numbers(name: str, texts: list[str], use: TextUse) -> bool:
    """Whether a column's distinct texts are numbers. A column of mostly numbers is an error."""
    texts = [text for text in texts if text.strip().lower() not in _NOT_A_NUMBER]
    words = [text for text in texts if not _NUMBER.fullmatch(_ascii(text))]
    if not words:
        are_identifiers = any(_LEADING_ZERO.fullmatch(text) or len(text) > _MOST_DIGITS for text in texts)
        would_merge = len({float(_ascii(text)) for text in texts}) < len(set(map(_ascii, texts)))  # "1.1" and "1.10"
        return not (use == "label" and (are_identifiers or would_merge))
    n_like_numbers = len(texts) - sum(not _LOOKS_NUMERIC.fullmatch(word) for word in words)
    if use == "number" or (use == "any" and 2 * n_like_numbers >= len(texts)):
        alternative = "" if use == "number" else f", or write C({name}) if it holds categories"
        message = (
            f"Column {name!r} should hold numbers, but has the text {listing(map(repr, words), 3)}. "
            f"Convert it to plain numbers, with missing values left empty{alternative}."
        )
        if any("," in word and _LOOKS_NUMERIC.fullmatch(word) for word in words):
            message += f" If it comes from a file, say which mark is the decimal one with {spelt('decimal')}."
        raise DataError(message)
    return False


def are_booleans(texts: list[str]) -> bool:
    return set(texts) <= set(_BOOLEANS)


def _ascii(text: str) -> str:
    return text.strip().replace("−", "-")


def interpret(variable: Variable, use: TextUse, numeric: bool | None = None) -> Variable:
    """Numbers where the levels stand for numbers. `numeric` imposes a decision made on more data."""
    if variable.levels is None:
        return variable
    if variable.is_labelled or not variable.is_text:
        if use != "number":
            return variable
        if not variable.is_labelled and variable.levels.dtype.kind not in "biuf" and len(variable.levels):
            raise DataError(f"Column {variable.name!r} should hold numbers, but has {variable.level_names[0]!r}.")
        return Variable(name=variable.name, values=variable.to_series().to_numpy(), missing=variable.missing)
    texts = variable.levels.tolist()
    if numeric is None:
        keeps_categories = variable.is_categorical and use != "number" and len(texts) <= _MOST_NUMERIC_CATEGORIES
        numeric = not keeps_categories and holds_numbers(variable.name, texts, use)
    if not numeric:
        return variable
    numbers = [float(text) if _NUMBER.fullmatch(text) else _BOOLEANS.get(text, np.nan) for text in map(_ascii, texts)]
    values = np.array([*numbers, np.nan])[variable.values]
    return Variable(name=variable.name, values=values, missing=_if_any(np.isnan(values)))
