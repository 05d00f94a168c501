"""From a table to a sample: micro columns sorted by group, and one value a group for the rest.

This step sees only some of the groups when the data are spread over partitions. So it judges each
group by itself, and leaves what depends on all of them to later steps.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats
from gqr.blocks import GroupBlock
from gqr.errors import DataError, FormulaError, listing
from gqr.expressions.term_state import TermState
from gqr.expressions.values import Categories, Numbers
from gqr.expressions.variables import Variable
from gqr.formula.columns import Column
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.sample.complete_rows import CompleteRows, ModelInputs, RolloutColumns
from gqr.sample.design import CodedColumn, code_factor, event_references, plan_columns
from gqr.sample.dropped import PERIOD_EFFECTS, add_up
from gqr.sample.evaluation import evaluate_factors
from gqr.sample.grouping import RowOrder, varies_in_groups
from gqr.sample.groups import Groups
from gqr.threads import ONE_THREAD, ThreadOptions

# Beyond these, squares and their ratios overflow or vanish.
SMALLEST = 1e-100
LARGEST = 1e100


@dataclass(frozen=True)
class Design:
    """The columns that the terms gave, and what it takes to make them again."""

    columns: tuple[Column, ...]
    term_state: TermState
    references: dict[str, list[str]]  # the levels that each i() term leaves out


@dataclass(frozen=True)
class Sample:
    """The rows that a model uses, sorted by group, with the columns of its design."""

    groups: Groups
    design: Design
    row_order: RowOrder
    row_values: Floats  # (1 + varying, rows): the outcome, then the columns that vary within some group
    outcome_precision: Any  # the type in which the data hold it
    weights: Floats | None  # (rows,)
    varying: tuple[int, ...]  # the positions of those columns in the design
    varies: Bools  # (groups, varying)
    ranges: Floats  # (groups, varying, 2)
    midpoints: Floats  # (groups, columns) the middle of each column's range, which is a constant column's value
    incomplete_clusters: dict[str, pd.Index]  # by key, the labels of the rows with missing values


def build_sample(
    model_inputs: ModelInputs,
    table: Mapping[str, pd.Series],
    term_state: TermState | None = None,
    threads: ThreadOptions = ONE_THREAD,
) -> Sample:
    evaluation = evaluate_factors(model_inputs, table, term_state, threads, _used_alone(model_inputs.spec))
    row_order = evaluation.row_order
    values = evaluation.values
    _refuse_demeaned_constants(model_inputs.spec.factors, evaluation.term_state)
    groups = _describe_groups(model_inputs, evaluation.rows, row_order, evaluation.weights)
    products = list(plan_columns(model_inputs.spec, values))
    columns = tuple(column for column, _ in products)
    design = Design(columns=columns, term_state=evaluation.term_state, references=event_references(values))
    by_row = [column for column, multiplicands in products if not _are_by_group(multiplicands)]
    _check_size(by_row, len(products), row_order)

    row_values = np.empty((1 + len(by_row), row_order.row_count))
    outcome = model_inputs.spec.outcome
    if outcome is None:
        row_values[0], outcome_precision = 0.0, row_values.dtype
    else:
        outcome_precision = fill_outcome(outcome, values[outcome], row_order, row_values[0])
    by_group = [factor for factor, value in values.items() if value.by_group and factor != outcome]
    values.clear()  # Each factor's memory is freed once its last column is made.

    midpoints = np.empty((len(groups), len(design.columns)))
    varying: list[int] = []
    varies = []
    ranges = []
    for position, column in enumerate(design.columns):
        _, multiplicands = products.pop(0)
        if _are_by_group(multiplicands):
            low = high = _multiply([one.expand() for one in multiplicands], np.empty(len(groups)))
        else:
            # The next column overwrites this one if it proves constant within groups.
            low, high = _fill(multiplicands, row_order, row_values[1 + len(varying)])
        _check_scale(column.name, low.min(), high.max())
        midpoints[:, position] = low + (high - low) / 2
        varies_in_group = varies_in_groups(low, high, meant_constant=column.role != "micro")
        if varies_in_group.any():
            varying.append(position)
            varies.append(varies_in_group)
            ranges.append(np.stack([low, high], axis=1))
    names = _group_level_variables(model_inputs, by_group, [c for k, c in enumerate(columns) if k not in varying])
    variables = {name: table[name].array.take(row_order.firsts) for name in names}
    return Sample(
        groups=replace(groups, variables=variables | groups.variables),
        design=design,
        row_order=row_order,
        row_values=row_values[: 1 + len(varying)],
        outcome_precision=outcome_precision,
        weights=evaluation.weights,
        varying=tuple(varying),
        varies=np.stack(varies, axis=1) if varying else np.zeros((len(groups), 0), bool),
        ranges=np.stack(ranges, axis=1) if varying else np.zeros((len(groups), 0, 2)),
        midpoints=midpoints,
        incomplete_clusters={name: evaluation.rows.incomplete_labels(name) for name in model_inputs.label_columns},
    )


def _used_alone(spec: Spec) -> list[Factor]:
    """The factors that are in no interaction, and so can go straight from the data to their place in the design."""
    terms = (*spec.micro, *spec.group_level, *spec.endogenous, *spec.instruments)
    interacted = {factor for term in terms if len(term) > 1 for factor in term}
    return [factor for factor in spec.factors if factor not in interacted]


def _group_level_variables(model_inputs: ModelInputs, by_group: list[Factor], constant: list[Column]) -> list[str]:
    """The data's columns behind the factors that are constant within groups, if only up to rounding."""
    constant_factors = {part.factor for column in constant for part in column.factors}
    also = [factor for factor in model_inputs.spec.factors if factor.name in constant_factors and not factor.uses_group]
    return list(dict.fromkeys(name for factor in (*by_group, *also) for name in factor.columns))


