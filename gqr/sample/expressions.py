"""Run a factor's code, with the functions that a formula may call."""

import ast
import copy
import operator
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats
from gqr.errors import FormulaError, GqrError
from gqr.formula.factors import CONTRASTS, FROM_NUMPY, LEARNING, Factor

LearntParameters = dict[Any, Any]
# Partitions run on threads, and two that swapped the warning filters at once could leave them off for good.
_FILTERS = threading.Lock()


@dataclass(frozen=True)
class DummyOptions:
    """The arguments of C() or i()."""

    values: Any
    contrast: Any = None
    levels: Any = None
    ref: Any = None
    event: bool = False
    times: Any = None  # i()'s second variable, which multiplies each dummy


class UnusableRows(Exception):
    """Some rows cannot enter a term; the sample is then built again without them."""

    def __init__(self, rows: Bools, reason: str) -> None:
        self.rows, self.reason = rows, reason


def require_finite(values: Floats, name: str) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        raise UnusableRows(np.atleast_1d(~finite.reshape(-1, values.shape[-1]).all(axis=0)), f"{name} is not finite")


def run(
    factor: Factor,
    inputs: list[pd.Series],
    context: Mapping[str, Any],
    states: list[LearntParameters],
    group_mean: Callable[[Floats], Floats],
) -> Any:
    """The value of a factor's code. Its learning functions use `states` in turn, and add any that lack."""
    calls = iter(range(10**6))

    def learn(function: str, values: Any, *args: Any, **kwargs: Any) -> Any:
        from formulaic.transforms import TRANSFORMS

        values, call = np.asarray(values, dtype=np.float64), next(calls)
        require_finite(values, factor.name)
        if call == len(states):
            states.append({})
        result = TRANSFORMS[function](values, *args, _state=copy.deepcopy(states[call]) or states[call], **kwargs)
        return pd.Series(result) if function in ("center", "scale", "standardize") else result

    def mean(values: Any) -> pd.Series:
        values = np.asarray(values, dtype=np.float64)
        require_finite(values, factor.name)
        return pd.Series(group_mean(values))

    code = _compile(factor.code)
    scope = {**_FUNCTIONS, "mean": mean, **{name: partial(learn, name) for name in LEARNING}}
    if not set(CONTRASTS).isdisjoint(code.co_names):
        from formulaic.transforms import TRANSFORMS

        scope |= {name: TRANSFORMS[name] for name in CONTRASTS}
    scope |= {**context, **{f"_{position}": column for position, column in enumerate(inputs)}}
    try:
        with np.errstate(all="ignore"):  # The rows that numpy would warn of are counted.
            return eval(code, scope)
    except (UnusableRows, GqrError):
        raise
    except Exception as error:
        words = [
            f" Column {name!r} is not numeric: it holds {column.iloc[0]!r}."
            for name, column in zip(factor.columns, inputs, strict=True)
            if column.dtype.kind != "f" and name not in factor.categorical_columns | factor.text_columns
        ]
        raise FormulaError(f"{factor.name} cannot be computed: {str(error).rstrip('.')}.{''.join(words)}") from error


class _Elementwise(ast.NodeTransformer):
    """Makes logic work row by row and give 0 or 1, so that (a > 0) + (b > 0) can be 2."""

    @staticmethod
    def _call(name: str, *args: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), list(args), [])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        sides = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
        return self._call(
            "_all", *(self._call("_compare", ast.Constant(type(op).__name__), a, b) for op, a, b in sides)
        )

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return self._call("_all" if isinstance(node.op, ast.And) else "_any", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return self._call("_not", node.operand) if isinstance(node.op, ast.Not | ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        # Python's whole numbers would spend hours on 9^9^9.
        return self._call("_power", node.left, node.right) if isinstance(node.op, ast.Pow) else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        return self._call("_widen", node)


@lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    tree = ast.fix_missing_locations(_Elementwise().visit(ast.parse(code, mode="eval")))
    try:
        with _FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return compile(tree, "<formula>", "eval")
    except SyntaxError as error:
        raise FormulaError(f"A call in the formula cannot be read: {error.msg}.") from None


def _widen(value: Any) -> Any:
    narrow = type(value) in (pd.Series, np.ndarray) and value.dtype.kind in "biuf" and value.dtype != np.float64
    return value.astype(np.float64) if narrow else value


def _is_text(value: Any) -> bool:
    return isinstance(value.iloc[0] if isinstance(value, pd.Series) else value, str)


def _truth(result: Any, *operands: Any) -> Any:
    """0 or 1, but undefined where an operand is, as log(-1) > 0 is."""
    unknown = reduce(operator.or_, (pd.isna(operand) for operand in operands))
    values = np.where(unknown, np.nan, np.asarray(result, dtype=np.float64))
    return pd.Series(values) if values.ndim else values.item()


def _compare(sign: str, left: Any, right: Any) -> Any:
    if sign in ("In", "NotIn"):
        choices = list(right) if np.iterable(right) and not isinstance(right, str) else [right]
        is_listed = _any(*(_compare("Eq", left, choice) for choice in choices))
        return is_listed if sign == "In" else _not(is_listed)
    is_date = any(getattr(getattr(side, "dtype", None), "kind", "f") == "M" for side in (left, right))
    if _is_text(left) != _is_text(right) and not is_date:
        raise TypeError("it compares text with a number")
    names = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}
    if sign not in names:
        raise TypeError("compare with == or !=, not `is`")
    return _truth(getattr(operator, names[sign])(left, right), left, right)


def _all(*values: Any) -> Any:
    return _truth(reduce(np.logical_and, values), *values)


def _any(*values: Any) -> Any:
    return _truth(reduce(np.logical_or, values), *values)


def _not(value: Any) -> Any:
    return _truth(np.logical_not(value), value)


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None, ref: Any = None) -> DummyOptions:
    return DummyOptions(values, contrasts, levels, ref)


def _events(values: Any, times: Any = None, *, ref: Any = None) -> DummyOptions:
    if ref is None and not isinstance(times, pd.Series | np.ndarray):
        times, ref = None, times
    return DummyOptions(values, ref=ref, event=True, times=times)


def _if_else(condition: Any, yes: Any, no: Any) -> pd.Series:
    return pd.Series(np.where(condition, yes, no)).where(np.asarray(pd.notna(condition)))


_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in FROM_NUMPY},
    "np": np,
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "exp10": lambda values: 10.0**values,
    "ifelse": _if_else,
    "I": lambda values: values,
    "c": lambda *values: list(values),
    "C": _categories,
    "i": _events,
    "_compare": _compare,
    "_all": _all,
    "_any": _any,
    "_not": _not,
    "_widen": _widen,
    "_power": lambda base, exponent: (float(base) if isinstance(base, int) else base) ** exponent,
}
