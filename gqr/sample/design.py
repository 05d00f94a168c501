"""Code each factor as columns, and multiply factors into the columns of the design."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.errors import DataError, FormulaError
from gqr.expressions.values import Categories, Numbers
from gqr.formula.columns import INTERCEPT, Column, FactorColumn, Role
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.formula.terms import Term, term_name

Values = Mapping[Factor, Numbers | Categories]


@dataclass(frozen=True)
class CodedColumn:
    """One column of one factor. A dummy stays short until it is expanded."""

    column: FactorColumn
    by_group: bool  # it has one value for each group, not for each row
    values: Floats  # the column itself, or its value at each level that `codes` points to
    codes: Ints | None = None
    multiplier: "CodedColumn | None" = None  # of i()'s second variable
    in_data_order: bool = False  # as `Numbers` may be

    def expand(self, part: slice = slice(None)) -> Floats:
        """`part` is of the rows, or of the groups if it is by group."""
        values = self.values[part] if self.codes is None else self.values.take(self.codes[part])
        return values if self.multiplier is None else values * self.multiplier.expand(part)


class _CodedFactor(NamedTuple):
    factor: Factor
    reduced: bool  # its reference level is left out


# A term's columns come from one product of its factors, or from several if it lacks its lower-order terms.
_Product = list[_CodedFactor]


def plan_columns(spec: Spec, values: Values) -> Iterator[tuple[Column, list[CodedColumn]]]:
    """Each column of the design with the columns that it is the product of, in the formula's order."""
    exogenous = spec.micro + spec.group_level
    products = _full_rank_products(exogenous + spec.instruments, values)
    products |= _full_rank_products(exogenous + spec.endogenous, values)
    terms_by_role: dict[Role, tuple[Term, ...]] = {
        "micro": spec.micro,
        "group-level": spec.group_level,
        "endogenous": spec.endogenous,
        "instrument": spec.instruments,
    }
    names = {INTERCEPT}
    for role, terms in terms_by_role.items():
        for term in terms:
            for coded_factors in products[term]:
                choices = [code_factor(factor, values[factor], reduced) for factor, reduced in coded_factors]
                if role == "micro" and len(term) == 1:
                    choices = [_beside_constant(choices[0])]
                _check_column_count(term, len(names) - 1 + prod(map(len, choices)))
                for backwards in product(*reversed(choices)):  # The first factor varies fastest, as in R.
                    multiplicands = list(reversed(backwards))
                    factors = tuple(multiplicand.column for multiplicand in multiplicands)
                    name = ":".join(factor.full_name for factor in factors)
                    if name in names:
                        raise FormulaError(f"Two columns of the design would be named {name!r}. Rename or remove one.")
                    names.add(name)
                    yield Column(name=name, term=term_name(term), role=role, factors=factors), multiplicands


def _beside_constant(columns: list[CodedColumn]) -> list[CodedColumn]:
    """Dummies for every pair in i(a, C(b)) add up to one, so the pair of reference levels is left out."""
    pairs = [(coded.column, coded.column.multiplier) for coded in columns if coded.column.multiplier is not None]
    has_every_pair = any(first.is_reference for first, _ in pairs) and any(second.is_reference for _, second in pairs)
    if not has_every_pair or len(pairs) == 1:
        return columns
    reference_counts = [first.is_reference + second.is_reference for first, second in pairs]
    left_out = columns[reference_counts.index(max(reference_counts))]
    return [coded for coded in columns if coded is not left_out]


def _check_column_count(term: Term, count: int) -> None:
    if count > limits.COLUMNS:
        raise DataError(
            f"{term_name(term)} takes the design to {count:,} columns, and the limit is "
            f"{limits.COLUMNS:,}. Absorb group-level dummies with fe()."
        )


def event_references(values: Values) -> dict[str, list[str]]:
    """The reference levels of each i(), by the name that its columns start with."""
    events = [value for value in values.values() if isinstance(value, Categories) and value.options.is_event]
    # Where one i() of a variable names its reference and another does not, the named one counts.
    events.sort(key=lambda event: event.options.ref is not None)
    return {event.name: event.references() for event in events}


def code_factor(factor: Factor, value: Numbers | Categories, reduced: bool) -> list[CodedColumn]:
    if isinstance(value, Numbers):
        return [
            CodedColumn(
                column=FactorColumn(factor=factor.name, name=name),
                by_group=value.by_group,
                values=values,
                in_data_order=value.in_data_order,
            )
            for name, values in zip(value.names, value.values, strict=True)
        ]
    variable = factor.columns[0] if factor.categorical_columns.intersection(factor.columns[:1]) else value.name
    dummies = _dummies(factor.name, variable, value, reduced)
    if value.multiplier is None or factor.multiplier is None:
        return dummies
    multipliers = _multipliers(factor.multiplier.name, value.multiplier)
    pairs = None if value.level_pairs is None else {(level, other) for level, other in value.level_pairs}
    if pairs is not None:
        _check_column_count((factor,), len(pairs) - len(dummies) - len(multipliers))
    return [
        replace(dummy, column=replace(dummy.column, multiplier=multiplier.column), multiplier=multiplier)
        for multiplier in multipliers
        for dummy in dummies
        if pairs is None or (dummy.column.level, multiplier.column.level) in pairs
    ]


