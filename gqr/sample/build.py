"""From a table to a sample: micro columns sorted by group, and one value a group for the rest.

This step sees only some of the groups when the data are spread over partitions. So it judges each
group by itself, and leaves what depends on all of them to later steps.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError
from gqr.formula.columns import Column
from gqr.formula.factors import Factor
from gqr.sample.complete import CompleteRows, Request
from gqr.sample.design import Evaluator, Piece, plan_columns
from gqr.sample.expressions import UnusableRows
from gqr.sample.grouping import Layout
from gqr.sample.groups import Groups
from gqr.sample.ledger import TOO_SMALL, Ledger, add_up, describe
from gqr.sample.values import Categories, Numbers, Recipe

# Values this close, relative to their size, differ by rounding in any column.
ROUNDING = 1e-14
# So do values this close in a column that is meant to be constant; single precision leaves as much.
NOISE = 1e-6
# Beyond these, squares and their ratios overflow or vanish.
SMALLEST, LARGEST = 1e-100, 1e100
PERIOD_EFFECTS = (
    "If the groups are the units of a classical panel and the model has period effects, these estimators cannot "
    "have them, since each unit's own regression would have one parameter for each row: use a trend instead."
)


class EmptySampleError(DataError):
    def __init__(self, dropped: Ledger) -> None:
        super().__init__(dropped)
        self.dropped = dropped

    def __str__(self) -> str:
        if not self.dropped:
            return "The data have no rows."
        saturated = any(loss.reason == TOO_SMALL for loss in self.dropped)
        advice = f" A group needs more rows than it has micro terms. {PERIOD_EFFECTS}" * saturated
        return f"No rows are left. {describe(self.dropped)}{advice}"


@dataclass(frozen=True)
class Design:
    """The columns that the terms gave, and what it takes to make them again."""

    columns: tuple[Column, ...]
    recipe: Recipe
    references: dict[str, list[str]]  # the levels that each i() term leaves out


@dataclass(frozen=True)
class Sample:
    groups: Groups
    design: Design
    layout: Layout
    row_values: Floats  # (1 + varying, rows): the outcome, then the columns that vary within some group
    weights: Floats | None  # (rows,)
    varying: tuple[int, ...]  # the positions of those columns in the design
    varies: Bools  # (groups, varying)
    ranges: Floats  # (groups, varying, 2)
    midpoints: Floats  # (groups, columns) the middle of each column's range, which is a constant column's value
    incomplete_clusters: dict[str, pd.Index]  # the clusters that had rows with missing values


def evaluate_factors(
    request: Request, table: Mapping[str, pd.Series], recipe: Recipe | None
) -> tuple[CompleteRows, Evaluator, dict[Factor, Numbers | Categories]]:
    """Evaluate every factor on the complete rows, starting again whenever one rules out more rows."""
    recipe = copy.deepcopy(recipe or Recipe())
    rows = CompleteRows(request, table, recipe)
    while True:
        if not rows.sizes.any():
            raise EmptySampleError(add_up(tuple(rows.losses)))
        layout, weights = rows.layout(), None
        if request.weights:
            weights = np.ascontiguousarray(layout.gather(rows.numbers[request.weights].values), np.float64)
        evaluator, values = (Evaluator(rows.inputs, layout, weights, request.context, copy.deepcopy(recipe)), {})
        try:
            for factor in request.spec.factors:
                values[factor] = evaluator.value(factor)
        except UnusableRows as unusable:
            by_row = np.repeat(unusable.rows, layout.sizes) if evaluator.by_group(factor) else unusable.rows
            mask = np.zeros(len(rows.codes), bool)
            mask[layout.order[by_row]] = True
            rows.drop(mask, unusable.reason)
        else:
            return rows, evaluator, values


def build_sample(request: Request, table: Mapping[str, pd.Series], recipe: Recipe | None = None) -> Sample:
    rows, evaluator, values = evaluate_factors(request, table, recipe)
    layout, outcome = evaluator.layout, request.spec.outcome
    groups = _describe_groups(request, rows, layout, evaluator.weights)
    plan = list(plan_columns(request.spec, values, evaluator))
    by_row = [column for column, pieces in plan if not all(piece.by_group for piece in pieces)]
    _check_size(by_row, len(plan), layout)
    lines, centres = np.empty((1 + len(by_row), len(layout.order))), np.empty((len(groups), len(plan)))
    lines[0] = 0.0 if outcome is None else _outcome(outcome, values[outcome], evaluator)
    references = {v.name: v.references() for v in values.values() if isinstance(v, Categories) and v.asked.event}
    columns = tuple(column for column, _ in plan)
    values.clear()  # Each factor's memory is freed once its last column is made.
    varying: list[int] = []
    varies, ranges = [], []
    for position, column in enumerate(columns):
        pieces = plan.pop(0)[1]
        if all(piece.by_group for piece in pieces):
            low = high = _multiply(pieces, None, np.empty(len(groups)))
        else:
            low, high = layout.ranges(_multiply(pieces, layout.sizes, lines[1 + len(varying)]))
        _check_scale(column.name, low.min(), high.max())
        centres[:, position] = low + (high - low) / 2
        if (spread := _varies(low, high, column.role != "micro")).any():
            varying.append(position)
            varies.append(spread)
            ranges.append(np.stack([low, high], axis=1))
    return Sample(
        groups,
        Design(columns, evaluator.recipe, references),
        layout,
        lines[: 1 + len(varying)],
        evaluator.weights,
        tuple(varying),
        np.stack(varies, axis=1) if varying else np.zeros((len(groups), 0), bool),
        np.stack(ranges, axis=1) if varying else np.zeros((len(groups), 0, 2)),
        centres,
        {name: rows.incomplete_labels(name) for name in request.cluster},
    )


def _outcome(factor: Factor, value: Numbers | Categories, evaluator: Evaluator) -> Floats:
    if isinstance(value, Categories) or len(value.names) > 1:
        raise DataError(f"The outcome {factor.name} must be one numeric column.")
    line = value.values[0]
    _check_scale(factor.name, line.min(), line.max())
    return np.repeat(line, evaluator.layout.sizes) if evaluator.by_group(factor) else line


def _check_scale(name: str, low: float, high: float) -> None:
    size = max(-float(low), float(high))
    if size > LARGEST:
        raise DataError(f"{name} has values beyond {LARGEST:g}. Rescale it, or make them missing.")
    if 0 < size < SMALLEST:
        raise DataError(f"{name} has no value above {SMALLEST:g}. Rescale it.")


def _multiply(pieces: list[Piece], sizes: Ints | None, target: Floats) -> Floats:
    """The product of pieces, by row if the groups' `sizes` are given and otherwise by group."""
    for position, piece in enumerate(pieces):
        line = np.repeat(piece.line(), sizes) if piece.by_group and sizes is not None else piece.line()
        if position == 0:
            target[:] = line
        else:
            with np.errstate(over="ignore"):
                target *= line
    return target


