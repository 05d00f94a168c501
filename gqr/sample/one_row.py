"""Evaluate a factor at values that the user gives, as it was evaluated on the sample."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gqr.errors import DataError, OptionError, listing
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.sample.complete import Request
from gqr.sample.design import code_factor
from gqr.sample.evaluation import depends_on_other_rows, evaluate_factors
from gqr.sample.recipe import Recipe


def factor_at(factor: Factor, at: Mapping[str, Any], recipe: Recipe, context: Mapping[str, Any]) -> dict[str, float]:
    """The value of each column that the factor can give."""
    if lacking := [name for name in factor.columns if name not in at]:
        raise OptionError(f"at= needs a value for {listing(lacking)} too, to evaluate {factor.name}.")
    request = Request(Spec(text="", micro=((factor,),)), context=context)
    row = {name: pd.Series([at[name]]) for name in factor.columns}
    try:
        if (factor.learns and not recipe.has_learnt(factor)) or depends_on_other_rows(factor, request, row, recipe):
            raise OptionError(
                f"{factor.name} may depend on other rows, so it cannot be evaluated at one point. "
                f"Give its own value: at={{{factor.name!r}: ...}}."
            )
        value = evaluate_factors(request, row, recipe).values[factor]
    except DataError:
        message = f"{factor.name} has no value at {listing(f'{name}={at[name]!r}' for name in factor.columns)}."
        if factor.name in recipe.levels:
            message += f" Its levels are {listing(recipe.levels[factor.name])}."
        raise OptionError(message) from None
    columns = code_factor(factor, value, reduced=True) + code_factor(factor, value, reduced=False)
    return {coded.column.full_name: float(coded.expand()[0]) for coded in columns}
