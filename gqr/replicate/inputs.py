"""Load a study's input table, and check that it has what the study needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, listing
from gqr.io.opening import open_source
from gqr.sample.variables import interpret, read_variable


def load(data: Any, what: str, numbers: Sequence[str], labels: Sequence[str] = ()) -> pd.DataFrame:
    """From a path or a frame. `numbers` must be numeric."""
    source = open_source(data)
    if missing := [name for name in (*labels, *numbers) if name not in source.names]:
        raise DataError(f"The {what} lacks the columns {listing(missing, 60)}.")
    table = {name: column.reset_index(drop=True) for name, column in source.take([*labels, *numbers]).items()}
    for name in numbers:
        if not isinstance(table[name].dtype, np.dtype) or table[name].dtype.kind not in "iuf":
            variable = interpret(read_variable(name, table[name]), "number")
            table[name] = pd.Series(variable.values, dtype=np.float64)
            if variable.missing is not None:
                table[name] = table[name].mask(variable.missing)
    return pd.DataFrame(table, copy=False)


def require_unique(frame: pd.DataFrame, keys: list[str], what: str) -> None:
    if (repeated := frame.duplicated(keys)).any():
        example = ", ".join(f"{key}={frame[key][repeated].iloc[0]}" for key in keys)
        raise DataError(f"The {what} must have one row for each {' and '.join(keys)}, but repeats {example}.")
