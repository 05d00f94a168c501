"""One column of the user's data, whatever its dtype, as numbers or as coded levels."""

import re
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, listing

# Stata's ways to write a missing value; in a column of numbers, other programs' count too.
_BLANK = re.compile(r"\s*(\.[a-z]?)?\s*")
_NOT_A_NUMBER = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "<na>"})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+($€£<>\s]*\d[\d.,'\s]*[%)$€£]?")
_LEADING_ZERO = re.compile(r"0\d+")

# "number" insists on numbers, "any" takes numbers or words, and "label" never objects to a mix.
TextUse = Literal["number", "any", "label"]


@dataclass(frozen=True)
class Variable:
    name: str
    values: Floats  # numbers in their own dtype, or positions in `levels`
    missing: Bools | None = None
    levels: pd.Index | None = None
    is_categorical: bool = False  # the user gave it a categorical dtype

    def at(self, rows: Ints) -> pd.Index:
        """Its values in some complete rows."""
        values = self.values[rows]
        if self.levels is not None:
            return self.levels.take(values)
        return pd.Index(values.astype(np.float64) if values.dtype.kind == "f" else values)

    def distinct(self, rows: Ints | None = None) -> pd.Index:
        """The values that it takes, in all rows or in some."""
        rows = np.arange(len(self.values)) if rows is None else rows
        return self.at(rows if self.missing is None else rows[~self.missing[rows]]).unique()

    @property
    def is_text(self) -> bool:
        return self.levels is not None and len(self.levels) > 0 and isinstance(self.levels[0], str)


def read_variable(name: str, column: pd.Series) -> Variable:
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return read_variable(name, column.sparse.to_dense())
    if dtype.kind in "biuf" and not isinstance(dtype, pd.CategoricalDtype):
        if isinstance(dtype, np.dtype):
            values, missing = column.to_numpy(), None
        else:
            values = column.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            missing = column.isna().to_numpy()
        if values.dtype.kind == "f":  # Arrow keeps NaN apart from null.
            missing = np.isnan(values) if missing is None else missing | np.isnan(values)
        return Variable(name, values, missing if missing is not None and missing.any() else None)
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers.")
    if isinstance(dtype, pd.CategoricalDtype):
        return _coded(name, column.cat.codes.to_numpy(), dtype.categories, is_categorical=True)
    try:
        if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # an Arrow dictionary
            return read_variable(name, pd.Series(column.array.__arrow_array__().to_pandas()))
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or other containers, not single values.") from None
    return _coded(name, codes, levels, is_categorical=False)


def _coded(name: str, codes: Ints, raw_levels: pd.Index, is_categorical: bool) -> Variable:
    """Give the levels one type and one order, so that neither depends on the order of the rows."""
    plain = [_plain(level) for level in raw_levels.tolist()]
    if len({_family(level) for level in plain if level is not None}) > 1:
        plain = [None if level is None else label(level) for level in plain]
    distinct = [level for level in dict.fromkeys(plain) if level is not None]
    try:
        distinct = distinct if is_categorical else sorted(distinct)
    except TypeError:
        raise DataError(f"Column {name!r} holds values that cannot be ordered: {listing(distinct, 3)}.") from None
    position = {level: k for k, level in enumerate(distinct)}
    codes = np.array([*(position.get(level, -1) for level in plain), -1], np.int32)[codes]
    levels, missing = pd.Index(distinct, tupleize_cols=False), codes < 0
    if not is_categorical and (levels.dtype.kind in "biuf" or not distinct):
        values = np.append(levels.to_numpy(), levels[:1] if distinct else [0])[codes]
        return Variable(name, values.astype(levels.dtype if distinct else float), missing if missing.any() else None)
    return Variable(name, codes, missing if missing.any() else None, levels, is_categorical)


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
        return str(level.date())
    return str(level)


def holds_numbers(name: str, texts: list[str], text_use: TextUse) -> bool:
    """Whether a column's distinct texts are numbers. A column of mostly numbers is an error."""
    texts = [text for text in texts if text.strip().lower() not in _NOT_A_NUMBER]
    words = [text for text in texts if not _NUMBER.fullmatch(_ascii(text))]
    if not words:
        codes = any(_LEADING_ZERO.fullmatch(text) or len(text) > 15 for text in texts)
        would_merge = len({float(_ascii(text)) for text in texts}) < len(set(map(_ascii, texts)))  # "1.1" and "1.10"
        return not (text_use == "label" and (codes or would_merge))
    numeric = len(texts) - sum(not _LOOKS_NUMERIC.fullmatch(word) for word in words)
    if text_use == "number" or (text_use == "any" and 2 * numeric >= len(texts)):
        other = "" if text_use == "number" else f", or write C({name}) if it holds categories"
        has_commas = any("," in word and _LOOKS_NUMERIC.fullmatch(word) for word in words)
        raise DataError(
            f"Column {name!r} should hold numbers, but has the text {listing(map(repr, words), 3)}. "
            f"Convert it to plain numbers, with missing values left empty{other}."
            + (" If it comes from a file, say which mark is the decimal one with decimal=." if has_commas else "")
        )
    return False


def _ascii(text: str) -> str:
    return text.strip().replace("−", "-")


def interpret(variable: Variable, text_use: TextUse, numeric: bool | None = None) -> Variable:
    """Numbers where the levels stand for numbers. `numeric` imposes a decision made on more data."""
    if variable.levels is None:
        return variable
    if not variable.is_text:
        if text_use != "number":
            return variable
        if variable.levels.dtype.kind not in "biuf" and len(variable.levels):
            raise DataError(f"Column {variable.name!r} should hold numbers, but has {label(variable.levels[0])!r}.")
        numbers = variable.levels.to_numpy(dtype=np.float64)
    else:
        texts = variable.levels.tolist()
        if numeric is None:
            keeps_categories = variable.is_categorical and text_use != "number" and len(texts) <= 100
            numeric = not keeps_categories and holds_numbers(variable.name, texts, text_use)
        if not numeric:
            return variable
        numbers = np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in map(_ascii, texts)])
    values = np.append(numbers, np.nan)[variable.values]
    missing = np.isnan(values)
    return Variable(variable.name, values, missing if missing.any() else None)
