"""Turn `c(math, read) ~ ...` into one formula for each outcome."""

import re
from typing import NamedTuple

from gqr.formula.factors import Factor, Names
from gqr.formula.spec import LIST_OF_OUTCOMES, read_outcome
from gqr.formula.tokens import QUOTED, Token, tokenise

_PUNCTUATION = re.compile(rf"{QUOTED}|[(\[{{]|[)\]}}]|,", re.DOTALL)


class Outcome(NamedTuple):
    factor: Factor
    formula: str  # with this outcome alone


def lists_outcomes(formula: object) -> bool:
    if not isinstance(formula, str) or not LIST_OF_OUTCOMES.match(formula):
        return False
    return [token.text for token in tokenise(formula)[1:2]] == ["~"]


def split_outcomes(formula: str, names: Names) -> list[Outcome]:
    """For a formula that `lists_outcomes`."""
    call, tilde, *_ = tokenise(formula)
    outcomes: list[Outcome] = []
    for text in _arguments(call):
        if not text:
            raise call.error("An outcome is left empty. List them as in c(math, read).")
        own = f"{text} {formula[tilde.start :]}"
        factor = read_outcome([token for token in tokenise(own) if token.start < len(text)], names)
        if any(factor == earlier.factor for earlier in outcomes):
            raise call.error(f"{factor.name} is listed twice.")
        outcomes.append(Outcome(factor, own))
    return outcomes


def _arguments(call: Token) -> list[str]:
    inside = call.text[call.text.index("(") + 1 : -1]
    arguments, start, depth = [], 0, 0
    for match in _PUNCTUATION.finditer(inside):
        sign = match.group()
        depth += (sign in ("(", "[", "{")) - (sign in (")", "]", "}"))
        if sign == "," and not depth:
            arguments.append(inside[start : match.start()].strip())
            start = match.end()
    return [*arguments, inside[start:].strip()]
