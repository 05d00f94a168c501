"""Expand one part of a formula into terms, by formulaic's algebra."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from math import comb

from gqr import limits
from gqr.formula.factors import Factor, Names, read_factor
from gqr.formula.tokens import NAME, Token

Term = tuple[Factor, ...]

_POWERS = ("^", "**")
_KEY = rf"\s*(`[^`]+`|{NAME})\s*"


@dataclass(frozen=True)
class FixedEffect:
    """One effect of `fe()`."""

    keys: tuple[str, ...]  # the columns whose combinations are its levels

    @property
    def name(self) -> str:
        return ":".join(self.keys)


@dataclass(frozen=True)
class Part:
    terms: tuple[Term, ...] = ()
    effects: tuple[FixedEffect, ...] = ()


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def read_part(tokens: list[Token], names: Names) -> Part:
    if not tokens:
        return Part()
    _check_order(tokens)
    leaves: dict[Factor | tuple[FixedEffect, ...], Token] = {}
    words = []
    for previous, token in zip([None, *tokens], tokens, strict=False):
        if token.kind in ("name", "call"):
            is_effect = token.kind == "call" and re.match(r"fe\s*\(", token.text)
            leaf = _read_effects(token, names) if is_effect else read_factor(token, names)
            leaves.setdefault(leaf, token)
            words.append(f"f{list(leaves).index(leaf)}")
        else:
            if token.kind == "number":
                _check_number(previous, token)
            words.append(token.text)
    _check_size(words, tokens)
    effects: list[FixedEffect] = []
    terms, found = [], list(leaves)
    for positions in _expand(" ".join(words), tokens[0]):
        members = [found[position] for position in positions]
        factors = [member for member in members if isinstance(member, Factor)]
        absorbed = [member for member in members if not isinstance(member, Factor)]
        if not absorbed:
            terms.append(tuple(factors))
        elif len(members) == 1:
            effects += absorbed[0]
        else:
            raise leaves[absorbed[0]].error(
                "fe() cannot be interacted. Write fe(a:b) for the effects of each pair, "
                "and C(a):x for a slope in each level."
            )
    return Part(tuple(terms), tuple(effects))


def _read_effects(token: Token, names: Names) -> tuple[FixedEffect, ...]:
    inside = token.text[token.text.index("(") + 1 : -1]
    if not re.fullmatch(rf"{_KEY}(?:[:^+,]{_KEY})*", inside):
        raise token.error("fe() takes column names: fe(state), or fe(state:year) for each pair.")
    effects: list[list[str]] = []
    for joint, name in re.findall(rf"([:^+,]?){_KEY}", inside):
        if joint not in (":", "^"):
            effects.append([])
        effects[-1].append(names.column(name, token))
    return tuple(FixedEffect(tuple(dict.fromkeys(effect))) for effect in effects)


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


def _check_size(words: list[str], tokens: list[Token]) -> None:
    """Bound the number of terms before expanding them, and refuse a power that R would ignore."""
    spelling = {":": "@", "%in%": "@", "^": "**"}
    words = [spelling.get(word, word) for word in words]
    for position, word in enumerate(words):
        if word == "**" and tokens[position + 1].kind != "number":
            raise tokens[position].error("A power goes in I(), as in I(x^2).")

    def count(node: ast.expr) -> int:
        total = 0
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            total, node = total + count(node.right), node.left
        if not isinstance(node, ast.BinOp):
            return total + (count(node.operand) if isinstance(node, ast.UnaryOp) else 1)
        left, right = count(node.left), count(node.right)
        if not isinstance(node.op, ast.Pow):
            joint = {ast.Mult: left + right + left * right, ast.Div: left + right}
            return total + joint.get(type(node.op), left * right)
        if left == 1 or not isinstance(node.right, ast.Constant):
            at = " ".join(words)[: node.right.col_offset].count(" ")
            power = "".join(token.text for token in tokens[at - 2 : at + 1])
            example = power if tokens[at - 2].kind != "operator" else "x^2"
            raise tokens[at - 1].error(f"Outside I(), a power means interactions. For a power, write I({example}).")
        degree = int(ast.unparse(node.right))
        # formulaic passes through every ordered choice before it removes repeats.
        return total + max(left**degree // 50, sum(comb(left, k + 1) for k in range(degree)))

    try:
        fits = count(ast.parse(" ".join(words), mode="eval").body) <= limits.TERMS
    except (RecursionError, MemoryError):
        fits = False
    if not fits:
        raise tokens[0].error(f"This part expands to over {limits.TERMS:,} terms, which is the limit.")


def _expand(text: str, token: Token) -> tuple[tuple[int, ...], ...]:
    try:
        return _formulaic_terms(text)
    except Exception as error:
        raise token.error("The operators in this part do not combine into terms.") from error


@lru_cache(maxsize=256)
def _formulaic_terms(text: str) -> tuple[tuple[int, ...], ...]:
    if re.fullmatch(r"f\d+( \+ f\d+)*", text):  # A plain sum needs no algebra, and so no slow import.
        return tuple((int(position),) for position in dict.fromkeys(re.findall(r"\d+", text)))
    from formulaic import Formula

    terms = ([int(factor.expr[1:]) for factor in term.factors if factor.expr != "1"] for term in Formula(text))
    return tuple(tuple(term) for term in terms if term)