def _refuse_demeaned_constants(factors: tuple[Factor, ...], term_state: TermState) -> None:
    for factor in factors:
        for columns in factor.demeaned_columns:
            if not any(term_state.varies[column] for column in columns):
                name = min(columns)
                raise FormulaError(
                    f"In {factor.name}, mean() is the mean within each group, but {listing(sorted(columns))} is "
                    f"constant within groups and so equals its mean. For the deviation from the overall mean, "
                    f"write center({name}), as in I(center({name}) > 0)."
                )


def fill_outcome(factor: Factor, value: Numbers | Categories, row_order: RowOrder, column: Floats) -> Any:
    """Put it in the column, and return the type in which the data hold it."""
    if isinstance(value, Categories) or len(value.names) > 1:
        raise DataError(f"The outcome {factor.name} must be one numeric column.")
    low, high = _fill(code_factor(factor, value, reduced=False), row_order, column)
    _check_scale(factor.name, low.min(), high.max())
    return value.values.dtype


def _check_scale(name: str, low: float, high: float) -> None:
    size = max(-float(low), float(high))
    if size > LARGEST:
        raise DataError(f"{name} has values beyond {LARGEST:g}. Rescale it, or make them missing.")
    if 0 < size < SMALLEST:
        raise DataError(f"{name} has no value above {SMALLEST:g}. Rescale it.")


def _are_by_group(multiplicands: list[CodedColumn]) -> bool:
    return all(multiplicand.by_group for multiplicand in multiplicands)


def _fill(multiplicands: list[CodedColumn], row_order: RowOrder, column: Floats) -> tuple[Floats, Floats]:
    """Put their product in the column, and return its least and greatest value in each group."""
    if multiplicands[0].in_data_order:
        return row_order.ranges(row_order.arrange(multiplicands[0].values, out=column))
    return row_order.ranges_of(partial(_fill_block, multiplicands, column))


def _fill_block(multiplicands: list[CodedColumn], column: Floats, block: GroupBlock) -> Floats:
    """Put their product in a block of the column, and return that part of it."""
    by_row = (
        np.repeat(one.expand(block.groups), np.diff(block.starts)) if one.by_group else one.expand(block.rows)
        for one in multiplicands
    )
    return _multiply(by_row, column[block.rows])


def _multiply(columns: Iterable[Floats], product: Floats) -> Floats:
    for position, values in enumerate(columns):
        if position == 0:
            product[:] = values
        else:
            with np.errstate(over="ignore"):
                product *= values
    return product


def _check_size(by_row: list[Column], n_columns: int, row_order: RowOrder) -> None:
    """Refuse a design that is too large, given its columns that have a value for each row."""
    n_groups = len(row_order.sizes)
    design = f"{n_columns:,} columns for {n_groups:,} groups"
    limits.check_memory(n_groups * n_columns, design, "Absorb dummies with fe().")
    if not by_row:
        return
    widest, _ = Counter(column.term for column in by_row).most_common(1)[0]
    remedy = f"The widest term is {widest}."
    if any(factor.level is not None for column in by_row if column.term == widest for factor in column.factors):
        remedy += " Effects that are constant within groups belong in fe()."
    if len(by_row) > limits.MICRO_COLUMNS:
        raise DataError(
            f"The first stage has {len(by_row):,} columns, and the limit is {limits.MICRO_COLUMNS}. {remedy}"
        )
    numbers_in_rows = len(by_row) * row_order.row_count
    numbers_in_r_factors = n_groups * len(by_row) ** 2
    limits.check_memory(numbers_in_rows + numbers_in_r_factors, f"The first stage's {len(by_row):,} columns", remedy)


