"""Each zone's employment shares by industry, from which the instrument is built."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from gqr.errors import DataError
from gqr.replicate.inputs import InputTable
from gqr.simulate.trade import YEARS

_KEYS = ["czone", "yr"]


@dataclass(frozen=True)
class SectorShares:
    by_zone: pd.DataFrame  # a row for each zone and period, and a column for each period and four-digit industry

    @property
    def clusters(self) -> pd.Index:
        """Three-digit industries, over both periods."""
        return self.by_zone.columns.get_level_values("sic") // 10

    def of(self, zones: pd.DataFrame) -> pd.DataFrame:
        """In the rows of `zones`. A zone that is not listed has none of these industries."""
        if not set(_KEYS) <= set(zones.columns):
            raise DataError("The shares are matched by czone and yr, which the quantile file lacks.")
        return self.by_zone.reindex(pd.MultiIndex.from_frame(zones[_KEYS].astype(float)), fill_value=0.0)


def read_shares(data: Any) -> SectorShares:
    table = InputTable(data, "shares")
    (period,) = table.choose(["yr", "t2"])
    rows = table.read(["czone", period, "sic", "share"]).astype(float)
    starts = dict(zip(YEARS[:2] if period == "yr" else (0, 1), YEARS[:2], strict=True))
    table.refuse(period, rows[period], ~rows[period].isin(starts), " or ".join(map(str, starts)))
    for name in ("czone", "sic", "share"):
        table.refuse(name, rows[name], ~(rows[name] >= 0), "a number that is not negative")
    table.require_unique(rows, ["czone", period, "sic"])
    rows["yr"] = rows["period"] = rows[period].map(starts).astype(float)
    return SectorShares(rows.pivot_table("share", _KEYS, ["period", "sic"], "sum", fill_value=0.0).sort_index(axis=1))
