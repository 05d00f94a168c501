"""Comparison and logic in a formula. They work row by row and give 0 or 1, so that (a > 0) + (b > 0) can be 2.

An operand is a constant, a Series, or a Variable, which still knows its order, value labels and precision.
As in R, a result is missing where it would depend on a missing operand.
"""

import operator
import re
from collections.abc import Iterable
from dataclasses import is_dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import listing
from gqr.expressions.lookalikes import refuse_near_misses
from gqr.expressions.variables import WHOLE_IN_SINGLE_PRECISION, Variable, label, read_variable

_ORDERINGS = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}
_EQUALITIES = {"Eq": operator.eq, "NotEq": operator.ne}
# Dates held as text, as in a CSV file. `<` on text is alphabetical, which suits only some ways to write one.
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = re.compile(r"(?:1[6-9]|20)\d\d[-/.mqw]\d\d?(?!\d)", re.IGNORECASE)  # 2020-01-31, 2020m1
_OTHER_DATE = re.compile(
    r"\d\d?([-/])\d\d?\1\d\d|(?:\d\d?[-/.]){1,2}\d{4}\b|q\d[-/ ]?\d{4}"  # 1/31/20, 31.01.2020, Q1 2020
    rf"|(?:\d{{1,4}}[-. ]*)?{_MONTH_NAME}[-., ]*\d\d?\b|(?:\d\d?[-. ]*)?{_MONTH_NAME}[-., ]*\d{{4}}",  # 31jan2020
    re.IGNORECASE,
)


class ListedNumbers(np.ndarray):
    """Numbers that the formula lists, as in c(1, 2) or 1:5. They are no column, whatever their length."""


def plain(operand: Any) -> Any:
    """A Variable as arithmetic sees it."""
    return operand.to_series() if isinstance(operand, Variable) else operand


def as_labels(operand: Any) -> Any:
    """The same, but a column with value labels gives those."""
    return operand.to_series(labels=True) if isinstance(operand, Variable) else operand


def is_text(operand: Any) -> bool:
    if isinstance(operand, Variable):
        return operand.is_text and not operand.is_labelled
    if isinstance(operand, pd.Series):
        return operand.dtype.kind not in "biufmM" and any(isinstance(value, str) for value in operand.dropna()[:1])
    return isinstance(operand, str)


def in_own_precision(result: Any, *inputs: Variable) -> Any:
    """What is computed from single-precision columns alone has no more digits than they have."""
    if not isinstance(result, pd.Series) or result.dtype != np.float64:
        return result
    if not all(variable.is_single_precision for variable in inputs):
        return result
    sizes = result.abs()
    is_too_small = (sizes > 0) & (sizes < np.finfo(np.float32).tiny)
    is_too_large = (sizes > WHOLE_IN_SINGLE_PRECISION) & (sizes < np.inf)
    if is_too_small.any() or is_too_large.any():
        return result
    return read_variable("", result.astype(np.float32))


def rounded_like(model: Any, numbers: Any) -> Any:
    """Numbers as `model` would store them, so that 0.1 equals a single-precision 0.1. Whole numbers stay exact."""
    if not isinstance(model, Variable) or not model.is_single_precision:
        return numbers
    values = np.asarray(numbers)
    if values.dtype.kind != "f":
        return numbers
    return np.where(values == np.round(values), values, values.astype(model.precision))[()]


def compare(sign: str, left: Any, right: Any) -> Any:
    """`sign` is the name of the operator's class in Python's `ast`."""
    if sign == "In":
        return is_in(left, right)
    if sign == "NotIn":
        return negation(is_in(left, right))
    result = _compare_two(sign, left, right)
    if sign in _EQUALITIES:
        _refuse_near_misses(left, [right])
        _refuse_near_misses(right, [left])
    return result


def _refuse_near_misses(operand: Any, choices: Iterable[Any]) -> None:
    """Where a column of text is compared with text that the formula spells out."""
    wanted = [choice for choice in choices if isinstance(choice, str)]
    if wanted and not isinstance(operand, str) and is_text(operand):
        values = operand.distinct() if isinstance(operand, Variable) else operand.dropna().unique()
        refuse_near_misses(map(str, values), wanted)