def _describe_groups(
    model_inputs: ModelInputs, rows: CompleteRows, row_order: RowOrder, weights: Floats | None
) -> Groups:
    labels = {name: variable.at(row_order.firsts) for name, variable in rows.labels.items()}
    if not model_inputs.spec.group:  # In a second stage alone, each row is a group.
        labels = {"row": pd.Index(row_order.firsts), **labels}
    if weights is None:
        weight_sums = row_order.sizes.astype(np.float64)
        weights_vary = np.zeros(len(row_order.sizes), bool)
    else:
        weight_sums = row_order.sums(weights)
        weights_vary = varies_in_groups(*row_order.ranges(weights), meant_constant=True)
    groups = Groups(
        names=model_inputs.spec.group or ("row",),
        labels=labels,
        numbers={
            name: rows.numbers[name].values[row_order.firsts].astype(np.float64) for name in model_inputs.outcomes
        },
        sizes=row_order.sizes,
        weight_sums=weight_sums,
        weights_vary=weights_vary,
        dropped=add_up(tuple(rows.losses)),
    )
    _require_constant_labels(model_inputs, rows, row_order, groups)
    if rollout := model_inputs.rollout:
        groups.variables[rollout.time] = rows.labels[rollout.time].take(row_order.firsts).to_series().array
        if rows.adopted:
            groups.variables[rollout.adopted] = _dates_by_group(rollout, rows.adopted, row_order, groups)
        else:
            remedy = "Give all its rows one dose, such as that at the start of the period, or use shorter periods."
            dose = rows.numbers[rollout.adopted]
            groups.numbers[dose.name] = _group_values(dose, row_order, groups, "The dose", remedy)
    if model_inputs.group_weights:
        groups.numbers[model_inputs.group_weights] = _group_values(
            rows.numbers[model_inputs.group_weights],
            row_order,
            groups,
            "Group weights",
            "Weights of rows go in weights=.",
        )
    for name in model_inputs.slope_columns:
        remedy = f"For slopes in a micro variable, write an interaction such as C(state):{name} in the first part."
        groups.numbers[name] = _group_values(rows.numbers[name], row_order, groups, "The slopes of fe()", remedy)
        _check_scale(name, groups.numbers[name].min(), groups.numbers[name].max())
    return groups


def _require_constant_labels(
    model_inputs: ModelInputs, rows: CompleteRows, row_order: RowOrder, groups: Groups
) -> None:
    """Clusters and absorbed effects must nest the groups."""
    for name, variable in rows.labels.items():
        if name in model_inputs.spec.group:
            continue
        group = row_order.first_varying(variable)
        if group is None:
            continue
        if name in model_inputs.cluster:
            raise DataError(
                f"Each group must lie within one cluster, but {name!r} varies within the group "
                f"{groups.describe(group)}. Cluster on a coarser column, or add {name!r} to the group."
            )
        rows_of_group = row_order.order[row_order.starts[group] : row_order.starts[group + 1]]
        if len(variable.distinct(rows_of_group)) == len(rows_of_group):  # As the periods of a classical panel do.
            remedy = PERIOD_EFFECTS
        else:
            remedy = f"Add it to the group, or write C({name}) in the first part."
        raise DataError(
            f"An absorbed effect must be constant within groups, but {name!r} varies within the group "
            f"{groups.describe(group)}. {remedy}"
        )


def _group_values(variable: Variable, row_order: RowOrder, groups: Groups, subject: str, remedy: str) -> Floats:
    """Each group's one value of a numeric column."""
    low, high = row_order.ranges(row_order.arrange(variable.values).astype(np.float64))
    varies = varies_in_groups(low, high, meant_constant=True)
    if varies.any():
        raise DataError(
            f"{subject} must be constant within groups, but {variable.name!r} varies within "
            f"the group {groups.describe(int(varies.argmax()))}. {remedy}"
        )
    return low + (high - low) / 2


def _dates_by_group(columns: RolloutColumns, adopted: Variable, row_order: RowOrder, groups: Groups) -> Any:
    """Each group's adoption date, as a pandas array. Value labels give their codes."""
    comparable = adopted
    if adopted.levels is None and adopted.missing is not None:  # NaN would differ from itself.
        comparable = replace(adopted, values=np.where(adopted.missing, np.inf, adopted.values))
    group = row_order.first_varying(comparable)
    if group is not None:
        raise columns.varying_date(f"the group {groups.describe(group)}")
    return adopted.take(row_order.firsts).to_series().array
