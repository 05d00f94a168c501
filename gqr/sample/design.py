"""Evaluate each factor once, and multiply factors into the columns of the design."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats
from gqr.errors import DataError, FormulaError
from gqr.formula.columns import INTERCEPT, Column, FactorColumn, Role
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.formula.terms import Term, term_name
from gqr.sample.expressions import require_finite, run
from gqr.sample.grouping import Layout
from gqr.sample.values import Categories, Numbers, Recipe, categorise, to_value
from gqr.sample.variables import Variable


@dataclass(frozen=True)
class CodedColumn:
    """One column of one factor."""

    column: FactorColumn
    by_group: bool  # it has one value for each group, not for each row
    values: Floats  # the column itself, or its value at each level of `source`
    source: Categories | None = None

    def expand(self) -> Floats:
        if self.source is None:
            return self.values
        times = self.source.options.times
        column_values = self.values.take(self.source.codes)
        return column_values if times is None else column_values * np.asarray(times, dtype=np.float64)


class Evaluator:
    """The factors' values on a layout, computed on one row of each group where that is enough."""

    def __init__(
        self,
        inputs: Mapping[Factor, list[Variable]],
        layout: Layout,
        weights: Floats | None,
        context: Mapping[str, Any],
        recipe: Recipe,
    ) -> None:
        self.inputs, self.layout, self.weights = inputs, layout, weights
        self.context, self.recipe = context, recipe
        self._constant: dict[str, bool] = {}

    def by_group(self, factor: Factor) -> bool:
        for variable in self.inputs[factor]:
            if variable.name not in self._constant:
                self._constant[variable.name] = self.layout.first_varying(variable) is None
        constant = all(self._constant[column] for column in factor.columns)
        return constant and not factor.learns and not factor.uses_group

    def value(self, factor: Factor) -> Numbers | Categories:
        by_group, variables = self.by_group(factor), []
        for whole in self.inputs[factor]:
            values = whole.values[self.layout.firsts] if by_group else self.layout.gather(whole.values)
            variables.append(Variable(whole.name, values, None, whole.levels, whole.is_categorical))
        if factor.is_column and variables[0].levels is None:
            return Numbers((factor.name,), variables[0].values[None])
        if factor.is_column:
            return categorise(factor, variables[0], None, self.recipe)
        # What is learnt counts only once the whole factor has proved usable on these rows.
        states = list(self.recipe.states.get(factor.name, []))
        result = run(factor, [_series(v, factor) for v in variables], self.context, states, self._group_mean)
        value = to_value(factor, result, len(self.layout.firsts if by_group else self.layout.order), self.recipe)
        if isinstance(value, Categories) and value.options.times is not None:
            times = to_value(factor, value.options.times, len(value.codes), self.recipe)
            if isinstance(times, Categories):
                raise FormulaError(f"The second variable of {factor.name} must be numeric.")
            require_finite(times.values, factor.name)
        if states:
            self.recipe.states[factor.name] = states
        return value

    def _group_mean(self, column_values: Floats) -> Floats:
        layout, weights = self.layout, self.weights
        means = (
            layout.sums(column_values) / layout.sizes
            if weights is None
            else layout.sums(column_values * weights) / layout.sums(weights)
        )
        return np.repeat(means, layout.sizes)


def _series(variable: Variable, factor: Factor) -> pd.Series:
    """The column as a formula's code sees it: every number in 64 bits."""
    as_labels = variable.name in factor.categorical_columns
    if variable.levels is None:
        keeps_type = as_labels and variable.values.dtype.kind in "biu"
        wide = variable.values.dtype if variable.values.dtype.itemsize == 8 else np.int64
        return pd.Series(variable.values.astype(wide if keeps_type else np.float64))
    if as_labels:
        return pd.Series(pd.Categorical.from_codes(variable.values, variable.levels))
    levels = variable.levels.astype(np.float64) if variable.levels.dtype.kind in "biuf" else variable.levels
    return pd.Series(levels.take(variable.values))


