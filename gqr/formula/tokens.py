"""Cut a formula into names, calls, numbers and operators."""

import re
from dataclasses import dataclass
from typing import Literal, cast

from gqr import limits
from gqr.errors import FormulaError

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""

_TOKEN = re.compile(
    rf"(?P<call>{NAME}\s*\(|\{{)|(?P<name>{NAME}|`[^`]+`)|(?P<number>\d[\w.]*)|(?P<operator>\*\*|%in%|[-~|+*:/^()])"
)
_NESTING = re.compile(rf"{QUOTED}|[(\[{{]|[)\]}}]|[`\"']", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

TokenKind = Literal["name", "call", "number", "operator"]


@dataclass(frozen=True)
class Token:
    kind: TokenKind
    text: str
    formula: str
    start: int

    def error(self, message: str) -> FormulaError:
        return error_at(self.formula, self.start, len(self.text), message)


def error_at(formula: str, start: int, length: int, message: str) -> FormulaError:
    """An error that shows the formula around a position, and points at it."""
    first = max(start - 50, 0)
    shown = re.sub(r"\s", " ", formula[first : first + 90])
    pointer = " " * (start - first) + "^" * min(max(length, 1), 40)
    return FormulaError(f"{message}\n    {shown}\n    {pointer}")


def single_spaced(text: str) -> str:
    """`text` with one space for each run of white space, but for those in quotes, which belong to a name or value."""
    return re.sub(rf"({QUOTED})|\s+", lambda match: match.group(1) or " ", text).strip()


def tokenise(formula: str) -> list[Token]:
    if len(formula) > limits.FORMULA_LENGTH:
        raise FormulaError(f"The formula has {len(formula):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
    ends = _pair_brackets(formula)
    tokens = []
    position = 0
    while position < len(formula):
        if formula[position].isspace():
            position += 1
            continue
        match = _TOKEN.match(formula, position)
        if match is None:
            raise error_at(formula, position, 1, _stray_character_message(formula[position]))
        end = ends[match.end() - 1] if match.lastgroup == "call" else match.end()
        kind = cast(TokenKind, match.lastgroup)
        tokens.append(Token(kind=kind, text=formula[position:end], formula=formula, start=position))
        position = end
    return tokens


def _pair_brackets(formula: str) -> dict[int, int]:
    """The end of the span that each opening bracket starts."""
    ends = {}
    open_brackets = []
    for match in _NESTING.finditer(formula):
        text = match.group()
        position = match.start()
        if text in _CLOSERS:
            open_brackets.append(position)
            if len(open_brackets) > limits.FORMULA_NESTING:
                raise error_at(formula, position, 1, f"Brackets nest over {limits.FORMULA_NESTING} deep.")
        elif text in _CLOSERS.values():
            if not open_brackets or _CLOSERS[formula[open_brackets[-1]]] != text:
                raise error_at(formula, position, 1, f"This {text} closes nothing.")
            ends[open_brackets.pop()] = position + 1
        elif len(text) == 1:
            raise error_at(formula, position, 1, f"This {text} is never closed.")
    if open_brackets:
        raise error_at(formula, open_brackets[-1], 1, f"This {formula[open_brackets[-1]]} is never closed.")
    return ends


def _stray_character_message(character: str) -> str:
    advice = {
        ".": "List the columns: `.` for all the others is not supported.",
        ",": "Join terms with +.",
        "#": "Write interactions as a:b or a*b.",
        "[": "Instruments go in a part of their own: y ~ micro | group | endog ~ instruments.",
        "=": "Use ~ between the sides, and wrap a comparison in I(), as in I(x == 1).",
    }
    usual = "Put a name with odd characters in `backticks`, and arithmetic or comparisons in I()."
    return f"A formula cannot have {character!r} here. {advice.get(character, usual)}"


def split(tokens: list[Token], operator: str) -> list[list[Token]]:
    """The runs of tokens between the uses of an operator outside parentheses."""
    runs: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        if token.text == "(":
            depth += 1
        elif token.text == ")":
            depth -= 1
        if depth == 0 and token.text == operator:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def as_typed(column: str) -> str:
    """A column's name as a formula has to spell it."""
    return column if re.fullmatch(NAME, column) else f"`{column}`"
