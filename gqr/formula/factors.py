"""Turn a name or a call into a factor: Python code over numbered columns."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from gqr.errors import nearest
from gqr.formula.tokens import NAME, QUOTED, Token, single_spaced

FROM_NUMPY = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor", "ceil", "round", "sin", "cos")
CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
# These give a row's value from that row alone; so do numpy's ufuncs.
ROW_WISE = frozenset(
    {*FROM_NUMPY, *CONTRASTS, "I", "C", "i", "c", "exp10", "ceiling", "asinh", "pmin", "pmax", "ifelse"}
    | {"int", "float", "str", "range", "True", "False", "None"}
    | {f"np.{name}" for name in ("where", "clip", "round", "isin", "select", "digitize", "pi", "e", "inf", "nan")}
)
LEARNING = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
FUNCTIONS = ROW_WISE | LEARNING | {"mean", "np"}
_ROW_WISE_METHODS = frozenset({"isin", "between", "clip", "abs", "round", "astype", "dt", "str"})

_WORD = re.compile(
    rf"""Q\(\s*(?P<q>"[^"]*"|'[^']*')\s*\)|(?P<quoted>{QUOTED})|(?P<attribute>(?<=[)\]`])\.{NAME})"""
    rf"|(?P<number>\d[\w.]*)|(?P<name>{NAME})|(?P<sign>%in%|%%|%/%|&&?|\|\|?|!=|[!^])|\s+",
    re.DOTALL,
)
# `and` and `or` bind as R's & and | do, so x > 1 & y < 2 needs no parentheses.
_R_SIGNS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "!=": "!="}
_R_SIGNS |= {"%in%": " in ", "%%": "%", "%/%": "//"}
_R_NAMES = {"TRUE": "True", "FALSE": "False", "as.factor": "C", "factor": "C"}


@dataclass(frozen=True)
class Factor:
    """A column, or an expression in which `_0`, `_1`, ... stand for `columns`."""

    name: str = field(compare=False)
    code: str
    columns: tuple[str, ...]
    learns: bool = False  # a row's value may depend on rows of other groups
    uses_group: bool = False  # it calls mean()
    categorical_columns: frozenset[str] = frozenset()  # columns that it uses as categories
    text_columns: frozenset[str] = frozenset()  # columns that it compares with text

    @property
    def is_column(self) -> bool:
        return self.code == "_0"


class Names:
    """What a formula may refer to: the data's columns and the context's entries."""

    def __init__(self, columns: Iterable[str], context: Iterable[str] = ()) -> None:
        self.columns = {unicodedata.normalize("NFC", name): name for name in columns}
        self.context = frozenset(context)

    def column(self, name: str, token: Token) -> str:
        name = name[1:-1] if name.startswith("`") else name
        if name not in self.columns:
            raise token.error(self.unknown(name))
        return self.columns[name]

    def unknown(self, name: str) -> str:
        if name[:2] in ("i.", "c.") and name[2:] in self.columns:
            return f"The data have no column {name!r}. Write C({name[2:]}) for dummies, or just {name[2:]}."
        return (
            f"The data have no column {name!r}. {nearest(name, self.columns.values())} "
            "A constant or function of your own goes in context=."
        )


