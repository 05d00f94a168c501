"""Refuse any code in a formula that could do more than compute values, since a formula may come from a saved file.

Every node of the syntax tree must be allowed here. A function or method is reached only by a listed name that is
written out: nothing that a formula computes is ever called, or taken as the name of a method.
"""

import ast
from collections.abc import Container

from gqr.errors import FormulaError, nearest
from gqr.formula import allowed_names, library_names
from gqr.formula.analysis import SYMBOL, is_symbol

# They only hold or combine the values of their parts.
_PLAIN_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Starred, ast.Subscript, ast.Slice),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)
_OWN_NAMES = frozenset(
    {*allowed_names.ROW_WISE, *allowed_names.TRANSFORMS, *allowed_names.R_CONSTANTS.values(), "mean", "cut"} - {"contr"}
)
_REMEDY = "Compute it as a column of the data, or pass a function of your own in context=."


def check(name: str, tree: ast.expr, context: frozenset[str]) -> None:
    """`name` is the factor as the user wrote it."""
    _Guard(name, context).value(tree)


class _Guard:
    def __init__(self, name: str, context: frozenset[str]) -> None:
        self.name = name
        self.context = context

    def value(self, node: ast.AST) -> None:
        if isinstance(node, ast.Call):
            self._call(node)
        elif isinstance(node, ast.Name):
            if not (is_symbol(node) or node.id in _OWN_NAMES or node.id in self.context - {"np"}):
                raise self._refusal(f"{node.id} by itself")
        elif isinstance(node, ast.Attribute):
            self._attribute(node, library_names.ATTRIBUTES)
        elif isinstance(node, _PLAIN_SYNTAX):
            for child in ast.iter_child_nodes(node):
                self.value(child)
        else:
            raise self._refusal("lambda here" if isinstance(node, ast.Lambda) else "this kind of Python")

    def _attribute(self, node: ast.Attribute, of_values: Container[str]) -> None:
        if self._is_in_library(node):
            return
        if _root(node) in ("np", "contr"):
            written = ast.unparse(node)
            raise self._refusal(written, nearest(written, sorted(library_names.DOTTED)))
        self.value(node.value)
        if node.attr not in of_values:
            raise self._refusal(f".{node.attr}")

    def _is_in_library(self, node: ast.Attribute) -> bool:
        """A module in context= gives only what numpy or pandas would: the whole of one can read and write files."""
        if isinstance(node.value, ast.Name) and node.value.id in self.context - {"np"}:
            return node.attr in library_names.OF_MODULES
        return _root(node) is not None and ast.unparse(node) in library_names.DOTTED

    def _call(self, call: ast.Call) -> None:
        function = call.func
        if isinstance(function, ast.Attribute):
            self._attribute(function, library_names.METHODS)
        elif isinstance(function, ast.Name) and not is_symbol(function):
            self.value(function)
        else:
            raise self._refusal("a value as a function")
        is_users = isinstance(function, ast.Name) and function.id in self.context
        for keyword in call.keywords:
            if keyword.arg is None:
                raise self._refusal("** before an argument")
            if not is_users and (keyword.arg in library_names.REFUSED_ARGUMENTS or keyword.arg.startswith("_")):
                raise self._refusal(f"the argument `{keyword.arg}`")
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        method = function.attr if isinstance(function, ast.Attribute) else None
        if method in library_names.TAKE_METHOD_NAMES:
            self._require_one_function(method, arguments)
        takes_function = method == "map" or method in library_names.TAKE_METHOD_NAMES
        for argument in arguments:
            self.value(_lambda_body(argument) if takes_function else argument)

    def _require_one_function(self, method: str | None, arguments: list[ast.expr]) -> None:
        """pandas calls the method that a text names, even in a list, and hands it any further arguments."""
        match arguments:
            case [ast.Constant(value=text)] if text in library_names.METHODS_BY_NAME:
                return
            case [ast.Lambda()]:
                return
            case [ast.Name() as function] if not is_symbol(function):
                return
            case [ast.Attribute() as function] if self._is_in_library(function):
                return
        raise self._refusal(f".{method}() with anything but one function, or the name of a statistic such as 'mean'")

    def _refusal(self, what: str, advice: str = "") -> FormulaError:
        sentences = [f"A formula cannot use {what}, as {self.name} does.", advice, _REMEDY]
        return FormulaError(" ".join(filter(None, sentences)))


def _root(node: ast.expr) -> str | None:
    """The first of a chain of names, such as np.maximum.reduce."""
    while isinstance(node, ast.Attribute):
        node = node.value
    return node.id if isinstance(node, ast.Name) else None


def _lambda_body(node: ast.expr) -> ast.expr:
    """The body of a lambda whose one parameter is named like a column, and so hides no function. Else the node."""
    return node.body if isinstance(node, ast.Lambda) and SYMBOL.fullmatch(ast.unparse(node.args)) else node
