"""A first stage's fitted quantiles at rows of any data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.formula.factors import Names
from gqr.formula.spec import Spec, parse
from gqr.io.opening import open_source
from gqr.sample.build import EmptySampleError, build_sample
from gqr.sample.complete import Request
from gqr.stage1.effects import loadings
from gqr.stage1.reuse import locate
from gqr.stage1.stored import Stored

# Rows at a time, since each takes a copy of its group's R.
CHUNK = 50_000


def stored_spec(stored: Stored) -> Spec:
    group = stored.summaries.groups.names
    return parse(stored.formula, Names((*stored.columns, *group), stored.context), inherited=group)


def fitted(stored: Stored, data: Any) -> pd.DataFrame:
    summaries, source = stored.summaries, open_source(data, stored.context)
    spec = replace(stored_spec(stored), outcome=None)
    weights = stored.weights if any(factor.uses_group for factor in spec.factors) else None
    request = Request(spec, weights, context=stored.context)
    table = source.take(request.columns)
    index = next(iter(table.values())).index
    values = np.full((len(index), len(summaries.quantiles)), np.nan)
    try:
        sample = build_sample(request, table, summaries.design.recipe)
    except EmptySampleError:
        return pd.DataFrame(values, index, pd.Index(summaries.quantiles, name="quantile"))
    owners = np.repeat(np.arange(len(sample.groups)), sample.layout.sizes)
    places = locate(summaries.groups, sample.groups)[owners]
    for start in range(0, len(owners), CHUNK):
        rows = start + np.flatnonzero(places[start : start + CHUNK] >= 0)
        columns = [
            sample.row_values[1 + sample.varying.index(position), rows]
            if position in sample.varying
            else sample.midpoints[owners[rows], position]
            for position in summaries.varying
        ]
        weighting, identified = loadings(
            summaries.triangles[places[rows]], np.column_stack([np.ones(len(rows)), *columns])
        )
        found = np.einsum("ntp,np->nt", summaries.fits[places[rows]], weighting)
        values[sample.layout.order[rows[identified]]] = found[identified]
    return pd.DataFrame(values, index, pd.Index(summaries.quantiles, name="quantile"))
