"""Columns from pandas, polars, pyarrow and Dask frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gqr.errors import DataError
from gqr.io.source import LoadedColumns, Source
from gqr.io.value_labels import with_codes


def is_dask(data: Any) -> bool:
    return type(data).__module__.split(".")[0] in ("dask", "dask_expr") and hasattr(data, "columns")


def dask_source(frame: Any) -> Source:
    """A Dask frame's columns. Its rows are loaded partition by partition, so here it has none."""
    return from_pandas(frame._meta)


def from_pandas(frame: pd.DataFrame) -> Source:
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The data have several levels of column names. Flatten them to one.")
    columns = [str(name) for name in frame.columns]
    levels = {str(name): k for k, name in enumerate(frame.index.names) if name is not None and str(name) not in columns}

    value_labels = _mapping_in(frame.attrs, "value_labels")

    def column(name: str) -> pd.Series:
        if name in levels:
            return pd.Series(frame.index.get_level_values(levels[name]), index=frame.index)
        return frame.iloc[:, columns.index(name)]

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: with_codes(column(name), value_labels.get(name)) for name in names}

    return Source(names=(*columns, *levels), load=load, labels=_mapping_in(frame.attrs, "variable_labels"))


def _mapping_in(attrs: Mapping[Any, Any], key: str) -> dict[str, Any]:
    value = attrs.get(key)
    return dict(value) if isinstance(value, Mapping) else {}


def from_arrow(column: Any) -> pd.Series:
    """Whole numbers with nulls stay whole, where a float would round a long identifier."""
    if str(column.type).startswith(("int", "uint")) and column.null_count:
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if hasattr(column.type, "index_type") and str(column.type.index_type).startswith("uint"):
        column = column.cast(column.type.value_type)
    return column.to_pandas(date_as_object=False)


def from_polars(frame: Any, names: Sequence[str]) -> LoadedColumns:
    import polars

    table: LoadedColumns = {}
    for column in frame.lazy().select([polars.nth(frame.collect_schema().names().index(n)) for n in names]).collect():
        if isinstance(column.dtype, polars.Enum):
            codes = column.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
            values = pd.Categorical.from_codes(codes, column.dtype.categories.to_list())
        elif column.dtype.is_integer() and column.null_count():
            values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        else:
            values = column.to_numpy()
        table[column.name] = pd.Series(values, copy=False)
    return table
