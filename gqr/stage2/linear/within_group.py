"""One group's own IV regression as a system, and which columns are instrumented there."""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.formula.columns import Column, Role
from gqr.stage1.summaries import Summaries
from gqr.stage2.linear.system import ColumnRoles, System, SystemRows, assemble


def _with_rank(summaries: Summaries) -> list[Column]:
    """The columns that add to the earlier ones in some group."""
    by_column = zip(summaries.varying_columns, summaries.has_rank.T[1:], strict=True)
    return [column for column, by_group in by_column if by_group.any()]


def endogenous_within(summaries: Summaries) -> list[Column]:
    """The endogenous columns with a slope of their own in some group, and their products with exogenous variables.

    So e:t counts if e does. Beside an exogenous x, x:d does not if d is group-level.
    """
    return _acting_within(summaries, "endogenous")


def instruments_within(summaries: Summaries) -> list[Column]:
    """The instruments that vary within some group beyond its regressors, and their products likewise."""
    return _acting_within(summaries, "instrument")


def _acting_within(summaries: Summaries, role: Role) -> list[Column]:
    """The varying columns that have the same factors as one with rank, apart from exogenous ones."""

    def factors(*roles: Role) -> set[str]:
        return {part.factor for column in summaries.columns_listed_as(*roles) for part in column.multiplicands}

    # A factor on both sides of the third part, as t is in "e:t ~ q:t", instruments itself.
    exogenous = factors("micro", "group-level") | (factors("endogenous") & factors("instrument"))

    def own_factors(column: Column) -> frozenset[str] | str:
        return frozenset(part.factor for part in column.multiplicands) - exogenous or column.term

    with_rank = {own_factors(column) for column in _with_rank(summaries) if column.role == role}
    varying = [column for column in summaries.varying_columns if column.role == role]
    return [column for column in varying if own_factors(column) in with_rank]


def is_identified_somewhere(summaries: Summaries) -> bool:
    """Whether some group has an endogenous column, and as many instruments as it has such columns."""
    roles = np.array([column.role for column in summaries.varying_columns])
    has_rank = summaries.has_rank[:, 1:]
    endogenous = has_rank[:, roles == "endogenous"].sum(axis=1)
    instruments = has_rank[:, roles == "instrument"].sum(axis=1)
    return bool(((endogenous > 0) & (instruments >= endogenous)).any())


def group_system(y: Floats, columns: Sequence[Column], values: Floats, has_rank: Bools, rows: SystemRows) -> System:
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
    rows = SystemRows(np.ones(1), np.zeros(len(r_factor), np.int64))
    has_rank = summaries.has_rank[group, 1:]
    return group_system(np.zeros((len(r_factor), 1)), summaries.varying_columns, r_factor.T[1:], has_rank, rows)
