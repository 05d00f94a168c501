"""Write the inside of a call as Python source, with brackets wherever R's precedence needs them.

R binds `%in%`, `%%` and `%/%` tighter than `*`, has `1:5` for a sequence, and lets `!` follow any operator.
"""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Literal, NamedTuple


class Word(NamedTuple):
    """An operand is a name, number or string, already in Python's spelling. A sign is anything else."""

    kind: Literal["operand", "attribute", "sign"]
    text: str


class _Binding(IntEnum):
    """From loosest to tightest, as in R's ?Syntax."""

    OR = auto()
    AND = auto()
    NOT = auto()
    COMPARISON = auto()
    SUM = auto()
    PRODUCT = auto()
    PERCENT = auto()
    SEQUENCE = auto()
    POWER = auto()  # A sign before an operand binds between this and the last.


# Each operator's binding and its spelling in Python.
_BINARY = {
    **dict.fromkeys(("|", "||", "or"), (_Binding.OR, "or")),
    **dict.fromkeys(("&", "&&", "and"), (_Binding.AND, "and")),
    **{sign: (_Binding.COMPARISON, sign) for sign in ("<", "<=", ">", ">=", "==", "!=", "in", "not in", "is")},
    **{sign: (_Binding.SUM, sign) for sign in ("+", "-")},
    **{sign: (_Binding.PRODUCT, sign) for sign in ("*", "/", "//", "%", "@")},
    "%in%": (_Binding.PERCENT, "in"),
    "%%": (_Binding.PERCENT, "%"),
    "%/%": (_Binding.PERCENT, "//"),
    ":": (_Binding.SEQUENCE, ":"),
    "^": (_Binding.POWER, "**"),
    "**": (_Binding.POWER, "**"),
}
# The loosest operator that each one's operand takes in, and its spelling in Python.
_PREFIX = {
    **dict.fromkeys(("!", "not"), (_Binding.COMPARISON, "not ")),
    **{sign: (_Binding.POWER, sign) for sign in ("+", "-", "~")},
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_END = Word("sign", "")


def to_python(words: Sequence[Word]) -> str:
    """Raises SyntaxError if an operand is missing. Other faults are left for Python's parser to find."""
    return _PrecedenceParser(words).until(_END.text)


class _PrecedenceParser:
    def __init__(self, words: Sequence[Word]) -> None:
        self.unread = list(reversed(words))

    def until(self, closer: str) -> str:
        """Expressions, and what stands between them (commas, `ref=`), up to a closing bracket."""
        # In square brackets and braces, and after `lambda`, a colon keeps its meaning in Python.
        has_sequences = closer not in ("]", "}")
        source = []
        while self._next_sign() not in (closer, _END.text):
            sign = self._next_sign()
            if sign is None or sign in _PREFIX or sign in _CLOSERS:
                source.append(self._expression(_Binding.OR, has_sequences))
            else:
                has_sequences = has_sequences and sign != "lambda"
                source.append(self.unread.pop().text)
        return " ".join(source)

    def _next_sign(self) -> str | None:
        word = self.unread[-1] if self.unread else _END
        return word.text if word.kind == "sign" else None

    def _expression(self, loosest: int, has_sequences: bool) -> str:
        """Operands joined by operators that bind at least as tightly as `loosest`."""
        source = self._operand(has_sequences)
        previous = None
        while (sign := self._next_sign()) in _BINARY:
            binding, spelling = _BINARY[str(sign)]
            if binding < loosest or (sign == ":" and not has_sequences):
                break
            self.unread.pop()
            # Only powers group from the right.
            right = self._expression(binding if binding == _Binding.POWER else binding + 1, has_sequences)
            # A run of equal operators stays flat: Python limits the depth of brackets, and reads 0 < x < 1 as a chain.
            if previous is not None and (binding != previous or binding == _Binding.PERCENT):
                source = f"({source})"
            source = f"_colon({source}, {right})" if sign == ":" else f"{source} {spelling} {right}"
            previous = binding
        return source if previous is None else f"({source})"

    def _operand(self, has_sequences: bool) -> str:
        """A name, value or bracket, with any signs before it and any calls, subscripts and attributes after it."""
        sign = self._next_sign()
        if sign in _PREFIX:
            self.unread.pop()
            loosest, spelling = _PREFIX[sign]
            return f"({spelling}{self._expression(loosest, has_sequences)})"
        if sign is not None and sign not in _CLOSERS:
            raise SyntaxError("an operand is missing")
        source = self.unread.pop().text if sign is None else self._bracket()
        while self.unread:
            if self.unread[-1].kind == "attribute":
                source += self.unread.pop().text
            elif self._next_sign() in ("(", "["):
                source += self._bracket()
            else:
                break
        return source

    def _bracket(self) -> str:
        opener = self.unread.pop().text
        inside = self.until(_CLOSERS[opener])
        if not self.unread:
            raise SyntaxError("a bracket is never closed")
        return opener + inside + self.unread.pop().text
