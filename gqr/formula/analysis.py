"""What a factor's code shows before it runs: which rows its values depend on, and how it uses each column.

In the code, the symbols `_0`, `_1`, ... stand for the columns.
"""

import ast
import re
from collections.abc import Container, Iterable, Iterator
from enum import Enum, auto

import numpy as np

from gqr.formula import allowed_names

SYMBOL = re.compile(r"\b_\d+\b")


class Reach(Enum):
    """The rows from which an operation computes a row's value."""

    ROW = auto()
    GROUP = auto()  # mean(x)
    SAMPLE = auto()  # through parameters that can be kept: center(x), x.std()
    UNKNOWN = auto()  # a function of the user's, or any other method


def is_symbol(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and SYMBOL.fullmatch(node.id) is not None


def has_text(nodes: Iterable[ast.AST]) -> bool:
    return any(isinstance(inner, ast.Constant) and isinstance(inner.value, str) for inner in _within(nodes))


def symbols_in(nodes: Iterable[ast.AST]) -> set[str]:
    return _bare_symbols(_within(nodes))


def is_statistic(call: ast.Call) -> bool:
    return isinstance(call.func, ast.Attribute) and call.func.attr in allowed_names.STATISTICS


class Analysis:
    """Questions about one factor's code. Each answer about columns is a set of symbols."""

    def __init__(self, tree: ast.expr, context: frozenset[str]) -> None:
        self.tree = tree
        self.context = context
        self.nodes = list(ast.walk(tree))
        self.names = {node.id for node in self.nodes if isinstance(node, ast.Name)}
        self.calls = [node for node in self.nodes if isinstance(node, ast.Call)]

    def reaches(self) -> set[Reach]:
        return {self._reach(node) for node in self.nodes}

    def fills_from_neighbours(self) -> bool:
        methods = [(call.func.attr, call.keywords) for call in self.calls if isinstance(call.func, ast.Attribute)]
        return any(
            method in allowed_names.FILLS_FROM_NEIGHBOURS
            or (method == "fillna" and any(keyword.arg in ("method", "limit") for keyword in keywords))
            for method, keywords in methods
        )

    def has_contrast(self) -> bool:
        given = [argument for call in self._calls_of({"C"}) for argument in call.args[1:]]
        given += [node.value for node in self.nodes if isinstance(node, ast.keyword) and node.arg == "contrasts"]
        given += [node for node in self.nodes if isinstance(node, ast.Name) and node.id in allowed_names.CONTRASTS]
        return any(not ast.unparse(contrast).startswith("Treatment") for contrast in given)

    def may_make_categories(self) -> bool:
        """Whether it asks for dummies, or has text or code of the user's, which may give text."""
        makers = {*allowed_names.DUMMY_MAKERS, "cut", "str", *self.context}
        return has_text([self.tree]) or not self.names.isdisjoint(makers)

    def categorical_symbols(self) -> set[str]:
        first_arguments = [call.args[0] for call in self._calls_of(allowed_names.DUMMY_MAKERS) if call.args]
        return _bare_symbols(first_arguments)

    def text_symbols(self) -> set[str]:
        """The columns that it compares with text or treats as text."""
        operands: list[ast.expr] = []
        for node in self.nodes:
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and has_text(node.args):
                operands.append(node.func.value)
            elif isinstance(node, ast.Compare) and has_text([node.left, *node.comparators]):
                operands += [node.left, *node.comparators]
            elif isinstance(node, ast.Attribute) and node.attr == "str":
                operands.append(node.value)
        return _bare_symbols(operands)

    def compared_symbols(self) -> set[str]:
        """The columns that it compares by size."""
        comparisons = [node for node in self.nodes if isinstance(node, ast.Compare)]
        return symbols_in(node for node in comparisons if isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE))

    def optional_symbols(self) -> set[str]:
        """The columns whose missing values it handles: it tests for them, or needs them in one branch only."""
        tested = symbols_in(operand for node in self.nodes for operand in self._tested_for_missing(node))
        return tested | (symbols_in([self.tree]) - self._always_needed(self.tree, in_branch=False))

    def learning_inputs(self) -> list[ast.expr]:
        """The row-wise expressions that enter other rows' values, so that one infinite value would spoil them all."""
        inputs: list[ast.expr] = []
        for node in self.nodes:
            reach = self._reach(node)
            if reach is Reach.UNKNOWN:
                inputs += [ast.Name(symbol) for symbol in sorted(symbols_in([node]))]
            elif reach is not Reach.ROW and isinstance(node, ast.Call) and self._name(node) != "cut":
                inputs += [operand for operand in _main_operand(node) if self._is_row_wise(operand)]
        return [expression for expression in inputs if symbols_in([expression])]

    def demeaned_symbols(self) -> list[set[str]]:
        """For each mean() that is set against its own columns, as in x - mean(x), those columns."""
        means = self._calls_of({"mean"})
        inside = set(_within(means))
        outside = _bare_symbols(node for node in self.nodes if node not in inside)
        return [symbols_in([call]) for call in means if symbols_in([call]) & outside]

    def event_multiplier(self) -> ast.expr | None:
        """The second variable of `i(year, d)`."""
        if not isinstance(self.tree, ast.Call) or self._name(self.tree) != "i":
            return None
        given = [*self.tree.args[1:2], *(keyword.value for keyword in self.tree.keywords if keyword.arg == "times")]
        return next((argument for argument in given if symbols_in([argument])), None)

    def _name(self, call: ast.Call) -> str | None:
        """The function that is called, unless the context supplies it."""
        name = ast.unparse(call.func)
        return None if name in self.context else name

    def _calls_of(self, names: Container[str | None]) -> list[ast.Call]:
        return [call for call in self.calls if self._name(call) in names]

    def _is_row_wise(self, expression: ast.expr) -> bool:
        return all(self._reach(node) is Reach.ROW for node in ast.walk(expression))

    def _reach(self, node: ast.AST) -> Reach:
        if isinstance(node, ast.Call):
            return self._reach_of_call(node)
        if isinstance(node, ast.Attribute):
            is_known = node.attr not in ("size", "shape", "index")
        elif isinstance(node, ast.Subscript):
            is_known = ast.unparse(node.value).endswith(".str") or not symbols_in([node])
        elif isinstance(node, ast.Compare):  # `a in b` looks through all rows of b.
            pairs = zip(node.ops, node.comparators, strict=True)
            is_known = not any(isinstance(sign, ast.In | ast.NotIn) and symbols_in([right]) for sign, right in pairs)
        else:
            is_known = not isinstance(node, ast.MatMult)
        return Reach.ROW if is_known else Reach.UNKNOWN

    def _reach_of_call(self, call: ast.Call) -> Reach:
        name = self._name(call)
        if name is None:
            return Reach.UNKNOWN
        if name == "mean":
            return Reach.GROUP
        if name == "cut":
            return Reach.ROW if _lists_its_breaks(call) else Reach.SAMPLE
        if name in allowed_names.TRANSFORMS or is_statistic(call):
            return Reach.SAMPLE
        owner, _, method = name.rpartition(".")
        if owner == "np":
            is_row_wise = name in allowed_names.ROW_WISE or isinstance(getattr(np, method, None), np.ufunc)
        elif owner == "contr" or owner.endswith((".str", ".dt")):
            is_row_wise = True
        elif owner:
            uses_all_rows = method == "isin" and symbols_in(call.args)
            is_row_wise = method in allowed_names.ROW_WISE_METHODS and not uses_all_rows
        else:
            is_row_wise = name in allowed_names.ROW_WISE
        return Reach.ROW if is_row_wise else Reach.UNKNOWN

    def _tested_for_missing(self, node: ast.AST) -> list[ast.expr]:
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            lists_missing = any(isinstance(inner, ast.Name) and inner.id == "NA" for inner in _within(node.comparators))
            return [node.left] if lists_missing else []
        if not isinstance(node, ast.Call):
            return []
        if isinstance(node.func, ast.Attribute) and node.func.attr in allowed_names.MISSING_TEST_METHODS:
            return [node.func.value, *node.args]
        skips_missing = self._name(node) in ("pmin", "pmax") and any(
            keyword.arg == "na_rm" for keyword in node.keywords
        )
        return node.args if skips_missing or self._name(node) in allowed_names.MISSING_TESTS else []

    def _always_needed(self, node: ast.AST, in_branch: bool) -> set[str]:
        if is_symbol(node):
            return set() if in_branch else symbols_in([node])
        is_method = isinstance(node, ast.Attribute)
        if is_method or self._reach(node) is not Reach.ROW:  # These may turn a missing value into a number.
            return symbols_in([node])
        branches: list[ast.expr] = []
        if isinstance(node, ast.Call) and self._name(node) in allowed_names.CONDITIONALS:
            branches = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg in ("yes", "no"))]
        needed: set[str] = set()
        for child in ast.iter_child_nodes(node):
            operand = child.value if isinstance(child, ast.keyword) else child
            needed |= self._always_needed(operand, in_branch or operand in branches)
        return needed


def _within(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    for node in nodes:
        yield from ast.walk(node)


def _bare_symbols(nodes: Iterable[ast.AST]) -> set[str]:
    return {node.id for node in nodes if isinstance(node, ast.Name) and is_symbol(node)}


def _main_operand(call: ast.Call) -> list[ast.expr]:
    """The x of center(x) and of x.mean(), if there is one."""
    if isinstance(call.func, ast.Attribute) and symbols_in([call.func.value]):
        return [call.func.value]
    return call.args[:1]


def _lists_its_breaks(cut: ast.Call) -> bool:
    """Whether cut() has its breaks written out. A number of intervals takes them from the sample's range."""
    given = [*cut.args[1:2], *(keyword.value for keyword in cut.keywords if keyword.arg == "breaks")]
    for breaks in given:
        if isinstance(breaks, ast.List | ast.Tuple):
            return len(breaks.elts) > 1
        if isinstance(breaks, ast.Call) and ast.unparse(breaks.func) in ("c", "seq", "range", "_colon"):
            return len(breaks.args) + len(breaks.keywords) > 1
    return False
