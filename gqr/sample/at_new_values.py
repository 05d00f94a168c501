"""Compute factors again, as they were computed on the sample: at the user's `at=`, or with a variable permuted."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.errors import DataError, GqrError, NotApplicableError, OptionError, listing
from gqr.expressions.codes import rank_codes
from gqr.expressions.term_state import TermState
from gqr.formula.columns import Column, FactorColumn
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.design import code_factor
from gqr.sample.evaluation import depends_on_other_rows, evaluate_factors
from gqr.sample.groups import Groups


def factor_at(
    factor: Factor, at: Mapping[str, Any], term_state: TermState, context: Mapping[str, Any]
) -> dict[str, float]:
    """The value of each column that the factor can give, at the values that the user gave."""
    if lacking := [name for name in factor.columns if name not in at]:
        raise OptionError(f"at= needs a value for {listing(lacking)} too, to evaluate {factor.name}.")
    model_inputs = ModelInputs(Spec(text="", micro=((factor,),)), context=context)
    row = {name: pd.Series([at[name]]) for name in factor.columns}
    try:
        if (factor.learns and not term_state.has_learnt(factor)) or depends_on_other_rows(
            factor, model_inputs, row, term_state
        ):
            raise OptionError(
                f"{factor.name} may depend on other rows, so it cannot be evaluated at one point. "
                f"Give its own value: at={{{factor.name!r}: ...}}."
            )
        value = evaluate_factors(model_inputs, row, term_state).values[factor]
    except DataError:
        message = f"{factor.name} has no value at {listing(f'{name}={at[name]!r}' for name in factor.columns)}."
        if factor.name in term_state.levels:
            message += f" Its levels are {listing(term_state.levels[factor.name])}."
        raise OptionError(message) from None
    columns = code_factor(factor, value, reduced=True) + code_factor(factor, value, reduced=False)
    return {coded.column.full_name: float(coded.expand()[0]) for coded in columns}


class _Context(dict[str, Any]):
    """The user's functions and constants. A fit must stay picklable, so a copy leaves out those that are not."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ({name: value for name, value in self.items() if _can_pickle(value)},)


def kept_context(model_inputs: ModelInputs) -> _Context:
    """The part of the context that the formula uses."""
    used = {name for factor in model_inputs.spec.factors for name in factor.context_names} - set(model_inputs.columns)
    return _Context({name: value for name, value in model_inputs.context.items() if name in used})


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # Any object may raise anything here.
        return False
    return True


@dataclass(frozen=True)
class GroupLevelFormula:
    """What a fit keeps of its formula, to compute group-level factors again."""

    groups: Groups
    spec: Spec
    term_state: TermState
    context: _Context

    @classmethod
    def of(cls, groups: Groups, model_inputs: ModelInputs, term_state: TermState) -> Self:
        return cls(groups, model_inputs.spec, term_state, kept_context(model_inputs))

    @cached_property
    def _factors(self) -> dict[str, Factor]:
        return {factor.name: factor for factor in self.spec.factors}

    def variables_of(self, parts: Sequence[FactorColumn]) -> list[str]:
        """The columns of the data behind some factors."""
        return list(dict.fromkeys(name for part in parts for name in self._factors[part.factor].columns))

    def uses(self, column: Column, variable: str) -> bool:
        return variable in self.variables_of(column.factors)

    def is_group_level(self, part: FactorColumn) -> bool:
        factor = self._factors[part.factor]
        return not factor.uses_group and all(name in self.groups.variables for name in factor.columns)

    def reassigned(self, parts: Sequence[FactorColumn], variable: str, donors: Ints) -> dict[FactorColumn, Floats]:
        """Each group-level part `(draws, groups)`, when every group takes the `variable` of its donor."""
        group_count = donors.shape[1]
        value_codes, _ = pd.factorize(pd.Series(self.groups.variables[variable]), use_na_sentinel=False)
        # Most draws repeat a few pairs of a group and a value, so each pair is computed once.
        pair_of_entry, pair_count = rank_codes((value_codes[donors] * group_count + np.arange(group_count)).ravel())
        entry_of_pair = np.zeros(pair_count, np.int64)
        entry_of_pair[pair_of_entry] = np.arange(len(pair_of_entry))
        groups = entry_of_pair % group_count
        table = {
            name: pd.Series(
                self.groups.variables[name].take(donors.ravel()[entry_of_pair] if name == variable else groups)
            )
            for name in self.variables_of(parts)
        }
        by_name: dict[tuple[str, str], Floats] = {}
        for name in dict.fromkeys(part.factor for part in parts):
            by_name |= self._evaluate(self._factors[name], table, variable)
        return {part: by_name[part.factor, part.full_name][pair_of_entry].reshape(donors.shape) for part in parts}

    def _evaluate(self, factor: Factor, table: dict[str, pd.Series], variable: str) -> dict[tuple[str, str], Floats]:
        model_inputs = ModelInputs(Spec(text="", micro=((factor,),)), context=self.context)
        problem = f"{factor.name} cannot be computed for every reassignment of {variable}"
        try:
            evaluation = evaluate_factors(model_inputs, table, self.term_state)
        except GqrError as error:
            raise NotApplicableError(
                f"{problem}: {error} A function from context= that cannot be pickled is lost when a fit is."
            ) from None
        if not evaluation.row_order.in_order:
            raise NotApplicableError(
                f"{problem}: in some groups it is then undefined, or has a level that the fit lacks."
            )
        value = evaluation.values[factor]
        coded = code_factor(factor, value, reduced=True) + code_factor(factor, value, reduced=False)
        return {(factor.name, one.column.full_name): one.expand() for one in coded}
