"""Run a factor's code, which `formula.guard` has passed.

In the code, `_0` is a column as arithmetic sees it: a Series of 64-bit numbers, or of text. Where its order, value
labels or precision matter, as in a comparison, the code is rewritten to pass the Variable `_variable_0` instead.
"""

import ast
import inspect
import re
import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import FormulaError, GqrError, counted
from gqr.expressions import operators
from gqr.expressions.functions import FUNCTIONS
from gqr.expressions.stateful import Learner
from gqr.expressions.variables import Variable
from gqr.formula import allowed_names
from gqr.formula.analysis import has_text, is_statistic, is_symbol, symbols_in
from gqr.formula.factors import Factor
from gqr.formula.library_names import REFUSED_ARGUMENTS

# Partitions run on threads, and two that swapped the warning filters at once could leave them off for good.
_WARNING_FILTERS = threading.Lock()
# The positions of the arguments that each function takes as a Variable.
_VARIABLE_ARGUMENTS = {
    **dict.fromkeys(("C", "factor", "relevel", "cut", "as_numeric", "as_integer"), (0,)),
    **dict.fromkeys(allowed_names.CONDITIONALS, (1, 2)),
    "i": (0, 1),
}
_R_SPELLINGS = {python: r for r, python in allowed_names.R_FUNCTIONS.items() if python != "factor"}


def run(factor: Factor, variables: Sequence[Variable], context: Mapping[str, Any], learner: Learner) -> Any:
    """The value of a factor's code, given the variables for its columns."""
    code = _compile(factor.code, frozenset(context))
    scope = {**FUNCTIONS, **_OPERATORS, **learner.functions()}
    if not set(allowed_names.CONTRASTS).isdisjoint(code.co_names):
        from formulaic.transforms import TRANSFORMS

        scope |= {name: TRANSFORMS[name] for name in allowed_names.CONTRASTS}
    scope |= context
    has_inner_code = any(isinstance(constant, CodeType) for constant in code.co_consts)
    for position, variable in enumerate(variables):
        scope[f"_variable_{position}"] = variable
        if f"_{position}" in code.co_names or has_inner_code:
            scope[f"_{position}"] = variable.to_series()
    try:
        with np.errstate(all="ignore"):  # The rows that numpy would warn of are counted.
            return eval(code, scope)
    except GqrError:
        raise
    except Exception as error:
        sentences = [f"{factor.name} cannot be computed: {str(error).rstrip('.')}."]
        for variable in variables:
            is_meant_as_text = variable.name in factor.categorical_columns | factor.text_columns
            if operators.is_text(variable) and not is_meant_as_text:
                sentences.append(f"Column {variable.name!r} is not numeric: it holds {variable.level_names[0]!r}.")
        raise FormulaError(" ".join(sentences)) from error


@lru_cache(maxsize=1024)
def _compile(code: str, context: frozenset[str]) -> CodeType:
    try:
        with _WARNING_FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = _Rewriter(context).visit(ast.parse(code, mode="eval"))
            return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except SyntaxError as error:
        raise FormulaError(f"A call in the formula cannot be read: {error.msg}.") from None
    except RecursionError:
        raise FormulaError("A call in the formula has too many operators. Compute it as a column.") from None


