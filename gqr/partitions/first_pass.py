"""A first pass over a Dask frame, before any group is fitted.

It decides, from all partitions, what each would otherwise decide from its own rows: numbers, levels and variation.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.errors import FormulaError
from gqr.expressions.term_state import TermState, numeric_key
from gqr.expressions.values import Categories, check_levels
from gqr.expressions.variables import TextUse, Variable, are_booleans, holds_numbers, interpret, label, read_variable
from gqr.formula.factors import Factor
from gqr.io.source import LoadedColumns
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import EmptySampleError
from gqr.sample.evaluation import evaluate_factors

# Runs a function on every partition's columns, and returns the results.
MapPartitions = Callable[..., list[Any]]
# Beyond this many distinct texts a column cannot become dummies, so a sample of them settles what it is.
MOST_TEXTS = 2 * limits.COLUMNS


@dataclass(frozen=True)
class _Texts:
    """What one partition holds in a text column."""

    distinct: list[str]
    is_categorical: bool


@dataclass(frozen=True)
class _Levels:
    """What one partition holds of a categorical factor."""

    observed: list[Any]
    declared_order: list[str] | None
    are_listed: bool  # by levels=, so those that do not occur count too
    is_deliberate: bool  # the formula or the column's dtype asks for dummies


@dataclass(frozen=True)
class _Report:
    levels: dict[str, _Levels]  # by key in the term state
    term_state: TermState  # as this partition alone would have it


def refuse_stateful_terms(model_inputs: ModelInputs, term_state: TermState | None) -> None:
    for factor in model_inputs.spec.factors:
        if factor.learns and (term_state is None or factor.is_opaque or not term_state.has_learnt(factor)):
            raise FormulaError(
                f"{factor.name} may depend on all rows, so it would differ from one partition to the next. "
                "Compute it as a column of the Dask frame, or write it with fixed numbers, as in I(age - 40)."
            )


def run_first_pass(
    model_inputs: ModelInputs, map_partitions: MapPartitions, empty: LoadedColumns, saved: TermState | None
) -> TermState:
    """The term state that one frame with all the rows would give. `empty` shows the columns' types."""
    term_state = copy.deepcopy(saved or TermState())
    not_numeric = {name for name, column in empty.items() if column.dtype.kind not in "biuf"}
    undecided: list[tuple[TextUse, str]] = []
    for factor in model_inputs.spec.factors:
        for name in sorted(not_numeric.intersection(factor.columns)):
            use = model_inputs.text_use(factor, name)
            if use and numeric_key(use, name) not in term_state.numeric and (use, name) not in undecided:
                undecided.append((use, name))
    if undecided:
        _decide_numbers(undecided, map_partitions(_report_texts, undecided), term_state)
    if any(_needs_first_pass(factor, not_numeric, term_state) for factor in model_inputs.spec.factors):
        reports = [report for report in map_partitions(_report_factors, model_inputs, term_state) if report is not None]
        _decide_levels(reports, term_state)
        _pool_recipes([report.term_state for report in reports], term_state)
    return term_state


def _needs_first_pass(factor: Factor, not_numeric: set[str], term_state: TermState) -> bool:
    """Whether it is worth a pass over the data."""
    if any(column not in term_state.varies for columns in factor.demeaned_columns for column in columns):
        return True
    may_be_categorical = factor.may_make_categories or not not_numeric.isdisjoint(factor.columns)
    return may_be_categorical and factor.name not in term_state.levels


def _report_texts(table: LoadedColumns, wanted: Sequence[tuple[TextUse, str]]) -> list[_Texts]:
    reports = []
    for use, name in wanted:
        variable = read_variable(name, table[name])
        texts = variable.level_names if variable.is_text else []
        if len(texts) > MOST_TEXTS:
            holds_numbers(name, texts, use)  # A stray word among them is an error now, not a silent NaN later.
        reports.append(_Texts(distinct=texts[:MOST_TEXTS], is_categorical=variable.is_categorical))
    return reports


def _decide_numbers(wanted: Sequence[tuple[TextUse, str]], reports: list[list[_Texts]], term_state: TermState) -> None:
    for position, (use, name) in enumerate(wanted):
        texts = sorted({text for report in reports for text in report[position].distinct})
        if not texts:
            continue
        is_categorical = reports[0][position].is_categorical
        if are_booleans(texts) and not is_categorical:
            # Dask has turned a column of Python's booleans into text.
            term_state.numeric[numeric_key(use, name)] = True
            continue
        variable = Variable(
            name=name, values=np.arange(len(texts)), levels=pd.Index(texts), is_categorical=is_categorical
        )
        term_state.numeric[numeric_key(use, name)] = interpret(variable, use).levels is None


def _report_factors(table: LoadedColumns, model_inputs: ModelInputs, term_state: TermState) -> _Report | None:
    try:
        evaluation = evaluate_factors(model_inputs, table, term_state)
    except EmptySampleError:
        return None
    values = [value for value in evaluation.values.values() if isinstance(value, Categories)]
    values += [value.multiplier for value in values if isinstance(value.multiplier, Categories)]
    levels = {
        value.term_state_key: _Levels(
            observed=value.observed.tolist(),
            declared_order=value.declared_order,
            are_listed=value.options.levels is not None,
            is_deliberate=value.is_explicit or value.declared_order is not None,
        )
        for value in values
    }
    return _Report(levels=levels, term_state=evaluation.term_state)


def _decide_levels(reports: list[_Report], term_state: TermState) -> None:
    for key in dict.fromkeys(key for report in reports for key in report.levels if key not in term_state.levels):
        by_partition = [report.levels[key] for report in reports if key in report.levels]
        levels = [label(level) for level in sorted({level for seen in by_partition for level in seen.observed})]
        order = max((seen.declared_order or [] for seen in by_partition), key=len)
        if by_partition[0].are_listed:
            levels = order
        elif set(levels) <= set(order):
            levels.sort(key=order.index)
        check_levels(key, len(levels), by_partition[0].is_deliberate)
        term_state.levels[key] = levels if by_partition[0].are_listed else term_state.in_known_order(key, levels)


def _pool_recipes(by_partition: list[TermState], term_state: TermState) -> None:
    for partial in by_partition:
        for name, varies in partial.varies.items():
            term_state.varies[name] = term_state.varies.get(name, False) or varies
        for name, pairs in partial.level_pairs.items():
            pooled = {tuple(pair) for pair in [*term_state.level_pairs.get(name, []), *pairs]}
            term_state.level_pairs[name] = [list(pair) for pair in sorted(pooled)]
        term_state.orders = partial.orders | term_state.orders
        term_state.value_labels = partial.value_labels | term_state.value_labels
