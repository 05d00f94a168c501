"""The row-wise functions that a formula may call, with R's arguments and meaning."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.expressions import dummies, operators
from gqr.expressions.operators import ListedNumbers
from gqr.expressions.variables import Variable
from gqr.formula.allowed_names import FROM_NUMPY

# R's allowance for rounding when it counts the steps of a sequence, so that seq(0, 0.3, 0.1) reaches 0.3.
_STEP_ROUNDING = 1e-10


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return np.log(x)
    # These two are exact at powers of their base, where a ratio of logarithms is not.
    if np.ndim(base) == 0 and base in (2, 10):
        return np.log2(x) if base == 2 else np.log10(x)
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0, *, decimals: Any = None) -> Any:
    """The nearer of the two neighbours with that many digits, and the even one at a tie. `decimals` is numpy's name."""
    scale = 10.0 ** np.floor((digits if decimals is None else decimals) + 0.5)
    size = np.abs(x)
    steps = np.floor(size * scale)
    below = steps / scale
    above = np.ceil(size * scale) / scale
    excess = (above - size) - (size - below)
    goes_up = (excess < 0) | ((excess == 0) & (steps % 2 == 1))
    return np.sign(x) * np.where(goes_up, above, below) + 0.0


def _extreme(keeping_missing: np.ufunc, skipping_missing: np.ufunc) -> Callable[..., Any]:
    def extreme(first: Any, *others: Any, na_rm: bool = False) -> Any:
        if any(operators.is_text(operand) for operand in (first, *others)):
            raise TypeError("it takes numbers")
        return reduce(skipping_missing if na_rm else keeping_missing, others, first)

    return extreme


def _combine(*values: Any) -> Any:
    """R's c()."""
    items: list[Any] = []
    for value in values:
        items.extend(value if isinstance(value, list | tuple | range | ListedNumbers) else [value])
    are_numbers = all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items)
    return np.array(items).view(ListedNumbers) if are_numbers else items


def _sequence(from_: float, to: float, by: float | None = None, *, length_out: int | None = None) -> ListedNumbers:
    if length_out is not None:
        if by is not None:
            raise ValueError("seq() takes by= or length.out=, not both")
        _check_length(length_out)
        return np.linspace(from_, to, int(np.ceil(length_out))).view(ListedNumbers)
    if np.ndim(from_) or np.ndim(to):
        raise ValueError("inside a call, a:b is the sequence between two numbers. For a product, write a * b")
    if by is None:
        by = 1 if to >= from_ else -1
    if by == 0 or (to - from_) / by < 0:
        raise ValueError("the steps of seq() do not lead to its end")
    steps = (to - from_) / by + _STEP_ROUNDING
    _check_length(steps)
    values = from_ + by * np.arange(int(steps) + 1.0)
    return values.clip(min(from_, to), max(from_, to)).view(ListedNumbers)


def _range(*arguments: int) -> range:
    values = range(*arguments)
    _check_length(len(values))
    return values


def _check_length(length: float) -> None:
    if not length <= limits.SEQUENCE_LENGTH:
        raise ValueError(f"a sequence may have at most {limits.SEQUENCE_LENGTH:,} numbers")


def _as_numeric(x: Any) -> Any:
    """Of categories, the codes behind value labels, and otherwise each level's position from 1."""
    if isinstance(x, dummies.Dummies):
        raise TypeError("dummies have no one numeric value")
    if not isinstance(x, Variable) or not x.is_categorical or x.is_labelled:
        values = operators.plain(x)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
            raise TypeError("a date has no one numeric value. Take one such as .dt.year")
        return values.astype(np.float64) if isinstance(values, pd.Series) else np.float64(values)
    if not x.is_text:
        raise TypeError(f"R would number the categories of {x.name} from 1. For their own values, write I({x.name})")
    return pd.Series(x.values + 1.0).where(x.values >= 0)


def _exclusive_or(x: Any, y: Any) -> Any:
    return operators.compare("NotEq", operators.negation(x), operators.negation(y))


FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in FROM_NUMPY},
    "np": np,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
    "I": lambda values, /: values,
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "round": _round,
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "pmin": _extreme(np.minimum, np.fmin),
    "pmax": _extreme(np.maximum, np.fmax),
    "ifelse": operators.if_else,
    "xor": _exclusive_or,
    "is_na": lambda x: pd.isna(x),
    "is_finite": np.isfinite,
    "is_infinite": np.isinf,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "c": _combine,
    "seq": _sequence,
    "_colon": _sequence,
    "range": _range,
    "C": dummies.categories,
    "factor": dummies.factor,
    "relevel": dummies.relevel,
    "i": dummies.events,
}
