"""Turn a name or a call into a factor: Python code over numbered columns."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from gqr.errors import FormulaError, nearest
from gqr.formula import allowed_names, guard
from gqr.formula.analysis import SYMBOL, Analysis, Reach
from gqr.formula.precedence import Word, to_python
from gqr.formula.tokens import NAME, QUOTED, Token, single_spaced

_WORD = re.compile(
    rf"""Q\(\s*(?P<q_name>"[^"]*"|'[^']*')\s*\)|(?P<quoted>{QUOTED})|(?P<attribute>(?<=[)\]`"'])\.{NAME})"""
    r"|(?P<number>0[xob]\w+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?"
    rf"|(?P<sign>not\s+in\b|%in%|%/?%|&&|\|\||\*\*|//|[<>=!]=)|(?P<name>{NAME})|(?P<character>\S)",
    re.DOTALL,
)
_INSTEAD_OF_FUNCTION = {
    **{name: f"Write p{name}(a, b) for each row's, or x.{name}() for the sample's." for name in ("min", "max")},
    **dict.fromkeys(("lag", "lead", "diff", "l", "d", "L", "D"), "Compute lags and differences as columns first."),
    "sd": "Write x.std(), or scale(x).",
    **{name: f"Write x.{name}() for the sample's." for name in ("median", "var", "sum")},
    "quantile": "Write x.quantile([0, 0.5, 1]).",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "ln": "Write log(x).",
    "atan": "Write np.arctan(x).",
    **dict.fromkeys(("as.character", "ordered"), "Write C(x) for dummies."),
    "as.logical": "Write I(x != 0).",
    **dict.fromkeys(("interaction", "paste", "paste0"), "Write C(a):C(b) for dummies, or fe(a:b) to absorb them."),
    "sunab": "Write i(rel, C(cohort), ref=-1), with the event time as a column.",
    "offset": "Subtract it from the outcome, as in I(y - x) ~ z.",
    "cbind": "Write a + b for several regressors, and c(a, b) before the ~ for several outcomes.",
}


@dataclass(frozen=True)
class Factor:
    """A column, or an expression in which `_0`, `_1`, ... stand for `columns`. A term is a product of factors."""

    name: str = field(compare=False)
    code: str
    columns: tuple[str, ...]
    learns: bool = False  # a row's value may depend on rows of other groups
    is_opaque: bool = False  # and in ways that the code does not show, as with a function of the user's
    uses_group: bool = False  # it calls mean()
    has_contrast: bool = False  # it codes its levels otherwise than as dummies
    may_make_categories: bool = False  # even of columns of numbers
    categorical_columns: frozenset[str] = frozenset()  # those that it makes dummies of
    text_columns: frozenset[str] = frozenset()  # those that it compares with text
    compared_columns: frozenset[str] = frozenset()  # those of a comparison such as year >= first
    optional_columns: frozenset[str] = frozenset()  # those whose missing values it handles itself
    context_names: frozenset[str] = frozenset()  # the entries of context= that it uses
    learning_inputs: tuple[str, ...] = ()  # code whose values enter other rows' values, and so must be finite
    demeaned_columns: tuple[frozenset[str], ...] = ()  # of each mean() that is set against its own columns
    multiplier: "Factor | None" = None  # the second variable of i(year, d)

    @property
    def is_column(self) -> bool:
        return self.code == "_0"

    @property
    def is_row_wise(self) -> bool:
        return not self.learns and not self.uses_group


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
        return Factor(name=column, code="_0", columns=(column,))
    text = f"I({token.text[1:-1]})" if token.text.startswith("{") else token.text
    name = re.sub(r"^(?:as\.factor|factor)\s*\(", "C(", single_spaced(text))
    name = name.replace("( ", "(").replace(" )", ")")
    reader = _WordReader(token, names)
    words = list(reader.words(text))
    try:
        return _analyse(name, to_python(words), tuple(reader.symbols), names.context)
    except FormulaError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if "follows keyword" in str(error):
            raise token.error("Put the arguments that have no name first, as in log(x, base=2).") from None
        raise token.error(
            "This call cannot be read. Names with spaces or signs go in `backticks`, and your own Python in context=."
        ) from None


def order_dependence_error(name: str) -> FormulaError:
    return FormulaError(
        f"{name} depends on the order of the rows, which gqr sorts by group and may thin out. "
        "Compute it as a column of the data first."
    )


