"""One group's own IV regression as a system, and which columns are instrumented there."""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.formula.columns import Column
from gqr.stage1.summaries import Summaries
from gqr.stage2.system import ColumnRoles, Rows, System, assemble


def _with_rank(summaries: Summaries) -> list[Column]:
    """The columns that add to the earlier ones in some group."""
    by_column = zip(summaries.varying_columns, summaries.has_rank.T[1:], strict=True)
    return [column for column, by_group in by_column if by_group.any()]


def endogenous_within(summaries: Summaries) -> list[Column]:
    """The endogenous columns with a slope of their own in some group. Beside x, x:d has none if d is group-level."""
    return [column for column in _with_rank(summaries) if column.role == "endogenous"]


def instruments_within(summaries: Summaries) -> list[Column]:
    """The columns of those instruments that vary within some group beyond its regressors."""
    terms = {column.term for column in _with_rank(summaries)}
    return [column for column in summaries.columns_listed_as("instrument") if column.term in terms]


def group_system(y: Floats, columns: Sequence[Column], values: Floats, has_rank: Bools, rows: Rows) -> System:
    """From the varying `columns`, with `values` `(columns, rows)`. Regressors without rank there are left out."""
    regressors = [column for column, ranked in zip(columns, has_rank, strict=True) if ranked]
    exogenous = [column for column in regressors if column.role in ("micro", "group-level")]
    model = ColumnRoles(
        exogenous=exogenous,
        endogenous=[column for column in regressors if column.role == "endogenous"],
        internal_instruments=exogenous,
        external_instruments=[column for column in columns if column.role == "instrument"],
    )
    return assemble(y, dict(zip(columns, values, strict=True)), model, rows)


def summarised_system(summaries: Summaries, group: int) -> System:
    """With the rows of the group's R in place of its own, and no outcome."""
    r_factor = summaries.r_factors[group]
    rows = Rows(np.ones(1), np.zeros(len(r_factor), np.int64))
    has_rank = summaries.has_rank[group, 1:]
    return group_system(np.zeros((len(r_factor), 1)), summaries.varying_columns, r_factor.T[1:], has_rank, rows)
