"""Columns from pandas, polars, pyarrow and Dask frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gqr.errors import DataError
from gqr.io.source import LoadedColumns, Source
from gqr.io.statistics_packages import with_codes


def is_dask(data: Any) -> bool:
    return type(data).__module__.split(".")[0] in ("dask", "dask_expr") and hasattr(data, "columns")


def dask_source(frame: Any) -> Source:
    """A Dask frame's columns. Its rows are loaded partition by partition, so here it has none."""
    return from_pandas(frame._meta)


def from_pandas(frame: pd.DataFrame) -> Source:
    """The frame's columns, and the named levels of its index."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The data have several levels of column names. Flatten them to one.")
    labels = frame.columns.tolist()
    columns = [str(label) for label in labels]
    levels = {str(name): k for k, name in enumerate(frame.index.names) if name is not None and str(name) not in columns}

    def column(name: str) -> pd.Series:
        if name in levels:
            return pd.Series(frame.index.get_level_values(levels[name]), index=frame.index)
        position = columns.index(name)
        column = frame[labels[position]]  # Much quicker than by position, but a repeated label gives a frame.
        return column if isinstance(column, pd.Series) else frame.iloc[:, position]

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: column(name) for name in names}

    return with_stored_labels(Source(names=(*columns, *levels), load=load), frame.attrs)


def with_stored_labels(source: Source, attrs: Mapping[Any, Any]) -> Source:
    """Add the labels and date formats that `gqr.read` left in a frame's attrs."""
    value_labels = _mapping_in(attrs, "value_labels")
    formats = _mapping_in(attrs, "stata_formats")

    def restored(name: str, column: pd.Series) -> pd.Series:
        if name in formats and column.dtype.kind == "M":
            column = column.copy(deep=False)
            column.attrs = {"stata_format": formats[name]}
        return with_codes(column, value_labels.get(name))

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: restored(name, column) for name, column in source.load(names).items()}

    return Source(names=source.names, load=load, labels=_mapping_in(attrs, "variable_labels"))


def _mapping_in(attrs: Mapping[Any, Any], key: str) -> dict[str, Any]:
    value = attrs.get(key)
    return dict(value) if isinstance(value, Mapping) else {}


def from_arrow_table(table: Any) -> Source:
    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: from_arrow(table.column(name)) for name in names}

    return Source(names=tuple(table.column_names), load=load)


def from_arrow(column: Any) -> pd.Series:
    import pyarrow

    if pyarrow.types.is_integer(column.type) and column.null_count:  # A float would round a long identifier.
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if pyarrow.types.is_dictionary(column.type) and pyarrow.types.is_unsigned_integer(column.type.index_type):
        return _from_polars_dictionary(column)
    return column.to_pandas(date_as_object=False)


def _from_polars_dictionary(column: Any) -> pd.Series:
    """polars writes unsigned positions, which pandas does not take."""
    import pyarrow

    signed = pyarrow.dictionary(pyarrow.int64(), column.type.value_type, column.type.ordered)
    categories = column.cast(signed).to_pandas()
    if column.type.ordered or column.type.index_type != pyarrow.uint32():  # an Enum
        return categories
    # A Categorical lists its values in the order in which they were met, which must not choose the reference level.
    return categories.cat.reorder_categories(sorted(categories.cat.categories))


def from_polars(frame: Any) -> Source:
    """From an eager or a lazy frame."""
    import polars

    columns = frame.collect_schema().names()

    def load(names: Sequence[str]) -> LoadedColumns:
        # By position, since polars takes a name such as "^a$" for a pattern.
        chosen = frame.lazy().select([polars.nth(columns.index(name)) for name in names]).collect()
        return {column.name: pd.Series(_polars_values(column), copy=False) for column in chosen}

    return Source(names=tuple(columns), load=load)


def _polars_values(column: Any) -> Any:
    import polars

    if isinstance(column.dtype, polars.Enum):
        positions = column.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(positions, column.dtype.categories.to_list(), ordered=True)
    if isinstance(column.dtype, polars.Categorical):
        return pd.Categorical(column.cast(polars.String).to_numpy())
    if column.dtype.is_integer() and column.null_count():  # A float would round a long identifier.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()
