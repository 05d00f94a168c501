"""The functions that ask for categories: C(), factor(), relevel(), i() and cut()."""

from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats
from gqr.expressions.operators import ListedNumbers, is_text, plain, rounded_like
from gqr.expressions.variables import Variable, label, read_variable

# R widens the outer breaks by this share of the range, so that the extremes fall inside.
_BREAK_MARGIN = 1e-3
# R gives up on telling breaks apart in their labels beyond this many digits.
_MOST_LABEL_DIGITS = 12


@dataclass(frozen=True)
class DummyOptions:
    """How a variable's levels are to be coded."""

    contrast: Any = None
    levels: list[Any] | None = None
    ref: list[Any] | None = None
    ref_may_be_position: bool = False  # as in R's relevel()
    is_event: bool = False  # it comes from i()


@dataclass(frozen=True)
class Dummies:
    """What C() or i() returns."""

    values: Any
    options: DummyOptions
    multiplier: Any = None  # i()'s second variable


def categories(values: Any, contrasts: Any = None, *, levels: Any = None, ref: Any = None) -> Dummies:
    if contrasts is not None and ref is not None:
        raise ValueError("give a contrast or ref=, not both")
    if levels is not None and not _is_list(levels):
        raise ValueError("levels= takes a list")
    return _with_options(values, contrast=contrasts, levels=_as_list(levels), ref=_as_list(ref))


def factor(x: Any, levels: Any = None, labels: Any = None, *, contrasts: Any = None, ref: Any = None) -> Dummies:
    """R's factor(). Its second argument may also be a contrast, as in C()."""
    if levels is not None and not (_is_list(levels) and np.ndim(levels) == 1) and contrasts is None:
        return categories(x, levels, ref=ref)
    if labels is None:
        return categories(x, contrasts, levels=levels, ref=ref)
    if levels is None or not _is_list(labels) or len(labels) != len(levels):
        raise ValueError("labels= needs levels=, and one label for each of them")
    values = x.to_series(labels=is_text(levels[0])) if isinstance(x, Variable) else x
    renamed = values.map(dict(zip(rounded_like(x, levels), labels, strict=True)))
    if len(unlisted := values[renamed.isna() & values.notna()]):
        raise ValueError(f"levels= does not list {label(unlisted.iloc[0])}")
    return categories(renamed, contrasts, levels=labels, ref=ref)


def relevel(x: Any, ref: Any) -> Dummies:
    if _is_list(ref):
        raise ValueError("ref is one level")
    return _with_options(x, ref=[ref], ref_may_be_position=True)


def events(values: Any, times: Any = None, *, ref: Any = None, bin: Any = None) -> Dummies:
    """fixest's i(). A second argument that is no variable is the reference."""
    is_variable = isinstance(times, Variable | Dummies | pd.Series | np.ndarray) and not isinstance(
        times, ListedNumbers
    )
    if times is not None and not is_variable:
        if ref is not None:
            raise ValueError("its second argument must be a column, since ref= is given")
        return events(values, ref=times, bin=bin)
    if isinstance(times, Variable) and times.levels is not None and set(times.levels) <= {0, 1}:
        times = times.to_series()  # It is its own dummy.
    dummies = _with_options(values, ref=_as_list(ref), is_event=True)
    pooled = dummies.values if bin is None else _pool_ends(dummies.values, bin, dummies.options.ref or [])
    return Dummies(values=pooled, options=dummies.options, multiplier=times)


def _pool_ends(values: Any, ends: Any, references: list[Any]) -> pd.Series:
    """Move the values beyond each end onto it. A reference beyond them, such as -1000 for "never", stays apart."""
    numbers = plain(values)
    if not isinstance(numbers, pd.Series) or numbers.dtype.kind != "f":
        raise ValueError("bin= needs a numeric variable")
    if not _is_list(ends) or len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise ValueError("bin= takes the lowest and the highest level to keep, as in bin=(-5, 5)")
    low = -np.inf if ends[0] is None else ends[0]
    high = np.inf if ends[1] is None else ends[1]
    if not low < high:
        raise ValueError("the first end of bin= must be below the second")
    if isinstance(values, Variable) and values.is_single_precision:
        numbers = pd.Series(values.at(np.arange(len(numbers)))).where(numbers.notna())
    return numbers.where(numbers.isin(references), numbers.clip(low, high))