def _compare_two(sign: str, left: Any, right: Any) -> Any:
    for side in (left, right):
        if isinstance(side, list | tuple | range | ListedNumbers):
            raise TypeError("it compares with several values. For any of them, write x %in% c(1, 2)")
        if is_dataclass(side) and not isinstance(side, Variable):
            raise TypeError("dummies cannot be compared. Compare the column itself")
    if sign in _ORDERINGS:
        function = _ORDERINGS[sign]
        left, right = _ranks(left, right)
        if is_text(left) and is_text(right):
            _refuse_unsortable_dates([*_distinct_texts(left), *_distinct_texts(right)])
    elif sign in _EQUALITIES:
        function = _EQUALITIES[sign]
    else:
        raise TypeError("compare with == or !=, not `is`")
    if _is_date(left) or _is_date(right):
        left_values = _as_dates(left)
        right_values = _as_dates(right)
    elif is_text(left) or is_text(right):
        left_values = as_labels(left)
        right_values = as_labels(right)
        if is_text(left_values) != is_text(right_values):
            raise TypeError("it compares text with a number")
    else:
        left_values = rounded_like(right, plain(left))
        right_values = rounded_like(left, plain(right))
    return _truth(function(left_values, right_values), unknown=pd.isna(left_values) | pd.isna(right_values))


def _is_date(operand: Any) -> bool:
    values = operand.levels if isinstance(operand, Variable) else operand
    if not isinstance(values, pd.Index | pd.Series):
        return False
    return pd.api.types.infer_dtype(values) in ("datetime64", "datetime", "date", "period")


def _as_dates(operand: Any) -> Any:
    """pandas compares text with its own dates, but not with Python's."""
    values = as_labels(operand)
    if np.asarray(values).dtype.kind in "biuf":
        raise TypeError('it compares a date with a number. Write a date as "2003-01-31", or take .dt.year')
    return pd.to_datetime(values) if _is_date(values) and values.dtype == object else values


def _distinct_texts(operand: Any) -> list[str]:
    return [operand] if isinstance(operand, str) else [str(text) for text in plain(operand).dropna().unique()]


def _refuse_unsortable_dates(texts: Iterable[str]) -> None:
    """Dates pass if all have the year first, the same signs, and equally many digits in each place."""
    example_of_shape: dict[str, str] = {}
    for text in texts:
        if _OTHER_DATE.match(text):
            raise _text_dates_error(repr(text))
        if _YEAR_FIRST.match(text):
            example_of_shape.setdefault(re.sub(r"\d", "0", text), text)
    longest = max(example_of_shape, key=len, default="")
    for shape, text in example_of_shape.items():
        if not re.match(rf"{re.escape(shape)}(?!0)", longest):  # A month may stand beside days, or a day beside times.
            raise _text_dates_error(f"{text!r} and {example_of_shape[longest]!r}")


def _text_dates_error(examples: str) -> TypeError:
    return TypeError(
        f"dates such as {examples} are text here, and their alphabetical order is not that of time. "
        "Convert the column with pandas.to_datetime, or write all dates as 2020-01-31"
    )


def _ranks(left: Any, right: Any) -> tuple[Any, Any]:
    """Operands that `<` puts in the declared order, if either is categorical."""
    declared = [side for side in (left, right) if isinstance(side, Variable) and side.is_categorical]
    if not declared:
        return left, right
    ordered = [variable for variable in declared if variable.is_ordered or variable.is_labelled]
    if not ordered:
        if declared[0].is_text:
            raise TypeError(
                f"the categories of {declared[0].name} have no order. "
                "Declare one with pd.Categorical(..., ordered=True), or list the levels with %in%"
            )
        return left, right
    model = ordered[0]
    if model.is_labelled and not is_text(left) and not is_text(right):
        return left, right
    levels = pd.Index(model.levels)
    if levels.dtype.kind in "biufmM" and levels.is_monotonic_increasing:
        return left, right
    return _rank_in(model, left), _rank_in(model, right)


