"""Random trees are written with only the brackets that R needs, and evaluated one row at a time in plain Python."""

import math
import operator
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from terms import column

# Halves and quarters keep the arithmetic exact, so that no comparison hangs on rounding.
DATA = pd.DataFrame(np.random.default_rng(0).integers(-8, 9, (40, 3)) / [1, 2, 4], columns=["a", "b", "c"])
DATA = DATA.astype({"a": "int8", "b": "Float64"})
ROWS = DATA.astype(float).to_dict("records")
OR, AND, NOT, COMPARISON, SUM, PRODUCT, PERCENT, SIGN, POWER, ATOM = range(10)


class Expression(NamedTuple):
    text: str
    binding: int
    value: Callable

    def within(self, binding):
        return self.text if self.binding >= binding else f"({self.text})"


def strict(function):
    """Undefined if an argument is."""
    return lambda *values: math.nan if any(map(math.isnan, values)) else float(function(*values))


def logic(decisive):
    def value(left, right):
        if any(not math.isnan(side) and bool(side) == decisive for side in (left, right)):
            return float(decisive)
        return strict(lambda *_: not decisive)(left, right)

    return value


BINARY = {
    "|": (OR, logic(True)),
    "&": (AND, logic(False)),
    "<": (COMPARISON, strict(operator.lt)),
    ">=": (COMPARISON, strict(operator.ge)),
    "==": (COMPARISON, strict(operator.eq)),
    "!=": (COMPARISON, strict(operator.ne)),
    "+": (SUM, operator.add),
    "-": (SUM, operator.sub),
    "*": (PRODUCT, operator.mul),
}
# Operators with a constant on their right.
WITH_CONSTANT = {
    "/ 4": (PRODUCT, lambda x: x / 4),
    "%% 3": (PERCENT, strict(lambda x: x - 3 * math.floor(x / 3))),
    "%/% 2": (PERCENT, strict(lambda x: math.floor(x / 2))),
    "%in% c(0, 1, -2)": (PERCENT, strict(lambda x: x in (0, 1, -2))),
    "%in% -1:2": (PERCENT, strict(lambda x: x in (-1, 0, 1, 2))),
    "^2": (POWER, lambda x: x * x),
}
FUNCTIONS = {
    "abs({})": abs,
    "floor({})": strict(math.floor),
    "round({})": strict(round),
    "floor(sqrt({}))": strict(lambda x: math.isqrt(math.floor(x)) if x >= 0 else math.nan),
    "is.na({})": lambda x: float(math.isnan(x)),
    "pmin({}, {})": strict(min),
    "pmax({}, {}, {})": strict(max),
    "ifelse({}, {}, {})": lambda test, yes, no: strict(lambda _: yes if test else no)(test),
}


def applied(text, binding, function, *operands):
    return Expression(text, binding, lambda row: function(*(operand.value(row) for operand in operands)))


def draw(generator, depth):
    if depth == 0:
        leaf = generator.choice(["a", "b", "c", "a", "b", "c", "2", "0.5"])
        return Expression(leaf, ATOM, lambda row: row[leaf] if leaf in row else float(leaf))
    first, second, third = (draw(generator, generator.randrange(depth)) for _ in range(3))
    kind = generator.choice([*BINARY, *WITH_CONSTANT, *FUNCTIONS, "minus", "not"])
    if kind in BINARY:
        binding, function = BINARY[kind]
        left = first.within(binding + 1 if binding == COMPARISON else binding)
        return applied(f"{left} {kind} {second.within(binding + 1)}", binding, function, first, second)
    if kind in WITH_CONSTANT:
        binding, function = WITH_CONSTANT[kind]
        return applied(f"{first.within(ATOM if binding == POWER else binding)} {kind}", binding, function, first)
    if kind == "minus":
        return applied(f"-{first.within(SIGN)}", SIGN, operator.neg, first)
    if kind == "not":
        return applied(f"!{first.within(NOT)}", NOT, strict(operator.not_), first)
    operands = (first, second, third)[: kind.count("{}")]
    return applied(kind.format(*(operand.text for operand in operands)), ATOM, FUNCTIONS[kind], *operands)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_expression_equals_its_tree(seed):
    generator = random.Random(seed)
    for _ in range(100):
        expression = draw(generator, depth=6)
        expected = [expression.value(row) for row in ROWS]
        np.testing.assert_array_equal(column(f"I({expression.text})", DATA), expected, err_msg=expression.text)
