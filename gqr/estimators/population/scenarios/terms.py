"""A scenario in one part of the rows: the fit's terms computed again, with its values in place of the observed ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats
from gqr.errors import DataError, GqrError, OptionError, listing
from gqr.estimators.population.parts import Part
from gqr.estimators.population.scenarios.reading import Setting, factors_of, regressors_of
from gqr.expressions.variables import read_variable
from gqr.formula.columns import Column
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.design import CodedColumn, code_factor
from gqr.sample.evaluation import depends_on_other_rows, evaluate_factors
from gqr.stage1.saved.reuse import SAME

_GROUP = "\0group"  # No column of the data has this name.


@dataclass(frozen=True)
class PartChange:
    """Δx: the scenario's value of each term less the observed one. Terms go by their names."""

    by_group: dict[str, Floats] = field(default_factory=dict)  # each (groups,)
    by_row: dict[str, Floats] = field(default_factory=dict)  # each (rows,)

    def __getitem__(self, name: str) -> Floats:
        return (self.by_group | self.by_row)[name]

    def only(self, terms: Sequence[str]) -> "PartChange":
        return PartChange(*({name: own[name] for name in terms if name in own} for own in (self.by_group, self.by_row)))

    def less(self, other: "PartChange", part: Part) -> "PartChange":
        difference = PartChange()
        for name in self.by_group | self.by_row | other.by_group | other.by_row:
            by_group = self.by_group.get(name, np.zeros(len(part.sizes))) - other.by_group.get(name, 0.0)
            if name in self.by_row or name in other.by_row:
                by_row = self.by_row.get(name, 0.0) - other.by_row.get(name, 0.0)
                difference.by_row[name] = np.repeat(by_group, part.sizes) + by_row
            else:
                difference.by_group[name] = by_group
        return difference

    def largest(self) -> dict[str, float]:
        """Of each term's |Δx|."""
        return {name: float(np.abs(own).max()) for name, own in (self.by_group | self.by_row).items()}

    def changed_rows(self, part: Part, largest: Mapping[str, float]) -> Bools:
        """`largest` is that over all parts."""
        return np.any([part.by_row(np.abs(self[name]) > SAME * size) for name, size in largest.items()], axis=0)

    def sums(self, part: Part, terms: Sequence[str], in_size: bool) -> Floats:
        """`(terms, groups)`: Σ w·Δx, or Σ w·|Δx|, over each group's rows of the population."""
        sums, group_weights = np.empty((len(terms), len(part.sizes))), part.group_weights()
        for position, name in enumerate(terms):
            own = np.abs(self[name]) if in_size else self[name]
            sums[position] = own * group_weights if name in self.by_group else part.group_sums(own * part.weights)
        return sums


class Evaluated(NamedTuple):
    change: PartChange
    ranges: dict[Column, Floats]  # the least and the greatest new value, and then those observed


def evaluate(part: Part, setting: Setting) -> Evaluated:
    values = _computed_again(part, {key: given.at(part) for key, given in setting.columns.items()}, setting.option)
    values |= {column: np.full(len(part.sizes), number) for column, number in setting.terms.items()}
    evaluated = Evaluated(PartChange(), {})
    for column, new in values.items():
        observed = part.observed(column)
        evaluated.ranges[column] = np.array([new.min(), new.max(), observed.min(), observed.max()])
        if len(new) == len(observed) == len(part.sizes):
            evaluated.change.by_group[column.name] = new - observed
        else:
            evaluated.change.by_row[column.name] = part.by_row(new) - part.by_row(observed)
    return evaluated


def words(part: Part, setting: Setting) -> dict[str, tuple[set[str], set[str]]]:
    """For each column of text to which the scenario gives text: the words given, and those of the data."""
    found = {}
    for name, value in setting.columns.items():
        given = read_variable(name, value.at(part))
        if not given.is_text:
            continue
        observed = read_variable(name, part.columns[name])
        if observed.levels is None:
            raise OptionError(
                f"{setting.option}= gives {name!r} text, such as {given.level_names[0]!r}, but it holds numbers."
            )
        if observed.is_text:
            found[name] = (set(given.distinct()), set(observed.level_names))
    return found


def _computed_again(part: Part, changed: Mapping[str, pd.Series], option: str) -> dict[Column, Floats]:
    """The regressors that use a changed column, each by group if it is constant within groups."""
    factors = factors_of(part.summaries)
    columns = [
        column
        for column in regressors_of(part.summaries)
        if any(name in changed for own in column.factors for name in factors[own.factor].columns)
    ]
    needed = list(dict.fromkeys(factors[own.factor] for column in columns for own in column.factors))
    coded = _evaluate(part, needed, changed, option) if needed else {}
    sizes = part.sizes
    by_row = [c for c in columns if not all(coded[own.factor, own.full_name].by_group for own in c.factors)]
    limits.check_memory(2.0 * len(by_row) * sizes.sum(), f"The scenario's {len(by_row):,} terms", "Use fewer.")
    values = {}
    for column in columns:
        multiplicands = [coded[own.factor, own.full_name] for own in column.factors]
        expanded = (
            np.repeat(p.expand(), sizes) if p.by_group and column in by_row else p.expand() for p in multiplicands
        )
        values[column] = reduce(np.multiply, expanded).astype(np.float64)
    return values


def _evaluate(
    part: Part, factors: list[Factor], changed: Mapping[str, pd.Series], option: str
) -> dict[tuple[str, str], CodedColumn]:
    fitted, term_state = part.summaries.model_inputs, part.summaries.design.term_state
    weights = fitted.weights if any(factor.uses_group for factor in factors) else None
    spec = Spec(text="", micro=tuple((factor,) for factor in factors), group=(_GROUP,))
    model_inputs = ModelInputs(spec, weights=weights, context=fitted.context)
    unchanged = [name for name in model_inputs.columns if name != _GROUP and name not in changed]
    sizes = part.sizes
    table = {name: part.columns[name].take(part.data_rows) for name in unchanged}
    table |= {**changed, _GROUP: pd.Series(np.repeat(np.arange(len(sizes)), sizes))}
    problem = f"{listing(factor.name for factor in factors)} cannot be computed under {option}="
    try:
        evaluation = evaluate_factors(model_inputs, table, term_state)
    except GqrError as error:
        raise DataError(f"{problem}. {error}") from None
    if not evaluation.row_order.in_order:
        raise DataError(f"{problem} in {listing(evaluation.rows.losses)}.")
    for factor in factors:
        if not factor.uses_group and depends_on_other_rows(factor, model_inputs, table, term_state):
            raise DataError(f"{problem}, since {factor.name} depends on other rows. Write it with fixed numbers.")
    return {
        (factor.name, coded.column.full_name): coded
        for factor, value in evaluation.values.items()
        for reduced in (True, False)
        for coded in code_factor(factor, value, reduced)
    }
