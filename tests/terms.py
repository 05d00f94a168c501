"""Ways to look at what a formula's terms come to, and simulated data on which least squares is the right answer."""

import numpy as np
import pandas as pd
import textbook

from gqr.formula.factors import Names
from gqr.formula.spec import parse
from gqr.io.read import open_source
from gqr.sample.build import build_sample
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import EmptySampleError

TWO_WAY = " + fe(state) + fe(year)"


def design(terms, data, context=None):
    """The columns that the terms give, in the data's order, with NaN in the rows that are dropped."""
    source = open_source(data.assign(outcome=0.0, all_rows=0))
    context = context or {}
    model_inputs = ModelInputs(
        parse(f"outcome ~ {terms}", Names(source.names, context), ("all_rows",)), context=context
    )
    try:
        sample = build_sample(model_inputs, source.take(model_inputs.columns))
    except EmptySampleError:
        return pd.DataFrame({terms: np.full(len(data), np.nan)})
    values = np.tile(sample.midpoints, (len(sample.row_order.order), 1))
    values[:, list(sample.varying)] = sample.row_values[1:].T
    names = [column.name for column in sample.design.columns]
    return pd.DataFrame(values, sample.row_order.order, names).reindex(range(len(data)))


def column(term, data, context=None):
    return design(term, data, context).squeeze(axis=1).to_numpy()


def panel():
    """Simulated people in 24 states and 6 years: x and e vary within the groups g, and d and c do not."""
    random = np.random.default_rng(0)
    cells = pd.DataFrame(
        [(state, year) for state in range(24) for year in range(2000, 2006)], columns=["state", "year"]
    )
    cells["g"] = cells.index
    cells[["d", "c"]] = random.normal(size=(len(cells), 2))
    rows = cells.loc[cells.index.repeat(20)].reset_index(drop=True)
    rows["treat"] = 1 * (rows.state < 12)
    rows["post"] = 1 * (rows.year >= 2003)
    rows["girl"] = random.integers(0, 2, len(rows))
    rows[["x", "e"]] = random.normal(size=(len(rows), 2))
    return rows.assign(y=rows.x + rows.d + rows.treat * rows.post + random.normal(size=len(rows)))


def mean_fit(formula, data, **options):
    """With a least-squares first stage, pooled minimum distance is least squares."""
    return textbook.md(formula, data, **{"group": "g", "quantiles": "mean", **options})


def estimates(formula, data, **options):
    return mean_fit(formula, data, **options).params.iloc[:, 0]


def ols(y, *columns):
    """Least squares, with the constant last."""
    return np.linalg.lstsq(np.column_stack([*columns, np.ones(len(y))]).astype(float), y, rcond=None)[0]


def two_way_dummies(rows):
    return np.column_stack([pd.get_dummies(rows.state), pd.get_dummies(rows.year)])