def _varies(low: Floats, high: Floats, meant_constant: bool) -> Bools:
    """Whether a column varies by more than rounding in each group."""
    spread, size, overall = high - low, np.maximum(-low, high), high.max() - low.min()
    beyond_noise = spread > NOISE * size + ROUNDING * overall
    if meant_constant or (not beyond_noise.any() and spread.max() < 1e-3 * overall):
        return beyond_noise
    return spread > ROUNDING * size


def _check_size(by_row: list[Column], total: int, layout: Layout) -> None:
    groups = len(layout.sizes)
    limits.check_memory(groups * total, f"{total:,} columns for {groups:,} groups", "Absorb dummies with fe().")
    if not by_row:
        return
    terms = [column.term for column in by_row]
    widest = max(dict.fromkeys(terms), key=terms.count)
    remedy = f"The widest term is {widest}. Effects that are constant within groups belong in fe()."
    if len(by_row) > limits.MICRO_COLUMNS:
        raise DataError(
            f"The first stage has {len(by_row):,} columns, and the limit is {limits.MICRO_COLUMNS}. {remedy}"
        )
    needed = len(by_row) * (len(layout.order) + groups * len(by_row))
    limits.check_memory(needed, f"The first stage's {len(by_row):,} columns", remedy)


def _describe_groups(request: Request, rows: CompleteRows, layout: Layout, weights: Floats | None) -> Groups:
    keys = request.spec.group
    labels = {name: variable.at(layout.firsts) for name, variable in rows.labels.items()}
    numbers = {name: rows.numbers[name].values[layout.firsts].astype(np.float64) for name in request.outcomes}
    groups = Groups(
        names=keys or ("row",),
        labels=labels if keys else {"row": pd.Index(layout.firsts), **labels},
        numbers=numbers,
        sizes=layout.sizes,
        weight_sums=layout.sizes.astype(np.float64) if weights is None else layout.sums(weights),
        weights_vary=np.zeros(len(layout.sizes), bool) if weights is None else _varies(*layout.ranges(weights), True),
        dropped=add_up(tuple(rows.losses)),
    )
    for name, variable in rows.labels.items():
        group = None if name in keys else layout.first_varying(variable)
        if group is not None and name in request.cluster:
            raise DataError(
                f"Each group must lie within one cluster, but {name!r} varies within the group "
                f"{groups.describe(group)}. Cluster on a coarser column, or add {name!r} to the group."
            )
        if group is not None:
            raise DataError(
                f"An absorbed effect must be constant within groups, but {name!r} varies within the group "
                f"{groups.describe(group)}. Add it to the group, or write C({name}) in the first part. {PERIOD_EFFECTS}"
            )
    if request.group_weights:
        low, high = layout.ranges(layout.gather(rows.numbers[request.group_weights].values).astype(np.float64))
        if (uneven := _varies(low, high, True)).any():
            raise DataError(
                f"Group weights must be constant within groups, but {request.group_weights!r} varies within "
                f"the group {groups.describe(int(uneven.argmax()))}. Weights of rows go in weights=."
            )
        numbers[request.group_weights] = low + (high - low) / 2
    return groups
