"""Evaluate a factor at values that the user gives, as it was evaluated on the sample."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gqr.errors import DataError, OptionError, listing
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.sample.build import evaluate_factors
from gqr.sample.complete import Request
from gqr.sample.design import code_factor
from gqr.sample.values import Recipe


def factor_at(factor: Factor, at: Mapping[str, Any], recipe: Recipe, context: Mapping[str, Any]) -> dict[str, float]:
    """The value of each column that the factor can give."""
    if lacking := [name for name in factor.columns if name not in at]:
        raise OptionError(f"at= needs a value for {listing(lacking)} too, to evaluate {factor.name}.")
    if factor.uses_group or (factor.learns and factor.name not in recipe.states):
        raise OptionError(
            f"{factor.name} may depend on other rows, so it cannot be evaluated at one point. "
            f"Give its own value: at={{{factor.name!r}: ...}}."
        )
    request = Request(Spec(text="", micro=((factor,),)), context=context)
    try:
        _, _, values = evaluate_factors(request, {name: pd.Series([at[name]]) for name in factor.columns}, recipe)
    except DataError:
        levels = recipe.levels.get(factor.name)
        raise OptionError(
            f"{factor.name} has no value at {listing(f'{name}={at[name]!r}' for name in factor.columns)}."
            + (f" Its levels are {listing(levels)}." if levels else "")
        ) from None
    multiplicands = [
        multiplicand for reduced in (True, False) for multiplicand in code_factor(factor, values[factor], reduced, True)
    ]
    return {multiplicand.column.full_name: float(multiplicand.expand()[0]) for multiplicand in multiplicands}