class _WordReader:
    """Cuts a call into words, and replaces each column by a symbol."""

    def __init__(self, token: Token, names: Names) -> None:
        self.token = token
        self.names = names
        self.symbols: dict[str, str] = {}  # by column

    def words(self, text: str) -> Iterator[Word]:
        follows_operand = False
        for match in _WORD.finditer(text):
            kind = str(match.lastgroup)
            word = self._word(kind, match[kind], follows_operand, rest=text[match.end() :].lstrip())
            follows_operand = word.kind != "sign" or word.text in (")", "]", "}")
            yield word

    def _word(self, kind: str, text: str, follows_operand: bool, rest: str) -> Word:
        if kind == "q_name" or (kind == "quoted" and text.startswith("`")):
            return Word("operand", self._symbol(f"`{text[1:-1]}`"))
        if kind in ("quoted", "number"):
            return Word("operand", text)
        if kind == "attribute":
            return Word("attribute", text)
        if kind != "name":
            return Word("sign", single_spaced(text))
        if rest.startswith("=") and not rest.startswith("=="):  # An argument's name, such as R's na.rm.
            return Word("sign", "from_" if text == "from" else text.replace(".", "_"))
        is_keyword = keyword.iskeyword(text) and text not in ("True", "False", "None")
        is_called = rest.startswith("(")
        # After an operand, `in` is an operator even if a column has that name.
        if is_keyword and (follows_operand or is_called or text not in self.names.columns):
            return Word("sign", text)
        return Word("operand", self._resolve(text, is_called))

    def _symbol(self, name: str) -> str:
        return self.symbols.setdefault(self.names.column(name, self.token), f"_{len(self.symbols)}")

    def _resolve(self, name: str, is_called: bool) -> str:
        """A name's spelling in Python. Its dots may belong to a column's name, or lead to attributes."""
        if is_called and name in allowed_names.R_FUNCTIONS:
            return allowed_names.R_FUNCTIONS[name]
        segments = name.split(".")
        longest = len(segments) - 1 if is_called else len(segments)
        for length in range(longest, 0, -1):
            column = ".".join(segments[:length])
            is_module = segments[0] in ("np", "contr") and length < len(segments)
            if column in self.names.columns and not is_module:
                return ".".join([self._symbol(column), *segments[length:]])
        if segments[0] in self.names.context or segments[0] in allowed_names.OBJECTS or keyword.iskeyword(name):
            return name
        if not is_called:
            if name not in allowed_names.R_CONSTANTS:
                raise self.token.error(self.names.unknown(name))
            return allowed_names.R_CONSTANTS[name]
        if name not in allowed_names.CALLABLE:
            advice = _INSTEAD_OF_FUNCTION.get(name) or nearest(
                name, sorted(allowed_names.CALLABLE | self.names.context)
            )
            raise self.token.error(f"There is no function {name!r}. {advice} Your own functions go in context=.")
        return name


def _analyse(name: str, source: str, columns: tuple[str, ...], context: frozenset[str]) -> Factor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python's hints about odd literals.
        tree = ast.parse(source, mode="eval").body
    code = ast.unparse(tree)
    if code == "_0":
        return Factor(name=columns[0], code=code, columns=columns)

    def named(symbols: Iterable[str]) -> frozenset[str]:
        return frozenset(column for position, column in enumerate(columns) if f"_{position}" in symbols)

    analysis = Analysis(tree, context)
    if analysis.fills_from_neighbours():
        raise order_dependence_error(name)
    guard.check(name, tree, context)
    reaches = analysis.reaches()
    optional_columns = named(analysis.optional_symbols())
    learning_inputs = dict.fromkeys(ast.unparse(expression) for expression in analysis.learning_inputs())
    multiplier = analysis.event_multiplier()
    return Factor(
        name=name,
        code=code,
        columns=columns,
        learns=Reach.SAMPLE in reaches or Reach.UNKNOWN in reaches,
        is_opaque=Reach.UNKNOWN in reaches,
        uses_group=Reach.GROUP in reaches,
        has_contrast=analysis.has_contrast(),
        may_make_categories=analysis.may_make_categories(),
        categorical_columns=named(analysis.categorical_symbols()),
        text_columns=named(analysis.text_symbols()),
        compared_columns=named(analysis.compared_symbols()),
        optional_columns=optional_columns,
        context_names=context & analysis.names,
        learning_inputs=tuple(code for code in learning_inputs if not named(SYMBOL.findall(code)) & optional_columns),
        demeaned_columns=tuple(named(symbols) for symbols in analysis.demeaned_symbols()),
        multiplier=None if multiplier is None else _own_factor(multiplier, columns, context),
    )


def _own_factor(expression: ast.expr, columns: tuple[str, ...], context: frozenset[str]) -> Factor:
    """An argument as the factor that it would be if it stood alone in the formula."""
    source = ast.unparse(expression)
    column_of_symbol = {f"_{position}": column for position, column in enumerate(columns)}
    symbols = [symbol for symbol in dict.fromkeys(SYMBOL.findall(source)) if symbol in column_of_symbol]
    new_symbol = {symbol: f"_{position}" for position, symbol in enumerate(symbols)}
    renumbered = SYMBOL.sub(lambda match: new_symbol.get(match.group(), match.group()), source)
    own_columns = tuple(column_of_symbol[symbol] for symbol in symbols)
    return _analyse("*".join(own_columns), renumbered, own_columns, context)
