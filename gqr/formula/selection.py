"""Which columns a user means by a name: the one rule behind tests, bands, tables and figures."""

import re
from collections.abc import Sequence

from gqr.formula.columns import Column, FactorColumn


def select(columns: Sequence[Column], name: str, *, with_interactions: bool = False) -> list[Column]:
    """The columns that `name` stands for; none if it matches nothing.

    It may be a column's name, a term as the formula has it, a variable that has dummies, or a pattern with `*`.
    The factors of a product may come in any order.
    `with_interactions` lets a factor such as `C(state)` stand for the products that start with it too, as tables do.
    """
    if exact := [column for column in columns if column.name == name]:
        return exact
    if reordered := [column for column in columns if _joins(name, [factor.name for factor in column.multiplicands])]:
        return reordered
    chosen = {column for column in columns if _is_of_term(column, name)} or _dummies_of(columns, name)
    if with_interactions:
        chosen |= {column for column in columns if _starts_with(column, name)}
    if not chosen and "*" in name:
        chosen = _matching(columns, name)
    return [column for column in columns if column in chosen]


def _is_of_term(column: Column, term: str) -> bool:
    return column.term == term or _joins(term, [factor.factor for factor in column.factors])


def _joins(text: str, names: Sequence[str]) -> bool:
    """Whether `text` is these names in some order, with colons between them."""
    if len(names) <= 1:
        return list(names) == [text]
    return any(
        text.startswith(f"{name}:") and _joins(text[len(name) + 1 :], [*names[:position], *names[position + 1 :]])
        for position, name in enumerate(names)
    )


def _dummies_of(columns: Sequence[Column], variable: str) -> set[Column]:
    """A variable's own dummies. Their products with other variables count only if it has none alone."""
    candidates = [column for column in columns if any(_is_dummy(factor, variable) for factor in column.factors)]
    events = [column for column in candidates if column.event and column.event.variable == variable]
    candidates = events or candidates
    fewest = min((len(column.multiplicands) for column in candidates), default=0)
    return {column for column in candidates if len(column.multiplicands) == fewest}


def _is_dummy(factor: FactorColumn, variable: str) -> bool:
    return factor.level is not None and factor.variable == variable


def _starts_with(column: Column, name: str) -> bool:
    first = column.factors[0]
    is_one_of_several = first.name != first.factor
    return is_one_of_several and not first.is_event and first.factor == name


def _matching(columns: Sequence[Column], pattern: str) -> set[Column]:
    literals = map(re.escape, re.split(r"\*+", pattern))
    expression = re.compile(".*".join(literals), re.DOTALL)
    return {column for column in columns if expression.fullmatch(column.name)}
