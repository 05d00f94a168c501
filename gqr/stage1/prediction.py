"""A first stage's fitted quantiles at rows of any data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.io.opening import open_source
from gqr.sample.build import EmptySampleError, Sample, build_sample
from gqr.sample.complete import Request
from gqr.stage1.coefficients import loadings
from gqr.stage1.fitters import EXACT
from gqr.stage1.reuse import locate
from gqr.stage1.stored import Stored
from gqr.stage1.summaries import Summaries

# Each row takes a copy of its group's R, so only this many are done at once.
ROWS_AT_ONCE = 50_000


def fitted(stored: Stored, data: Any) -> pd.DataFrame:
    summaries = stored.summaries
    source = open_source(data, stored.context)
    spec = replace(stored.spec, outcome=None)
    needs_weights = any(factor.uses_group for factor in spec.factors)
    request = Request(spec, stored.weights if needs_weights else None, context=stored.context)
    loaded = source.take(request.columns)
    index = next(iter(loaded.values())).index
    values = np.full((len(index), len(summaries.quantiles)), np.nan)
    try:
        sample = build_sample(request, loaded, summaries.design.recipe)
    except EmptySampleError:
        pass  # No row is complete, so all stay NaN.
    else:
        _fill(values, summaries, sample)
    return pd.DataFrame(values, index, pd.Index(summaries.quantiles, name="quantile"))


def _fill(values: Floats, summaries: Summaries, sample: Sample) -> None:
    """Put the fitted values of the sample's rows into `values`, which is in the data's order."""
    group_of_row = np.repeat(np.arange(len(sample.groups)), sample.layout.sizes)
    fitted_group_of_row = locate(summaries.groups, sample.groups)[group_of_row]
    for start in range(0, len(group_of_row), ROWS_AT_ONCE):
        rows = start + np.flatnonzero(fitted_group_of_row[start : start + ROWS_AT_ONCE] >= 0)
        groups = fitted_group_of_row[rows]
        columns = [_column(sample, position, rows, group_of_row[rows]) for position in summaries.varying]
        points = np.column_stack([np.ones(len(rows)), *columns])
        row_loadings, identified = loadings(summaries.r_factors[groups], points)
        at_rows = np.einsum("ntp,np->nt", summaries.fits[EXACT][groups], row_loadings)
        values[sample.layout.order[rows[identified]]] = at_rows[identified]


def _column(sample: Sample, position: int, rows: Ints, groups: Ints) -> Floats:
    """One column of the design at some rows, whether or not it varies within this sample's groups."""
    if position in sample.varying:
        return sample.row_values[1 + sample.varying.index(position), rows]
    return sample.midpoints[groups, position]
