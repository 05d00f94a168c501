"""Check the values of arguments, and put them in one form."""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from gqr import limits
from gqr.errors import OptionError, listing, nearest

# np.arange(0.05, 1, 0.05) is off in the sixteenth digit, and single precision in the eighth.
_DIGITS, _SINGLE_DIGITS = 12, 6


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def as_list(value: Any) -> list[Any]:
    """A sequence's items, or a single value as the only one."""
    if isinstance(value, np.ndarray):
        return list(value.ravel())
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def read_quantiles(value: Any, name: str = "quantiles") -> tuple[float, ...]:
    if (
        hasattr(value, "__len__")
        and getattr(value, "ndim", None) != 0
        and not isinstance(value, str)
        and len(value) > limits.QUANTILES
    ):
        raise OptionError(f"{name} has {len(value):,} values, and the limit is {limits.QUANTILES:,}.")
    values = as_list(value.to_numpy() if hasattr(value, "to_numpy") else value)
    if not values or len(values) > limits.QUANTILES:
        raise OptionError(f"{name} needs from 1 to {limits.QUANTILES:,} values.")
    if wrong := [item for item in values if not is_number(item)]:
        raise OptionError(f"{name} takes numbers between 0 and 1, not {wrong[0]!r}.")
    clean = sorted({round(float(item), _SINGLE_DIGITS if isinstance(item, np.float32) else _DIGITS) for item in values})
    if clean[0] > 0 and 1 < clean[-1] < 100:
        fractions = listing(f"{item / 100 if item >= 1 else item:g}" for item in clean)
        raise OptionError(f"{name} are fractions, not percentages: write [{fractions}].")
    if clean[0] <= 0 or clean[-1] >= 1:
        raise OptionError(
            f"{name} must lie strictly between 0 and 1, and {clean[0] if clean[0] <= 0 else clean[-1]:g} does not."
        )
    return tuple(clean)


def read_level(value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise OptionError(f"level is a fraction such as 0.95, not {value!r}.")
    return float(value)


def read_count(value: Any, name: str, least: int = 1, most: float = np.inf) -> int:
    if not is_number(value) or value != int(value) or not least <= value <= most:
        bounds = f"of at least {least}" if np.isinf(most) else f"from {least} to {most:,}"
        raise OptionError(f"{name} is a whole number {bounds}, not {value!r}.")
    return int(value)


def read_number(value: Any, name: str, positive: bool = False) -> float:
    if not is_number(value) or (positive and value <= 0):
        raise OptionError(f"{name} is a {'positive ' * positive}number, not {value!r}.")
    return float(value)


def read_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} is True or False, not {value!r}.")
    return bool(value)


def read_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        advice = nearest(value, choices)
        others = f" The choices are {listing(choices, 20)}." if advice.startswith("Did") else ""
        raise OptionError(f"{name} cannot be {value!r}. {advice}{others}")
    return value


def read_column(value: Any, name: str) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str | Integral) or isinstance(value, bool):
        raise OptionError(f"{name} takes the name of a column, not a {type(value).__name__}. Add it to the data first.")
    return str(value)


def read_columns(value: Any, name: str, most: float = np.inf) -> tuple[str, ...]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    columns = tuple(dict.fromkeys(filter(None, (read_column(item, name) for item in values))))
    if len(columns) > most:
        raise OptionError(f"{name} takes at most {most} columns, not {listing(columns)}.")
    if "" in values:
        raise OptionError(f"{name} takes the name of a column, not an empty text.")
    return columns


def read_context(value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise OptionError(f'context is a dict such as {{"cutoff": 65}}, not a {type(value).__name__}.')
    return {name: item for name, item in (value or {}).items() if isinstance(name, str)}


def read_threads(value: Any) -> int:
    if value is not None:
        return read_count(value, "threads", most=1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
