"""Thresholds t, at which the first stage is least squares of 1{y < t}: distribution regression with a linear link.

They take the quantiles' place in the summaries and in a fit's cells, so that every later step serves both.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gqr import limits, options
from gqr.arrays import Floats
from gqr.errors import DataError, OptionError
from gqr.expressions.variables import as_written
from gqr.sample.build import Sample

# below="all" takes at most this many.
MOST_THRESHOLDS = 50
# np.arange(0.1, 1, 0.1) misses its decimals by less than this share of their size.
ARITHMETIC_ERROR = 1e-14
DECIMAL_DIGITS = 9


class Threshold(float):
    """A value of the outcome. Its type alone tells it from a quantile."""

    def __repr__(self) -> str:
        return float.__repr__(self + 0.0).removesuffix(".0")


# Stands for below="all" until the outcome's values are known.
EVERY_THRESHOLD = (Threshold(math.inf),)


def are_thresholds(places: Sequence[object]) -> bool:
    return len(places) > 0 and isinstance(places[0], Threshold)


def axis_name(places: Sequence[object]) -> str:
    """Of the column or the index that holds them in a frame."""
    return "below" if are_thresholds(places) else "quantile"


def place_word(places: Sequence[object]) -> str:
    """What to call one of them in a sentence."""
    return "threshold" if are_thresholds(places) else "quantile"


def read_thresholds(value: Any, name: str = "below") -> tuple[Threshold, ...]:
    """In rising order."""
    if isinstance(value, str) and value == "all":
        return EVERY_THRESHOLD
    items = options.as_list(value.to_numpy() if hasattr(value, "to_numpy") else value)
    if not 0 < len(items) <= limits.QUANTILES:
        raise OptionError(f"{name} needs from 1 to {limits.QUANTILES:,} values.")
    if wrong := [item for item in items if not options.is_number(item)]:
        raise OptionError(f'{name} takes values of the outcome, such as [9, 12], or "all", not {wrong[0]!r}.')
    largest = max(abs(float(item)) for item in items)
    return tuple(sorted({_as_meant(item, largest) for item in items}))


def _as_meant(number: Any, largest: float) -> Threshold:
    """The short decimal that a number stands for, if there is one."""
    if isinstance(number, Threshold):
        return number
    exact = float(as_written(np.array([number]))[0])
    short = round(exact, DECIMAL_DIGITS - math.floor(math.log10(largest or 1.0)))
    is_meant = abs(short - exact) <= ARITHMETIC_ERROR * (abs(short) or min(largest, 1.0))
    return Threshold(short if is_meant else exact)


def in_precision(thresholds: Sequence[Any], precision: Any) -> Floats:
    """As the outcome would store them, so that a single-precision 0.7 is not below 0.7. Whole numbers stay exact."""
    values = np.array(thresholds, np.float64)
    if precision not in (np.float32, np.float16):
        return values
    with np.errstate(over="ignore"):
        return np.where(values == np.round(values), values, values.astype(precision))


class OutcomeValues(NamedTuple):
    """The distinct values of the outcome in some groups."""

    weights: pd.Series  # by value
    precision: Any

    @classmethod
    def of(cls, sample: Sample) -> Self:
        codes, values = pd.factorize(sample.row_values[0])
        return cls(pd.Series(np.bincount(codes, sample.weights), values), sample.outcome_precision)


def every_threshold(parts: Sequence[OutcomeValues]) -> tuple[Threshold, ...]:
    """Each value but the least; or, if those are too many, evenly spaced quantiles of all rows."""
    weights = pd.concat([part.weights for part in parts]).groupby(level=0).sum()
    values = weights.index.to_numpy()
    if len(values) == 1:
        raise DataError(f'The outcome is {values[0]:g} in every row, so below="all" finds no threshold.')
    chosen = values[1:]
    if len(chosen) > MOST_THRESHOLDS:
        shares = np.arange(1, MOST_THRESHOLDS + 1) / (MOST_THRESHOLDS + 1)
        positions = np.searchsorted(weights.cumsum().to_numpy(), shares * weights.sum())
        chosen = values[np.unique(positions.clip(1, len(values) - 1))]
    if parts[0].precision in (np.float32, np.float16):
        chosen = as_written(chosen.astype(parts[0].precision)).to_numpy()
    return tuple(map(Threshold, chosen))
