"""A first stage's fitted quantiles at rows of any data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.errors import DataError, listing
from gqr.formula.factors import Factor
from gqr.io.read import open_source
from gqr.io.source import Source
from gqr.sample.build import Sample, build_sample
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import EmptySampleError
from gqr.sample.evaluation import depends_on_other_rows
from gqr.stage1.coefficients import loadings
from gqr.stage1.saved.reuse import SAME, locate
from gqr.stage1.saved.stored import StoredFirstStage
from gqr.stage1.summaries import Summaries
from gqr.stage1.thresholds import axis_name

# Each row takes a copy of its group's R, so only this many are done at once.
ROWS_AT_ONCE = 50_000


def fitted(stored: StoredFirstStage, data: Any) -> pd.DataFrame:
    summaries = stored.summaries
    term_state = summaries.design.term_state
    source = open_source(data, stored.context)
    model_inputs = ModelInputs(replace(stored.spec, outcome=None), context=stored.context)
    loaded = source.take(model_inputs.columns)
    index = next(iter(loaded.values())).index
    values = np.full((len(index), len(summaries.quantiles)), np.nan)
    try:
        micro_factors = {factor.factor for column in summaries.varying_columns for factor in column.factors}
        dependent = [
            factor
            for factor in model_inputs.spec.factors
            if factor.name in micro_factors and depends_on_other_rows(factor, model_inputs, loaded, term_state)
        ]
        if dependent:
            model_inputs = _request_for_fitted_rows(stored, source)
            loaded = source.take(model_inputs.columns)
        sample = build_sample(model_inputs, loaded, term_state)
    except EmptySampleError:
        pass  # No row is complete, so all stay NaN.
    else:
        if dependent:
            _require_fitted_rows(summaries, sample, dependent)
        _fill(values, summaries, sample)
    return pd.DataFrame(values, index, pd.Index(summaries.quantiles, name=axis_name(summaries.quantiles)))


def _request_for_fitted_rows(stored: StoredFirstStage, source: Source) -> ModelInputs:
    """With the outcome and the weights, if the data have them, since they decided which rows were complete."""
    spec = stored.spec
    if spec.outcome is not None and not set(spec.outcome.columns) <= set(source.names):
        spec = replace(spec, outcome=None)
    needs_weights = stored.weights in source.names or any(factor.uses_group for factor in spec.factors)
    return ModelInputs(spec, stored.weights if needs_weights else None, context=stored.context)


def _require_fitted_rows(summaries: Summaries, sample: Sample, dependent: list[Factor]) -> None:
    """A term that depends on other rows has its meaning only among the rows that it was fitted on."""
    fitted_group = locate(summaries.groups, sample.groups)
    groups = np.flatnonzero(fitted_group >= 0)
    differs = sample.groups.sizes[groups] != summaries.groups.sizes[fitted_group[groups]]
    names = {factor.name for factor in dependent}
    positions = _positions(summaries, sample)
    for coordinate, (position, column) in enumerate(zip(positions, summaries.varying_columns, strict=True)):
        if any(factor.factor in names for factor in column.factors):
            ranges = summaries.ranges[fitted_group[groups], coordinate]
            moves = np.abs(sample.midpoints[groups, position] - ranges.mean(axis=1))
            differs |= moves > SAME * np.abs(ranges).max(initial=0.0)
    if differs.any():
        raise DataError(
            f"{listing(sorted(names))} depends on other rows, so it has fitted values only on the rows of the first "
            f"stage, and the group {sample.groups.describe(int(groups[differs.argmax()]))} has others. "
            "Pass all the data and then take the rows that you want, or compute the term as a column first."
        )


def _fill(values: Floats, summaries: Summaries, sample: Sample) -> None:
    """Put the fitted values of the sample's rows into `values`, which is in the data's order."""
    group_of_row = np.repeat(np.arange(len(sample.groups)), sample.row_order.sizes)
    fitted_group_of_row = locate(summaries.groups, sample.groups)[group_of_row]
    positions = _positions(summaries, sample)
    for start in range(0, len(group_of_row), ROWS_AT_ONCE):
        rows = start + np.flatnonzero(fitted_group_of_row[start : start + ROWS_AT_ONCE] >= 0)
        groups = fitted_group_of_row[rows]
        columns = [_column(sample, position, rows, group_of_row[rows]) for position in positions]
        points = np.column_stack([np.ones(len(rows)), *columns])
        row_loadings, identified = loadings(summaries.fitter.bases(summaries.r_factors[groups]), points)
        at_rows = np.einsum("ntp,np->nt", summaries.chosen_fits[groups], row_loadings)
        values[sample.row_order.order[rows[identified]]] = at_rows[identified]


def _positions(summaries: Summaries, sample: Sample) -> list[int]:
    """Where the fitted columns stand in the sample's design, which may have more."""
    position_of = {column.name: position for position, column in enumerate(sample.design.columns)}
    if lacking := [column for column in summaries.varying_columns if column.name not in position_of]:
        raise DataError(
            f"On these data the formula does not give the fitted columns {listing(lacking)}. Give its variables the "
            "types that they had in the first stage, or fit that again."
        )
    return [position_of[column.name] for column in summaries.varying_columns]


def _column(sample: Sample, position: int, rows: Ints, groups: Ints) -> Floats:
    """One column of the design at some rows, whether or not it varies within this sample's groups."""
    if position in sample.varying:
        return sample.row_values[1 + sample.varying.index(position), rows]
    return sample.midpoints[groups, position]
