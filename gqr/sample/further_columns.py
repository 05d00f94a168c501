"""Group-level columns that a fit did not read, looked up afterwards in some data by the groups' keys."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, counted, listing
from gqr.io.frames import dask_source, from_pandas, is_dask
from gqr.io.read import open_source
from gqr.sample.groups import Groups


def with_further_labels(groups: Groups, data: Any, names_by_option: Mapping[str, tuple[str, ...]]) -> Groups:
    """The data need only some of the keys, so a table of states can give the region of each state and year."""
    known = {*groups.labels, *groups.variables}
    wanted = {name: option for option, names in names_by_option.items() for name in names if name not in known}
    if not wanted:
        return groups
    source = dask_source(data) if is_dask(data) else open_source(data)
    for name, option in wanted.items():
        source.require(name, f"{option}=")
    keys = [key for key in groups.names if key in source.names] or [key for key in groups.labels if key in source.names]
    if not keys:
        raise DataError(
            f"data= is matched to the fit's groups by their keys or clusters, and has none of them: "
            f"{listing(groups.labels) or 'this fit has none, so give it cluster='}."
        )
    columns = [*keys, *wanted]
    if is_dask(data):
        source = from_pandas(data[columns].drop_duplicates().compute())
    rows = pd.DataFrame({name: column.array for name, column in source.take(columns).items()}).drop_duplicates()
    return replace(groups, labels=groups.labels | {name: _by_group(groups, rows, keys, name) for name in wanted})


def _by_group(groups: Groups, rows: pd.DataFrame, keys: list[str], name: str) -> pd.Index:
    """Rows that lack the value, or are of no group in the fit, say nothing."""
    own = pd.MultiIndex.from_arrays([groups.labels[key] for key in keys])
    rows = rows[[*keys, name]].dropna().drop_duplicates()
    rows = rows[pd.MultiIndex.from_frame(rows[keys]).isin(own)]
    index = pd.MultiIndex.from_frame(rows[keys])
    if index.has_duplicates:
        group = int(np.argmax(own.isin(index[index.duplicated()])))
        raise DataError(
            f"{name} must have one value for each {listing(keys)}, and has several where {groups.describe(group)}."
        )
    positions = index.get_indexer(own)
    if len(lacking := np.flatnonzero(positions < 0)):
        raise DataError(
            f"data= gives no {name} for {counted(len(lacking), 'group')} of the fit, such as "
            f"{groups.describe(int(lacking[0]))}."
        )
    return pd.Index(rows[name].array.take(positions))
