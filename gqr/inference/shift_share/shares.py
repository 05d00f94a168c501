"""Match a frame of shares to a fit's groups, and its columns to their clusters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import DataError, OptionError, counted, listing
from gqr.expressions.variables import label
from gqr.stage2.clusters import Clustering

SECTOR = "sector"
SECTOR_CLUSTER = "broad sector"


class Shares(NamedTuple):
    values: Floats  # (groups, sectors)
    clustering: Clustering  # of the sectors


def read_shares(frame: Any, sector_clusters: Any, groups: pd.Index, row_count: int | None) -> Shares:
    """`row_count` is that of a second stage's data, whose `groups` are positions. Otherwise it is None."""
    if not isinstance(frame, pd.DataFrame):
        raise OptionError(
            f"shares is a pandas frame with a row for each group and a column for each sector, not a "
            f"{type(frame).__name__}."
        )
    if row_count is None:
        frame = _by_key(frame, groups)
    elif len(frame) == row_count:
        frame = frame.iloc[groups]
    else:
        raise DataError(
            f"A second stage's groups are the {counted(row_count, 'row')} of its data, so shares needs those rows in "
            f"their order, and it has {len(frame):,}."
        )
    if frame.columns.has_duplicates:
        raise DataError(
            f"shares has several columns for {listing(frame.columns[frame.columns.duplicated()].unique())}."
        )
    if others := [name for name, dtype in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]:
        raise DataError(f"Each column of shares is a sector's, but these hold no numbers: {listing(others)}.")
    values = frame.to_numpy(np.float64, na_value=np.nan)
    if (is_unknown := ~np.isfinite(values).all(axis=0)).any():
        raise DataError(
            f"The shares of {listing(frame.columns[is_unknown], 3)} are missing or infinite in some groups. Where a "
            "group has none of a sector, write 0, as with shares.fillna(0)."
        )
    return Shares(values, _clustering(frame.columns.to_flat_index(), sector_clusters))


def _by_key(frame: pd.DataFrame, groups: pd.Index) -> pd.DataFrame:
    keys = list(groups.names)
    if set(keys) <= set(frame.columns):
        frame = frame.set_index(keys)
    elif len(keys) > 1 and set(frame.index.names) == set(keys):
        frame = frame.reorder_levels(keys)
    if list(frame.index.names) not in (keys, [None] * len(keys)):
        raise DataError(f"shares must be indexed as the fit's groups are, by {listing(keys)}, or have those columns.")
    if frame.index.has_duplicates:
        raise DataError(
            f"shares has several rows for the group {frame.index[frame.index.duplicated()].tolist()[0]}. If it has one "
            "for each sector, make those columns, with pivot()."
        )
    positions = frame.index.get_indexer(groups)
    if (positions < 0).any():
        raise DataError(
            f"shares has no row for {counted(int((positions < 0).sum()), 'group')} of the fit, by {listing(keys)}: "
            f"{listing(groups[positions < 0], 3)}. Check that the keys have one type in both. A group that has none "
            "of any sector needs a row of zeros, as from shares.reindex(fit.groups).fillna(0)."
        )
    return frame.iloc[positions]


def _clustering(sectors: pd.Index, given: Any) -> Clustering:
    """Its labels are text, which a saved fit can hold whatever the columns are named by."""
    if given is None:
        return Clustering(np.arange(len(sectors)), {SECTOR: pd.Index([label(sector) for sector in sectors])})
    if isinstance(given, Mapping | pd.Series):
        by_sector = dict(given.items())
        clusters = [by_sector.get(sector) for sector in sectors]
    elif pd.api.types.is_list_like(given) and len(given) == len(sectors):
        clusters = list(given)
    else:
        raise OptionError(
            f"sector_clusters is a dict or Series by sector, or a list with an entry for each of the "
            f"{counted(len(sectors), 'column')} of shares."
        )
    codes, distinct = pd.Series(clusters, dtype=object).factorize()
    if (codes < 0).any():
        raise DataError(f"sector_clusters gives no cluster for {listing(sectors[codes < 0], 3)}.")
    return Clustering(codes, {SECTOR_CLUSTER: pd.Index([label(cluster) for cluster in distinct])})