def equal_breaks(values: Any, count: Any) -> Floats:
    """The breaks of R's cut() for a number of intervals."""
    if not 2 <= count <= limits.COLUMNS:
        raise ValueError(f"the number of intervals must be from 2 to {limits.COLUMNS:,}")
    numbers = _numbers_to_cut(values)
    low = numbers[np.isfinite(numbers)].min()
    high = numbers[np.isfinite(numbers)].max()
    if low == high:
        raise ValueError("its variable is constant")
    breaks = np.linspace(low, high, int(count) + 1)
    breaks[0] -= _BREAK_MARGIN * (high - low)
    breaks[-1] += _BREAK_MARGIN * (high - low)
    return breaks


def cut_at(
    values: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Variable | pd.Series:
    """R's cut(). A value outside the breaks is missing."""
    breaks = np.sort(np.asarray(breaks, dtype=np.float64))
    if np.isnan(breaks).any() or (breaks[1:] == breaks[:-1]).any():
        raise ValueError("its breaks must be distinct numbers")
    numbers = _numbers_to_cut(values)
    edges = rounded_like(values, breaks)
    intervals = np.searchsorted(edges, numbers, side="left" if right else "right") - 1
    if include_lowest and right:
        intervals[numbers == edges[0]] = 0
    elif include_lowest:
        intervals[numbers == edges[-1]] = len(edges) - 2
    intervals[intervals == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(intervals + 1.0).where(intervals >= 0)
    names = _interval_names(breaks, include_lowest, right, int(dig_lab)) if labels is None else _as_list(labels) or []
    if len(names) != len(breaks) - 1:
        raise ValueError(f"it has {len(breaks) - 1} intervals, so it needs as many labels")
    levels = pd.Index([label(name) for name in names])
    column = pd.Categorical(levels, levels.unique(), ordered=bool(ordered_result)).take(intervals, allow_fill=True)
    return read_variable("cut()", pd.Series(column))


def _numbers_to_cut(values: Any) -> Floats:
    numbers = np.asarray(plain(values))
    if numbers.dtype.kind != "f" or numbers.ndim != 1:
        raise ValueError("cut() needs a numeric variable")
    return numbers


def _interval_names(breaks: Floats, include_lowest: bool, right: bool, fewest_digits: int) -> list[str]:
    infinities = {-np.inf: "-Inf", np.inf: " Inf" if breaks[0] == -np.inf else "Inf"}  # R pads one to the other.
    for digits in range(fewest_digits, max(_MOST_LABEL_DIGITS, fewest_digits) + 1):
        texts = [infinities.get(value, f"{value + 0.0:.{digits}g}") for value in breaks]
        if len(set(texts)) == len(texts):
            break
    else:
        return [f"Range_{number}" for number in range(1, len(breaks))]
    form = "({},{}]" if right else "[{},{})"
    names = [form.format(low, high) for low, high in pairwise(texts)]
    if include_lowest:
        closed = 0 if right else -1
        names[closed] = f"[{names[closed][1:-1]}]"
    return names


def _with_options(values: Any, **options: Any) -> Dummies:
    """Calls may nest, as in relevel(factor(x), "b"). The outer one's options then add to the inner one's."""
    inner = values if isinstance(values, Dummies) else Dummies(values=values, options=DummyOptions())
    if inner.options.is_event:
        raise ValueError("i() cannot stand inside another call")
    given = {name: value for name, value in options.items() if value is not None}
    return Dummies(values=inner.values, options=replace(inner.options, **given))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray)


def _as_list(value: Any) -> list[Any] | None:
    if value is None:
        return None
    return list(value) if _is_list(value) else [value]
