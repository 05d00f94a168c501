"""Open `data=`, whether it is a frame or a path."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, OptionError
from gqr.io.files import open_file
from gqr.io.frames import from_arrow_table, from_pandas, from_polars, is_dask
from gqr.io.source import LoadedColumns, Source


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

    def load(names: Sequence[str]) -> LoadedColumns:
        loaded = source.load([name for name in names if name not in extra])
        return loaded | {name: extra[name] for name in names if name in extra}

    return Source(names=(*source.names, *extra), load=load, labels=source.labels)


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
        return open_file(data)
    if is_dask(data):
        raise OptionError("This function takes data that fit in memory. Call .compute() on the Dask frame.")
    library = type(data).__module__.split(".")[0]
    if library == "polars" and hasattr(data, "collect_schema"):
        return from_polars(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow_table(data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return from_pandas(pd.DataFrame(data))
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from error
    raise OptionError(
        f"data must be a pandas, polars or Dask frame, a pyarrow table or a path, not a {type(data).__name__}."
    )