def _rank_in(model: Variable, operand: Any) -> Any:
    names = model.level_names
    rank_of = dict(zip(names, range(len(names)) if model.level_numbers is None else model.level_numbers, strict=True))
    is_constant = not isinstance(operand, Variable | pd.Series)
    if isinstance(operand, Variable) and operand.levels is not None:
        variable = operand
    else:
        variable = read_variable("", pd.Series([operand] if is_constant else plain(operand), dtype="category"))
    if unknown := [name for name in map(label, variable.distinct().tolist()) if name not in rank_of]:
        raise ValueError(f"{unknown[0]!r} is not a level of {model.name}, whose levels are {listing(names, 20)}")
    ranks = np.array([rank_of.get(name, np.nan) for name in variable.level_names])
    if variable.is_ordered and (np.diff(ranks[~np.isnan(ranks)]) < 0).any():
        raise ValueError(f"{model.name} and {variable.name} put their levels in different orders")
    values = np.append(ranks, np.nan)[variable.values]
    return values[0] if is_constant else pd.Series(values)


def is_in(operand: Any, choices: Any) -> Any:
    choices = plain(choices)
    choices = list(choices) if np.iterable(choices) and not isinstance(choices, str) else [choices]
    values = plain(operand)
    is_missing = pd.isna(values)
    lists_missing = any(np.ndim(choice) == 0 and pd.isna(choice) for choice in choices)
    choices = [choice for choice in choices if np.ndim(plain(choice)) or not pd.isna(choice)]
    if np.asarray(values).dtype.kind == "f" and all(isinstance(choice, int | float | np.number) for choice in choices):
        is_listed = np.isin(values, rounded_like(operand, np.array(choices, np.float64)))
    else:
        is_listed = np.zeros(np.shape(values), bool)
        for choice in choices:
            is_listed = is_listed | np.asarray(_compare_two("Eq", operand, choice) == 1)
        _refuse_near_misses(operand, choices)
    if lists_missing:
        return _truth(is_listed | is_missing, unknown=False)
    return _truth(is_listed, unknown=is_missing)


def between(operand: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    """pandas's method of that name."""
    if inclusive not in ("both", "neither", "left", "right"):
        raise ValueError('inclusive is "both", "neither", "left" or "right"')
    above = compare("GtE" if inclusive in ("both", "left") else "Gt", operand, left)
    below = compare("LtE" if inclusive in ("both", "right") else "Lt", operand, right)
    return conjunction(above, below)


def conjunction(*operands: Any) -> Any:
    """False where any operand is, even if another is missing."""
    is_false = reduce(operator.or_, (_logical(operand) == 0 for operand in operands))
    return _truth(~is_false, unknown=~is_false & _any_missing(operands))


def disjunction(*operands: Any) -> Any:
    """True where any operand is, even if another is missing."""
    is_true = reduce(operator.or_, (np.abs(_logical(operand)) > 0 for operand in operands))
    return _truth(is_true, unknown=~is_true & _any_missing(operands))


def negation(operand: Any) -> Any:
    return _truth(_logical(operand) == 0, unknown=pd.isna(operand))


def if_else(test: Any, yes: Any, no: Any) -> Any:
    if is_text(yes) or is_text(no):
        branches = [np.asarray(as_labels(branch), dtype=object) for branch in (yes, no)]
    else:
        branches = [np.asarray(plain(branch)) for branch in (yes, no)]
    chosen = np.where(_logical(test) != 0, *branches)
    if not chosen.ndim:
        return np.nan if pd.isna(test) else chosen.item()
    return pd.Series(chosen).where(np.broadcast_to(pd.notna(test), chosen.shape))


def power(base: Any, exponent: Any) -> Any:
    # Python's own numbers would spend hours on 9^9^9, and make (-8)^(1/3) complex.
    return (np.float64(base) if isinstance(base, int | float) else base) ** exponent


def _logical(operand: Any) -> Any:
    if is_text(operand):
        raise TypeError("text is neither true nor false")
    return np.asarray(operand, dtype=np.float64)


def _any_missing(operands: tuple[Any, ...]) -> Any:
    return reduce(operator.or_, (np.isnan(_logical(operand)) for operand in operands))


def _truth(result: Any, unknown: Any) -> Any:
    values = np.where(unknown, np.nan, np.asarray(result, dtype=np.float64))
    return pd.Series(values) if values.ndim else values[()]
