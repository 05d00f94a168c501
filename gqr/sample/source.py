"""One view of whatever `data=` is: its column names, and the few columns that a model uses."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, OptionError, nearest

Table = dict[str, pd.Series]


@dataclass(frozen=True)
class Source:
    names: tuple[str, ...]
    load: Callable[[Sequence[str]], Table]
    labels: Mapping[str, str] = field(default_factory=dict)  # descriptions of columns, as Stata keeps them

    def require(self, name: str, option: str) -> None:
        if name not in self.names:
            raise DataError(f"{option} names {name!r}, which is not a column. {nearest(name, self.names)}")

    def take(self, names: Sequence[str]) -> Table:
        counts = Counter(self.names)
        for name in names:
            self.require(name, "The model")
            if counts[name] > 1:
                raise DataError(f"The data have {counts[name]} columns named {name!r}. Rename or remove all but one.")
        return self.load(names)


def is_dask(data: Any) -> bool:
    return type(data).__module__.split(".")[0] in ("dask", "dask_expr") and hasattr(data, "columns")


def dask_source(frame: Any) -> Source:
    """A Dask frame's columns. Its rows are loaded partition by partition, so here it has none."""
    return from_pandas(frame._meta)


def open_source(data: Any, context: Mapping[str, Any] | None = None) -> Source:
    source = _open(data)
    arrays = {
        name: value
        for name, value in (context or {}).items()
        if isinstance(value, np.ndarray | pd.Series) and value.ndim == 1 and name not in source.names
    }
    if not arrays or not source.names:
        return source
    # An array with a value for each row acts as a column, so that it is masked and sorted with the rest.
    first = source.load(source.names[:1])[source.names[0]]
    extra = {name: _aligned(name, value, first) for name, value in arrays.items() if len(value) == len(first)}

    def load(names: Sequence[str]) -> Table:
        return source.load([n for n in names if n not in extra]) | {n: extra[n] for n in names if n in extra}

    return Source((*source.names, *extra), load, source.labels)


def _aligned(name: str, values: Any, column: pd.Series) -> pd.Series:
    if isinstance(values, pd.Series) and not values.index.equals(column.index):
        raise DataError(f"The series {name!r} in context= has another index than the data. Make it a column.")
    return pd.Series(values)


def _open(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, pd.DataFrame):
        return from_pandas(data)
    if isinstance(data, str | os.PathLike):
        from gqr.sample.files import open_file

        return open_file(data)
    if is_dask(data):
        raise OptionError("This function takes data that fit in memory. Call .compute() on the Dask frame.")
    library = type(data).__module__.split(".")[0]
    if library == "polars" and hasattr(data, "collect_schema"):
        return Source(tuple(data.collect_schema().names()), lambda names: _polars(data, names))
    if library == "pyarrow" and hasattr(data, "column_names"):
        return Source(tuple(data.column_names), lambda names: {n: from_arrow(data.column(n)) for n in names})
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return from_pandas(pd.DataFrame(data))
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from error
    raise OptionError(
        f"data must be a pandas, polars or Dask frame, a pyarrow table or a path, not a {type(data).__name__}."
    )


def from_pandas(frame: pd.DataFrame) -> Source:
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The data have several levels of column names. Flatten them to one.")
    columns = [str(name) for name in frame.columns]
    levels = {str(name): k for k, name in enumerate(frame.index.names) if name is not None and str(name) not in columns}

    def load(names: Sequence[str]) -> Table:
        return {
            name: pd.Series(frame.index.get_level_values(levels[name]), index=frame.index)
            if name in levels
            else frame.iloc[:, columns.index(name)]
            for name in names
        }

    labels = frame.attrs.get("variable_labels")
    return Source((*columns, *levels), load, dict(labels) if isinstance(labels, Mapping) else {})


def from_arrow(column: Any) -> pd.Series:
    """Whole numbers with nulls stay whole, where a float would round a long identifier."""
    if str(column.type).startswith(("int", "uint")) and column.null_count:
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if hasattr(column.type, "index_type") and str(column.type.index_type).startswith("uint"):
        column = column.cast(column.type.value_type)
    return column.to_pandas(date_as_object=False)


def _polars(frame: Any, names: Sequence[str]) -> Table:
    import polars

    table: Table = {}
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