def read_factor(token: Token, names: Names) -> Factor:
    if token.kind == "name" and (token.text in names.columns or token.text not in names.context):
        column = names.column(token.text, token)
        return Factor(column, "_0", (column,))
    text = f"I({token.text[1:-1]})" if token.text.startswith("{") else token.text
    text = re.sub(r"^(?:as\.factor|factor)\s*\(", "C(", text)
    code, columns = _translate(text, token, names)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(code.strip(), mode="eval")
        code = ast.unparse(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise token.error("This call cannot be read. Names with spaces or signs go in `backticks`.") from None
    name = single_spaced(text)
    if code == "_0":
        return Factor(columns[0], code, columns)
    return _describe(name.replace("( ", "(").replace(" )", ")"), code, columns, tree, names)


def _translate(text: str, token: Token, names: Names) -> tuple[str, tuple[str, ...]]:
    """Python source for a call, with R's habits respelt and each column replaced by its number."""
    columns: dict[str, str] = {}

    def number(name: str) -> str:
        return columns.setdefault(names.column(name, token), f"_{len(columns)}")

    def respell(match: re.Match[str]) -> str:
        word, kind = match.group(), match.lastgroup
        if kind == "q":
            return number(f"`{match.group('q')[1:-1]}`")
        if kind == "quoted":
            return number(word) if word.startswith("`") else word
        if kind != "name":
            return _R_SIGNS[word] if kind == "sign" else word if kind else " "
        before, after = text[: match.start()].rstrip(), text[match.end() :].lstrip()
        if after.startswith("=") and not after.startswith("=="):
            return word
        if keyword.iskeyword(word) and re.search(r"""[\w)\]`"']$""", before):
            return word  # An operator such as `in`, even if a column has that name.
        called, parts = after.startswith("("), word.split(".")
        for length in range(len(parts) - called, 0, -1):
            if ".".join(parts[:length]) in names.columns and parts[0] not in ("np", "contr")[: len(parts) - length]:
                return ".".join([number(".".join(parts[:length])), *parts[length:]])
        if parts[0] in names.context or keyword.iskeyword(word):
            return word
        if word in _R_NAMES or (parts[0] in FUNCTIONS and (called or parts[0] not in _ONLY_CALLED)):
            return _R_NAMES.get(word, word)
        if called:
            known = (name for name in FUNCTIONS | names.context if "." not in name)
            advice = nearest(word, sorted(known))
            raise token.error(f"There is no function {word!r}. {advice} Your own functions go in context=.")
        raise token.error(names.unknown(word))

    return _WORD.sub(respell, text), tuple(columns)


_ONLY_CALLED = FUNCTIONS - {"np", *CONTRASTS, "int", "float", "str"}


def _describe(name: str, code: str, columns: tuple[str, ...], tree: ast.AST, names: Names) -> Factor:
    column_of_symbol = {f"_{position}": column for position, column in enumerate(columns)}
    learns, uses_group, categorical_columns, text_columns = False, False, set(), set()

    def among(nodes: Iterable[ast.AST]) -> set[str]:
        return {
            column_of_symbol[node.id] for node in nodes if isinstance(node, ast.Name) and node.id in column_of_symbol
        }

    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            uses_group |= function == "mean"
            learns |= function in names.context or not (function == "mean" or _is_row_wise(function))
            if function in ("C", "i"):
                categorical_columns |= among(node.args[:1])
            if isinstance(node.func, ast.Attribute) and _has_text(node.args):
                text_columns |= among([node.func.value])
        elif isinstance(node, ast.Compare) and _has_text([node.left, *node.comparators]):
            text_columns |= among([node.left, *node.comparators])
        elif isinstance(node, ast.Attribute):
            text_columns |= among([node.value]) if node.attr == "str" else set()
            learns |= node.attr in ("size", "shape", "index")
        elif isinstance(node, ast.Subscript):
            learns |= not ast.unparse(node.value).endswith(".str")
    return Factor(name, code, columns, learns, uses_group, frozenset(categorical_columns), frozenset(text_columns))


def _is_row_wise(function: str) -> bool:
    owner, _, method = function.rpartition(".")
    if owner == "np":
        return function in ROW_WISE or isinstance(getattr(np, method, None), np.ufunc)
    if owner:
        return owner == "contr" or owner.endswith((".str", ".dt")) or method in _ROW_WISE_METHODS
    return function in ROW_WISE


def _has_text(nodes: Iterable[ast.AST]) -> bool:
    return any(
        isinstance(inner, ast.Constant) and isinstance(inner.value, str) for node in nodes for inner in ast.walk(node)
    )
