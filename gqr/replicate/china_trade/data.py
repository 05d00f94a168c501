"""The trade study's inputs: zones, and either their wage quantiles or their workers. What is not given is simulated."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gqr.replicate.china_trade.workers import Workers, read_workers
from gqr.replicate.inputs import InputTable, as_words
from gqr.simulate.designs import Simulation
from gqr.simulate.trade import CONTROLS, INSTRUMENT, TREATMENT, YEARS, trade_wages, trade_zones

PERCENTS = range(5, 100, 5)
# In the order of CLP's figures: each sample's mean in the workfile, and its `class` in the authors' file.
MEANS = {"All": "d_avg_lnwkwage", "Women": "d_avg_lnwkwage_f", "Men": "d_avg_lnwkwage_m"}
_CLASSES = {"All": "all", "Women": "f", "Men": "m"}
_ZONE_COLUMNS = [TREATMENT, INSTRUMENT, *CONTROLS, "timepwt48"]


@dataclass(frozen=True, kw_only=True)
class TradeData:
    zones: pd.DataFrame | None
    changes: dict[str, pd.DataFrame] = field(default_factory=dict)  # by sample, from a quantile file
    workers: Workers | None = None
    planted: Simulation | None = None
    zone_note: str
    wage_note: str
    has_mean_of_same_wages: bool  # so that a figure may show the mean beside the quantiles


def read_trade_data(
    workfile: Any, quantile_file: Any, micro: Any, crosswalks: Any, *, simulated: bool, seed: int
) -> TradeData:
    zones, are_zones_real = None, False
    if workfile is not None:
        table = InputTable(workfile, "workfile")
        zones, are_zones_real = _read_zones(table), not (simulated or table.is_simulated)
    elif quantile_file is None:
        zones = _read_zones(InputTable(trade_zones(seed=seed), "workfile"))
    zone_note = _note(are_zones_real)

    if quantile_file is not None:
        table = InputTable(quantile_file, "quantile file")
        are_wages_real = not (simulated or table.is_simulated)
        return TradeData(
            zones=zones,
            changes=_read_changes(table),
            zone_note=zone_note,
            wage_note=_note(are_wages_real),
            has_mean_of_same_wages=zones is not None and are_wages_real == are_zones_real,
        )

    assert zones is not None
    planted = trade_wages(zones, seed=seed) if micro is None else None
    workers = read_workers(planted.data if planted else micro, crosswalks, zones.czone)
    are_wages_real = not (planted or simulated or workers.is_simulated)
    zone_kind = "real" if are_zones_real else "simulated"
    if planted:
        wage_note = f"Simulated wages with a planted effect, over {zone_kind} zones."
    elif are_wages_real == are_zones_real:
        wage_note = zone_note
    else:
        wage_note = f"{'Real' if are_wages_real else 'Simulated'} wages, over {zone_kind} zones."
    return TradeData(
        zones=zones,
        workers=workers,
        planted=planted,
        zone_note=zone_note,
        wage_note=wage_note,
        has_mean_of_same_wages=not planted and are_wages_real == are_zones_real,
    )


def _note(is_real: bool) -> str:
    return "Real data." if is_real else "Simulated data."


def _read_zones(table: InputTable) -> pd.DataFrame:
    zones = table.read(["czone", "yr", *_ZONE_COLUMNS, *MEANS.values()], ["statefip"])
    table.refuse("yr", zones.yr, ~zones.yr.isin(YEARS[:2]), "the start of the period: 1990 or 2000")
    table.require_unique(zones, ["czone", "yr"])
    return zones


def _read_changes(table: InputTable) -> dict[str, pd.DataFrame]:
    """With the quantiles' columns named as `gqr.second_stage` expects them."""
    outcomes = {f"d_p{percent}_lnwkwage": f"q{percent / 100}" for percent in PERCENTS}
    rows = table.read([*_ZONE_COLUMNS, *outcomes], ["class", "statefip"]).rename(columns=outcomes)
    classes = as_words(rows["class"])
    if lacking := [code for code in _CLASSES.values() if code not in classes.cat.categories]:
        raise table.error(f"class must take the values all, f and m, and lacks {', '.join(lacking)}.")
    if table.has("czone", "yr"):
        keys = table.read(["czone", "yr"]).assign(**{"class": classes})
        table.require_unique(keys[classes.isin(_CLASSES.values())], ["czone", "yr", "class"])
        rows = rows.assign(czone=keys.czone, yr=keys.yr)
    return {sample: rows[classes == code] for sample, code in _CLASSES.items()}