def _call_node(name: str, *args: ast.expr, keywords: Sequence[ast.keyword] = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def _variable_node(symbol: str) -> ast.Name:
    return ast.Name(f"_variable{symbol}", ast.Load())


class _Rewriter(ast.NodeTransformer):
    """Turns Python's operators into those of `operators`, and passes each call through `_call`."""

    def __init__(self, context: frozenset[str]) -> None:
        self.context = context

    def _as_variable(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and is_symbol(node):
            return _variable_node(node.id)
        inputs = [_variable_node(symbol) for symbol in sorted(symbols_in([node]))]
        rewritten: ast.expr = self.visit(node)
        if not inputs or isinstance(node, ast.Starred):
            return rewritten
        return _call_node("_in_own_precision", rewritten, *inputs)

    def _as_labels(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and is_symbol(node):
            return _call_node("_as_labels", _variable_node(node.id))
        return self.visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        operands = [self._as_variable(operand) for operand in (node.left, *node.comparators)]
        comparisons = [
            _call_node("_compare", ast.Constant(type(sign).__name__), left, right)
            for sign, left, right in zip(node.ops, operands, operands[1:], strict=False)
        ]
        return comparisons[0] if len(comparisons) == 1 else _call_node("_and", *comparisons)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _call_node("_and" if isinstance(node.op, ast.And) else "_or", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _call_node("_not", node.operand) if isinstance(node.op, ast.Not | ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return _call_node("_power", node.left, node.right) if isinstance(node.op, ast.Pow) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        takes_labels = node.attr in ("str", "map", "apply")
        node.value = self._as_labels(node.value) if takes_labels else self.visit(node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name.partition(".")[0] in self.context - {"np"}:
            arguments = [self._as_labels(argument) for argument in node.args]
            for keyword in node.keywords:
                keyword.value = self._as_labels(keyword.value)
            return _call_node("_call", ast.Constant(name), node.func, *arguments, keywords=node.keywords)
        keywords = [self.visit(keyword) for keyword in node.keywords]
        if comparison := self._comparison_by_method(node, name, keywords):
            return comparison
        is_remembered = is_statistic(node)
        function = self._function(node, name)
        positions = _VARIABLE_ARGUMENTS.get(name, ())
        arguments = [
            self._as_variable(argument) if position in positions else self.visit(argument)
            for position, argument in enumerate(node.args)
        ]
        shown_name = name if name.startswith("np.") else _R_SPELLINGS.get(name, name.rpartition(".")[2])
        call = _call_node("_call", ast.Constant(shown_name), function, *arguments, keywords=keywords)
        return _call_node("_statistic", call) if is_remembered else call

    def _function(self, node: ast.Call, name: str) -> ast.expr:
        if name == "np.where":  # numpy's own takes a missing condition as true.
            return ast.Name("_if_else", ast.Load())
        involves_text = has_text(node.args) or ast.unparse(node).endswith(".astype(str)")
        if isinstance(node.func, ast.Attribute) and involves_text:
            return ast.Attribute(self._as_labels(node.func.value), node.func.attr, ast.Load())
        return self.visit(node.func)

    def _comparison_by_method(self, node: ast.Call, name: str, keywords: list[ast.keyword]) -> ast.expr | None:
        """x.isin(a), x.ge(a) and x.between(a, b) must mean what the operators do."""
        if not isinstance(node.func, ast.Attribute):
            return None
        method = node.func.attr
        operands = node.args if name.startswith("np.") else [node.func.value, *node.args]
        if method == "between":
            function = ast.Name("_between", ast.Load())
            return _call_node(
                "_call", ast.Constant(method), function, *map(self._as_variable, operands), keywords=keywords
            )
        if method in allowed_names.COMPARISON_METHODS and len(operands) == 2 and not keywords:
            sign = ast.Constant(allowed_names.COMPARISON_METHODS[method])
            return _call_node("_compare", sign, *map(self._as_variable, operands))
        return None


def _call(name: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a function under the name that the formula gives it. Whole numbers and booleans come back in 64 bits."""
    _refuse_output_arguments(name, function, args, kwargs)
    try:
        result = function(*args, **kwargs)
    except TypeError as error:  # Python names the function that has the wrong arguments by its private name.
        raise TypeError(re.sub(r"^[\w.<>]+\(\) (?=got|takes|missing)", f"{name}() ", str(error))) from error
    is_narrow = type(result) in (pd.Series, np.ndarray) and result.dtype.kind in "biuf" and result.dtype != np.float64
    return result.astype(np.float64) if is_narrow else result


def _refuse_output_arguments(name: str, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """numpy takes one argument too many as the array to write into, and so would ignore it without a word."""
    owner = getattr(function, "__self__", None)
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    if isinstance(function, np.ufunc):
        if len(args) != function.nin:
            raise TypeError(f"{name}() takes {counted(function.nin, 'argument')}, not {len(args)}")
        given = kwargs.keys() & {"out", "where"}
    elif isinstance(owner, np.ndarray | np.generic | np.ufunc) or package in ("numpy", "pandas"):
        try:
            given = (inspect.signature(function).bind(*args, **kwargs).arguments.keys() | kwargs) & REFUSED_ARGUMENTS
        except (TypeError, ValueError):  # The call itself will say what is wrong.
            return
    else:
        return
    if given:
        raise TypeError(f"{name}() would take one of these arguments as its `{min(given)}`, which a formula cannot use")


_OPERATORS = {
    "_call": _call,
    "_compare": operators.compare,
    "_between": operators.between,
    "_and": operators.conjunction,
    "_or": operators.disjunction,
    "_not": operators.negation,
    "_if_else": operators.if_else,
    "_power": operators.power,
    "_as_labels": operators.as_labels,
    "_in_own_precision": operators.in_own_precision,
}
