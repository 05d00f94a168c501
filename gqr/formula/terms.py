"""Expand one part of a formula into terms, by formulaic's algebra."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from math import comb

from gqr import limits
from gqr.errors import FormulaError
from gqr.formula.factors import Factor, Names, read_factor
from gqr.formula.tokens import NAME, Token

Term = tuple[Factor, ...]

_POWERS = ("^", "**")
# To expand a power, formulaic passes through every ordered choice of terms. So many of them cost as much as a term.
_CHOICES_PER_TERM = 50
_COLUMN = rf"(?:`[^`]+`|{NAME})"
# One effect of fe(), with a group for its keys and one for its slopes.
_EFFECT = rf"\s*({_COLUMN}(?:\s*[:^]\s*{_COLUMN})*)\s*(?:\[\s*({_COLUMN}(?:\s*,\s*{_COLUMN})*)\s*\]\s*)?"
# `inner %in% outer`, in symbols. Each side is a product, and only the inner one may have brackets.
_OPERAND = r"(?:f\d+|\( [^()]* \))"
_NESTING = re.compile(rf"(?<!: )(?P<inner>{_OPERAND}(?: : {_OPERAND})*) %in% (?P<outer>f\d+\b(?: : f\d+\b)*+)(?! :)")


@dataclass(frozen=True)
class FixedEffect:
    """One effect of `fe()`."""

    keys: tuple[str, ...]  # the columns whose combinations are its levels
    slopes: tuple[str, ...] = ()  # group-level columns in which each level has a slope of its own

    @property
    def name(self) -> str:
        keys = ":".join(self.keys)
        return f"{keys}[{', '.join(self.slopes)}]" if self.slopes else keys


@dataclass(frozen=True)
class FormulaPart:
    """What stands between two bars of the formula."""

    terms: tuple[Term, ...] = ()
    effects: tuple[FixedEffect, ...] = ()


# What the operators of a part join: a factor, or the effects of one fe().
_Operand = Factor | tuple[FixedEffect, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def read_part(tokens: list[Token], names: Names) -> FormulaPart:
    if not tokens:
        return FormulaPart()
    _check_order(tokens)
    symbols, token_of_operand = _number_operands(tokens, names)
    _check_term_count(symbols, tokens)
    operands = list(token_of_operand)
    terms: list[Term] = []
    effects: list[FixedEffect] = []
    for positions in _expand(" ".join(symbols), tokens[0]):
        members = [operands[position] for position in positions]
        factors = [member for member in members if isinstance(member, Factor)]
        absorbed = [member for member in members if not isinstance(member, Factor)]
        if not absorbed:
            terms.append(tuple(factors))
        elif len(members) == 1:
            effects += absorbed[0]
        else:
            raise token_of_operand[absorbed[0]].error(
                "fe() cannot be interacted. Write fe(a:b) for the effects of each pair, "
                "fe(a[x]) to absorb a slope in each level, or C(a):x to estimate those slopes."
            )
    return FormulaPart(terms=tuple(terms), effects=tuple(effects))


def _number_operands(tokens: list[Token], names: Names) -> tuple[list[str], dict[_Operand, Token]]:
    """A symbol for each token, with f0, f1, ... for the distinct operands; and where each operand first stands."""
    symbols = []
    token_of_operand: dict[_Operand, Token] = {}
    for previous, token in zip([None, *tokens], tokens, strict=False):
        if token.kind == "number":
            _check_number(previous, token)
        if token.kind in ("number", "operator"):
            symbols.append(token.text)
            continue
        is_effect = token.kind == "call" and re.match(r"fe\s*\(", token.text)
        operand = _read_effects(token, names) if is_effect else read_factor(token, names)
        token_of_operand.setdefault(operand, token)
        symbols.append(f"f{list(token_of_operand).index(operand)}")
    return symbols, token_of_operand


def _read_effects(token: Token, names: Names) -> tuple[FixedEffect, ...]:
    inside = token.text[token.text.index("(") + 1 : -1]
    if not re.fullmatch(rf"{_EFFECT}(?:[+,]{_EFFECT})*", inside):
        raise token.error(
            "fe() takes column names: fe(state), fe(state:year) for each pair, or fe(state[year]) for each state's "
            "own slope too. Compute anything else as a column first."
        )

    def columns_in(text: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names.column(name, token) for name in re.findall(_COLUMN, text)))

    return tuple(
        FixedEffect(keys=columns_in(keys), slopes=columns_in(slopes)) for keys, slopes in re.findall(_EFFECT, inside)
    )


def _check_order(tokens: list[Token]) -> None:
    """Operands and operators must alternate."""
    wants_operand = True
    for previous, token in zip([None, *tokens], tokens, strict=False):
        if token.text in ("~", "|"):
            raise token.error(f"A {token.text} cannot stand here; the form is y ~ micro | group | endog ~ instruments.")
        starts_operand = token.kind != "operator" or token.text == "("
        if starts_operand and not wants_operand:
            raise token.error("A + is missing before this term. A name with spaces goes in `backticks`.")
        is_sign = token.text in "+-" and (previous is None or previous.text in "(+")
        if wants_operand and not starts_operand and not is_sign:
            raise token.error(f"A term is missing before this {token.text}.")
        wants_operand = token.kind == "operator" and token.text != ")"
    if wants_operand:
        raise tokens[-1].error(f"A term is missing after this {tokens[-1].text}.")


def _check_number(previous: Token | None, token: Token) -> None:
    sign = previous.text if previous else "+"
    if sign in _POWERS and re.fullmatch("[1-9]", token.text):
        return
    if token.text == "0" or (token.text == "1" and sign == "-"):
        raise token.error("The constant cannot be removed with `- 1` or `0 +`: it is each group's effect.")
    if token.text != "1" or sign not in "(+":
        raise token.error(
            "A number is not a term. Arithmetic goes in I(), and a name that starts with a digit in `backticks`."
        )


def _check_term_count(symbols: list[str], tokens: list[Token]) -> None:
    """Bound the number of terms before expanding them, and refuse a power that R would ignore."""
    python_spelling = {":": "@", "%in%": "@", "^": "**"}
    symbols = [python_spelling.get(symbol, symbol) for symbol in symbols]
    for position, symbol in enumerate(symbols):
        if symbol == "**" and tokens[position + 1].kind != "number":
            raise tokens[position].error("A power goes in I(), as in I(x^2).")
    source = " ".join(symbols)
    try:
        is_within_limit = _most_terms(ast.parse(source, mode="eval").body, source, tokens) <= limits.TERMS
    except (RecursionError, MemoryError):
        is_within_limit = False
    if not is_within_limit:
        raise tokens[0].error(f"This part expands to over {limits.TERMS:,} terms, which is the limit.")


def _most_terms(node: ast.expr, source: str, tokens: list[Token]) -> int:
    """An upper bound on the terms that a node of `source` expands to."""
    total = 0
    # A long sum is a deep tree, so walk down it without recursion.
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        total += _most_terms(node.right, source, tokens)
        node = node.left
    if isinstance(node, ast.UnaryOp):
        return total + _most_terms(node.operand, source, tokens)
    if not isinstance(node, ast.BinOp):
        return total + 1
    left = _most_terms(node.left, source, tokens)
    right = _most_terms(node.right, source, tokens)
    if isinstance(node.op, ast.Mult):
        return total + left + right + left * right
    if isinstance(node.op, ast.Div):
        return total + left + right
    if not isinstance(node.op, ast.Pow):
        return total + left * right
    if left == 1 or not isinstance(node.right, ast.Constant):
        raise _bare_power_error(tokens, exponent=source[: node.right.col_offset].count(" "))
    degree = int(ast.unparse(node.right))
    interactions = sum(comb(left, order) for order in range(1, degree + 1))
    return total + max(interactions, left**degree // _CHOICES_PER_TERM)


def _bare_power_error(tokens: list[Token], exponent: int) -> FormulaError:
    """The error for `age^2`, given the position of its exponent."""
    base, sign, power = tokens[exponent - 2 : exponent + 1]
    example = "x^2" if base.kind == "operator" else base.text + sign.text + power.text
    return sign.error(f"Outside I(), a power means interactions. For a power, write I({example}).")


def _expand(text: str, token: Token) -> tuple[tuple[int, ...], ...]:
    """Each term of a part written in symbols, as the numbers of its operands."""
    # formulaic would add the outer term on its own, which R does not.
    text = _NESTING.sub(r"\g<outer> : \g<inner>", text)
    if "%in%" in text:
        raise token.error("Write this %in% as a product with `:`. To test for values, write I(x %in% c(1, 2)).")
    try:
        return _formulaic_terms(text)
    except Exception as error:
        raise token.error("The operators in this part do not combine into terms.") from error


@lru_cache(maxsize=256)
def _formulaic_terms(text: str) -> tuple[tuple[int, ...], ...]:
    if re.fullmatch(r"f\d+( \+ f\d+)*", text):  # A plain sum needs no algebra, and so no slow import.
        return tuple((int(position),) for position in dict.fromkeys(re.findall(r"\d+", text)))
    from formulaic import Formula

    terms = []
    for term in Formula(text):
        positions = tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
        if positions:
            terms.append(positions)
    return tuple(terms)