def _dummies(factor_name: str, variable: str, value: Categories, reduced: bool) -> list[CodedColumn]:
    if len(value.levels) == 1 and (reduced or value.multiplier is None):
        # A constant column, for the second stage to drop by name.
        level = value.levels[0]
        column = FactorColumn(factor=factor_name, name=f"{value.name}[{level}]", variable=variable, level=level)
        return [CodedColumn(column=column, by_group=value.by_group, values=np.ones(1), codes=value.codes)]
    coding = value.coding(reduced)
    references = [] if reduced else value.references()
    return [
        CodedColumn(
            column=FactorColumn(
                factor=factor_name,
                name=name,
                variable=variable,
                level=level,
                is_event=value.options.is_event,
                is_reference=level in references,
            ),
            by_group=value.by_group,
            values=values,
            codes=value.codes,
        )
        for name, level, values in zip(coding.names, coding.levels, coding.values, strict=True)
    ]


def _multipliers(name: str, value: Numbers | Categories) -> list[CodedColumn]:
    """The columns of i()'s second variable."""
    if isinstance(value, Numbers):
        column = FactorColumn(factor=name, name=name)
        return [CodedColumn(column=column, by_group=value.by_group, values=value.values[0])]
    if value.options.contrast is not None:
        raise FormulaError(f"Inside i(), C({name}) takes no contrast. For a reference level, give it ref=.")
    if not value.is_explicit:  # As a Yes/No treatment is meant: a dummy for each level beyond the first.
        return _dummies(name, name, value, reduced=True)
    # i(rel, C(cohort)) is meant to have every cohort, and names them as fixest does.
    dummies = _dummies(name, name, value, reduced=value.options.ref is not None)
    return [replace(dummy, column=replace(dummy.column, name=f"{name}::{dummy.column.level}")) for dummy in dummies]


def _full_rank_products(terms: tuple[Term, ...], values: Values) -> dict[Term, list[_Product]]:
    """The products that give each term full rank beside the others."""
    categorical = {
        factor for factor, value in values.items() if isinstance(value, Categories) and not value.options.is_event
    }
    if any(len(term) > 1 and not categorical.isdisjoint(term) for term in terms):
        products = _formulaic_products(terms, categorical)
    else:
        products = {term: [[_CodedFactor(factor, reduced=True) for factor in term]] for term in terms}
    factor_sets = {frozenset(term) for term in terms}

    def with_events_coded(term: Term, coded: _CodedFactor) -> _CodedFactor:
        value = values[coded.factor]
        if not isinstance(value, Categories) or not value.options.is_event:
            return coded
        multiplier = coded.factor.multiplier
        if multiplier is None or value.options.ref is not None:
            return coded._replace(reduced=True)
        # i(f, d) has every level's slope, unless d itself is there to stand for the first.
        return coded._replace(reduced=(frozenset(term) - {coded.factor}) | {multiplier} in factor_sets)

    return {
        term: [[with_events_coded(term, coded) for coded in coded_factors] for coded_factors in products[term]]
        for term in terms
    }


def _formulaic_products(terms: tuple[Term, ...], categorical: set[Factor]) -> dict[Term, list[_Product]]:
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    by_order = sorted(terms, key=len)
    structure = _rank_structure(
        tuple(tuple(factors.index(factor) for factor in term) for term in by_order),
        tuple(factor in categorical for factor in factors),
    )
    return {
        term: [[_CodedFactor(factors[position], reduced) for position, reduced in numbered] for numbered in products]
        for term, products in zip(by_order, structure, strict=True)
    }


@lru_cache(maxsize=256)
def _rank_structure(
    terms: tuple[tuple[int, ...], ...], is_categorical: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    """Ask formulaic, on two rows of made-up data, how it would code these terms of numbered factors."""
    from formulaic import Formula

    two_rows = pd.DataFrame(
        {f"f{k}": pd.Categorical([0, 1]) if categorical else [0.0, 1.0] for k, categorical in enumerate(is_categorical)}
    )
    text = " + ".join(":".join(f"f{k}" for k in term) for term in terms)
    _intercept, *structure = (
        Formula(text, _ordering="none").get_model_matrix(two_rows, output="numpy").model_spec.structure
    )
    return [
        [[(int(coded.factor.expr[1:]), coded.reduced) for coded in scoped.factors] for scoped in term.scoped_terms]
        for term in structure
    ]