def plan_columns(
    spec: Spec, values: Mapping[Factor, Numbers | Categories], evaluator: Evaluator
) -> Iterator[tuple[Column, list[CodedColumn]]]:
    """Each column of the design with the multiplicands that it is the product of, in the formula's order."""
    exogenous = spec.micro + spec.group_level
    coded = {factor for factor, value in values.items() if isinstance(value, Categories) and not value.options.event}
    scopes = _scopes(exogenous + spec.instruments, coded) | _scopes(exogenous + spec.endogenous, coded)
    roles: dict[Role, tuple[Term, ...]] = {"micro": spec.micro, "group-level": spec.group_level}
    roles |= {"endogenous": spec.endogenous, "instrument": spec.instruments}
    total, names = 0, {INTERCEPT}
    for role, terms in roles.items():
        for term in terms:
            for scope in scopes[term]:
                choices = [code_factor(f, values[f], reduced, evaluator.by_group(f)) for f, reduced in scope]
                total += prod(map(len, choices))
                if total > limits.COLUMNS:
                    raise DataError(
                        f"{term_name(term)} takes the design to {total:,} columns, and the limit is "
                        f"{limits.COLUMNS:,}. Absorb group-level dummies with fe()."
                    )
                for backwards in product(*reversed(choices)):  # The first factor varies fastest, as in R.
                    multiplicands = list(reversed(backwards))
                    name = ":".join(multiplicand.column.full_name for multiplicand in multiplicands)
                    if name in names:
                        raise FormulaError(f"Two columns of the design would be named {name!r}. Rename or remove one.")
                    names.add(name)
                    yield (
                        Column(
                            name, term_name(term), role, tuple(multiplicand.column for multiplicand in multiplicands)
                        ),
                        multiplicands,
                    )


def code_factor(factor: Factor, value: Numbers | Categories, reduced: bool, by_group: bool) -> list[CodedColumn]:
    if isinstance(value, Numbers):
        named = zip(value.names, value.values, strict=True)
        return [CodedColumn(FactorColumn(factor.name, name), by_group, values) for name, values in named]
    variable = factor.columns[0] if factor.categorical_columns.intersection(factor.columns[:1]) else value.name
    if len(value.levels) == 1:  # A constant column, for the second stage to drop by name.
        only = FactorColumn(factor.name, f"{value.name}[{value.levels[0]}]", variable, value.levels[0])
        return [CodedColumn(only, by_group, np.ones(1), value)]
    multiplier = None
    if value.options.times is not None:
        second = "*".join(factor.columns[1:])
        multiplier = FactorColumn(second, second)
    coding = value.coding(reduced)
    return [
        CodedColumn(
            FactorColumn(factor.name, name, variable, level, value.options.event, multiplier), by_group, values, value
        )
        for name, level, values in zip(coding.names, coding.levels, coding.values, strict=True)
    ]


Scope = list[tuple[Factor, bool]]


def _scopes(terms: tuple[Term, ...], coded: set[Factor]) -> dict[Term, list[Scope]]:
    """The products that give each term full rank beside the others; a factor marked True leaves out a level."""
    if not any(len(term) > 1 and not coded.isdisjoint(term) for term in terms):
        return {term: [[(factor, True) for factor in term]] for term in terms}
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    ordered = sorted(terms, key=len)
    structure = _rank_structure(
        tuple(tuple(factors.index(factor) for factor in term) for term in ordered),
        tuple(factor in coded for factor in factors),
    )
    return {
        term: [[(factors[position], reduced) for position, reduced in scope] for scope in scopes]
        for term, scopes in zip(ordered, structure, strict=True)
    }


@lru_cache(maxsize=256)
def _rank_structure(terms: tuple[tuple[int, ...], ...], coded: tuple[bool, ...]) -> list[list[list[tuple[int, bool]]]]:
    """Ask formulaic, on two rows of made-up data, how it would code these terms."""
    from formulaic import Formula

    tiny = pd.DataFrame({f"f{k}": pd.Categorical([0, 1]) if kind else [0.0, 1.0] for k, kind in enumerate(coded)})
    text = " + ".join(":".join(f"f{k}" for k in term) for term in terms)
    structure = Formula(text, _ordering="none").get_model_matrix(tiny, output="numpy").model_spec.structure
    return [
        [[(int(part.factor.expr[1:]), part.reduced) for part in scope.factors] for scope in row.scoped_terms]
        for row in structure[1:]
    ]
