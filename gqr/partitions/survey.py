"""Decide, from all partitions, what each would otherwise decide from its observed rows: numbers and levels."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from gqr import limits
from gqr.errors import FormulaError
from gqr.formula.factors import Factor
from gqr.io.source import LoadedColumns
from gqr.sample.build import EmptySampleError, evaluate_factors
from gqr.sample.complete import Request
from gqr.sample.values import Categories, Recipe, check_levels
from gqr.sample.variables import Variable, holds_numbers, interpret, label, read_variable

# Runs a function on every partition's table, and returns the results.
Each = Callable[..., list[Any]]
# Beyond this many distinct texts a column cannot become dummies, so a sample of them settles what it is.
MOST_TEXTS = 2 * limits.COLUMNS


def refuse_learning(request: Request, recipe: Recipe | None) -> None:
    for factor in request.spec.factors:
        if factor.learns and (recipe is None or factor.name not in recipe.states):
            raise FormulaError(
                f"{factor.name} may depend on all rows, so it would differ from one partition to the next. "
                "Compute it as a column of the Dask frame, or write it with fixed numbers, as in I(age - 40)."
            )


def survey(request: Request, each: Each, empty: LoadedColumns, saved: Recipe | None) -> Recipe:
    """The recipe that one frame with all the rows would give. `empty` shows the columns' types."""
    recipe = Recipe(dict(saved.numeric), dict(saved.levels), saved.states) if saved else Recipe()
    coded = {name for name, column in empty.items() if column.dtype.kind not in "biuf"}
    readings = {
        (request.text_use(factor, name), name)
        for factor in request.spec.factors
        for name in factor.columns
        if name in coded
    }
    if undecided := sorted(
        (text_use, name) for text_use, name in readings if text_use and f"{text_use} {name}" not in recipe.numeric
    ):
        _decide_numbers(undecided, each(_texts, undecided), recipe)
    if any(_may_be_categorical(factor, coded) for factor in request.spec.factors if factor.name not in recipe.levels):
        _decide_levels(each(_levels, request, recipe), recipe)
    return recipe


def _may_be_categorical(factor: Factor, coded: set[str]) -> bool:
    """Whether its levels are worth a pass over the data."""
    return not coded.isdisjoint(factor.columns) or any(sign in factor.code for sign in ("C(", "i(", "'", "str"))


def _texts(table: LoadedColumns, wanted: Sequence[tuple[Any, str]]) -> list[tuple[list[str], bool]]:
    report = []
    for text_use, name in wanted:
        variable = read_variable(name, table[name])
        texts = variable.levels.tolist() if variable.levels is not None and variable.is_text else []
        if len(texts) > MOST_TEXTS:
            holds_numbers(name, texts, text_use)  # A stray word among them is an error now, not a silent NaN later.
        report.append((texts[:MOST_TEXTS], variable.is_categorical))
    return report


def _decide_numbers(wanted: Sequence[tuple[Any, str]], reports: list[Any], recipe: Recipe) -> None:
    for (text_use, name), reports_of_column in zip(wanted, zip(*reports, strict=True), strict=True):
        if texts := sorted({text for observed, _ in reports_of_column for text in observed}):
            variable = Variable(
                name, pd.RangeIndex(len(texts)).to_numpy(), None, pd.Index(texts), reports_of_column[0][1]
            )
            recipe.numeric[f"{text_use} {name}"] = interpret(variable, text_use).levels is None


def _levels(
    table: LoadedColumns, request: Request, recipe: Recipe
) -> dict[str, tuple[list[Any], list[str] | None, bool]]:
    """By categorical factor: the levels that occur, any given order, and whether dummies were asked for."""
    try:
        rows, evaluator, values = evaluate_factors(request, table, recipe)
    except EmptySampleError:
        return {}
    report: dict[str, tuple[list[Any], list[str] | None, bool]] = {}
    for factor, value in values.items():
        if isinstance(value, Categories):
            source = next(
                (
                    v
                    for v in rows.inputs[factor]
                    if v.is_categorical and (factor.is_column or v.name in factor.categorical_columns)
                ),
                None,
            )
            order = [label(level) for level in source.levels.tolist()] if source and source.levels is not None else None
            if value.options.levels is not None:
                report[factor.name] = (evaluator.recipe.levels[factor.name], evaluator.recipe.levels[factor.name], True)
            else:
                report[factor.name] = (
                    value.observed.tolist(),
                    order,
                    value.options.values is not None or source is not None,
                )
    return report


def _decide_levels(reports: list[Any], recipe: Recipe) -> None:
    for name in dict.fromkeys(name for report in reports for name in report if name not in recipe.levels):
        reports_of_column = [report[name] for report in reports if name in report]
        levels = [
            label(level) for level in sorted({level for observed, _, _ in reports_of_column for level in observed})
        ]
        orders = [order for _, order, _ in reports_of_column if order is not None]
        if orders and set(levels) <= set(longest := max(orders, key=len)):
            levels.sort(key=longest.index)
        check_levels(name, len(levels), wrapped=reports_of_column[0][2])
        recipe.levels[name] = levels
