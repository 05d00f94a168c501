"""The functions whose value in one row depends on other rows. All of them pass over values that are not finite."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats
from gqr.errors import DataError
from gqr.expressions.dummies import cut_at, equal_breaks
from gqr.expressions.operators import ListedNumbers, is_text
from gqr.expressions.term_state import LearntParameters, TermState
from gqr.formula import allowed_names
from gqr.formula.factors import Factor

# While it builds a basis, formulaic holds about this many arrays of the basis's size.
_BASIS_COPIES = 4


class Learner:
    """Serves one run of a factor's code. Its calls take the term state's entries in turn, and add any that lack."""

    def __init__(self, factor: Factor, term_state: TermState, group_mean: Callable[[Floats], Floats]) -> None:
        self.factor = factor
        self.term_state = term_state
        self.group_mean = group_mean
        self._states_used = 0
        self._statistics_used = 0

    def functions(self) -> dict[str, Any]:
        transforms = {name: partial(self._transform, name) for name in allowed_names.TRANSFORMS}
        return {**transforms, "mean": self._mean, "cut": self._cut, "_statistic": self._statistic}

    def _next_state(self) -> LearntParameters:
        states = self.term_state.states.setdefault(self.factor.name, [])
        if self._states_used == len(states):
            states.append({})
        self._states_used += 1
        return states[self._states_used - 1]

    def _statistic(self, value: Any) -> Any:
        """A number such as x.mean(), as it was in the sample that the term state comes from."""
        if not isinstance(value, Real):
            return value
        statistics = self.term_state.statistics.setdefault(self.factor.name, [])
        if self._statistics_used == len(statistics):
            statistics.append(float(value))
        self._statistics_used += 1
        return np.float64(statistics[self._statistics_used - 1])

    def _mean(self, x: Any, *others: Any, na_rm: bool = True) -> pd.Series:
        if others:
            raise TypeError("mean() takes one column. For the mean of two, write (a + b) / 2")
        if not na_rm:
            raise ValueError("mean() always leaves out missing values")
        return pd.Series(self.group_mean(_numeric_column(x, "mean")))

    def _cut(self, x: Any, breaks: Any, *args: Any, **kwargs: Any) -> Any:
        if self.factor.learns:
            state = self._next_state()
            if "breaks" not in state:
                state["breaks"] = equal_breaks(x, np.ravel(breaks)[0]) if np.size(breaks) == 1 else np.array(breaks)
            breaks = state["breaks"]
        return cut_at(x, breaks, *args, **kwargs)

    def _transform(self, name: str, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        from formulaic.transforms import TRANSFORMS

        values = _numeric_column(x, name)
        args = tuple(_as_setting(argument, name) for argument in args)
        kwargs = {key: _as_setting(argument, name) for key, argument in kwargs.items()}
        if isinstance(kwargs.get("knots"), Real):  # In R, one number is a vector too.
            kwargs["knots"] = [kwargs["knots"]]
        self._check_size(name, len(values), args, kwargs)
        state = self._next_state()

        def transform(points: Floats) -> Any:
            # formulaic fills an empty state. A full one it gets as a copy, since it may write to that too.
            return TRANSFORMS[name](points, *args, _state=copy.deepcopy(state) or state, **kwargs)

        is_finite = np.isfinite(values)
        is_one_column = name in ("center", "scale", "standardize")
        if is_finite.all():
            return pd.Series(transform(values)) if is_one_column else transform(values)
        rows = np.flatnonzero(is_finite)
        result = transform(values[rows]) if len(rows) else np.zeros(0)
        known = (
            pd.DataFrame(named_columns(result), rows) if len(rows) and not is_one_column else pd.Series(result, rows)
        )
        return known.reindex(range(len(values)))

    def _check_size(self, name: str, n_rows: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Refuse a basis that is too large before any of it is allocated."""
        from formulaic.transforms import TRANSFORMS

        parameters = inspect.signature(TRANSFORMS[name]).parameters.values()
        public = inspect.Signature([parameter for parameter in parameters if parameter.name != "_state"])
        try:
            settings = public.bind(None, *args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"the arguments of {name}() do not fit it: {error}") from None
        degree = settings.get("degree", 0)
        knots = settings.get("knots")
        n_columns = max(settings.get("df") or 0, degree + (0 if knots is None else np.size(knots)))
        if degree > limits.DEGREE:
            raise DataError(f"{self.factor.name} has degree {degree:,.0f}, and the limit is {limits.DEGREE}.")
        if n_columns > limits.BASIS_COLUMNS:
            raise DataError(
                f"{self.factor.name} would make {n_columns:,.0f} columns, and the limit is {limits.BASIS_COLUMNS:,}."
            )
        limits.check_memory(_BASIS_COPIES * n_rows * n_columns, self.factor.name, "Give it fewer columns.")


def named_columns(result: Any) -> dict[Any, Any] | None:
    """The columns of a result that has several, such as a spline's basis."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | pd.DataFrame):
        return {key: column for key, column in result.items() if not str(key).startswith("__")}
    if isinstance(result, np.ndarray) and result.ndim == 2:
        keys = getattr(metadata, "column_names", None) or range(result.shape[1])
        return dict(zip(keys, result.T, strict=True))
    return None


def _numeric_column(x: Any, function: str) -> Floats:
    if np.ndim(x) == 0 or isinstance(x, ListedNumbers | list | tuple) or is_text(x):
        raise TypeError(f"{function}() takes a numeric column")
    return np.asarray(x, dtype=np.float64)


def _as_setting(argument: Any, function: str) -> Any:
    if isinstance(argument, pd.Series) and argument.index.equals(pd.RangeIndex(len(argument))):
        raise TypeError(f"{function}() takes one column, and then only constants")
    return np.asarray(argument).tolist() if isinstance(argument, ListedNumbers) else argument
