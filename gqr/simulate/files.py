"""The simulated studies as files, in the layouts in which the real ones are published."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, FileError, listing
from gqr.io.read import open_file
from gqr.io.writing import PathLike, make_folder, replacing
from gqr.simulate.births import FIRST_YEAR, YEARS, food_stamps
from gqr.simulate.designs import Seed, generator
from gqr.simulate.simulated_label import MARK
from gqr.simulate.trade import trade_wages, trade_zones

# NCHS numbers the states in this order, without the gaps.
_STATE_FIPS = np.array([code for code in range(1, 57) if code not in (3, 7, 14, 43, 52)])
_REST_OF_COUNTY = 999  # as a city's code
# Each of these spoils a few further births, which a reader must drop.
_UNUSABLE: tuple[dict[str, Any], ...] = (
    {"dbirwt": 9999},
    {"mrace": 9},
    {"mrace": 3},
    {"dmage": 99},
    {"dlegit": 9},
    {"stateres": "57", "cntyres": "57ZZZ", "cityres": "ZZZ"},
)
_UNUSABLE_SHARE = 0.002


def food_stamp_files(folder: PathLike, scale: float = 0.05, *, seed: Seed = 0) -> dict[str, Any]:
    """Write simulated births as NBER's yearly natality files, and Almond, Hoynes and Schanzenbach's county files.

    Births with the codes for "not stated", other races and foreign residents come on top of those of `food_stamps`.

    Parameters
    ----------
    folder : path
        Where to write.
    scale, seed
        As in `food_stamps`.

    Returns
    -------
    dict
        The paths, as arguments for `gqr.replicate.food_stamps`.

    Examples
    --------
    >>> list(gqr.simulate.food_stamp_files("simulated", 0.01))
    ['births', 'rollout', 'controls', 'crosswalk']
    """
    tables = food_stamps(scale, seed=seed)
    path = make_folder(folder)
    counties = _county_codes(tables.controls)
    fips = counties[["stfips", "countyfips"]]
    rollout = tables.rollout.rename(columns={"year": "fs_year", "month": "fs_month"}).join(fips, on="county")
    controls = tables.controls.join(fips, on="county")
    return {
        "births": [
            _write(_natality(births, counties, int(year)), path / f"natl{year}.csv")
            for year, births in tables.births.groupby("year")
        ],
        "rollout": _write(rollout.drop(columns="county"), path / "foodstamps.dta"),
        "controls": _write(controls.drop(columns=["county", "state"]), path / "controls.csv"),
        "crosswalk": _write(counties, path / "nat_cwalk.dta"),
    }


def _county_codes(controls: pd.DataFrame) -> pd.DataFrame:
    """By the stand-in's county. NCHS's codes change in 1970, so that they must be read by year."""
    state = controls.groupby("county").state.first()
    place = state.groupby(state).cumcount()
    codes = {"nstate": state, "stfips": _STATE_FIPS[state - 1], "countyfips": 2 * place + 1}
    for year in range(FIRST_YEAR, FIRST_YEAR + YEARS):
        codes[f"ncnty{year % 100}"] = place + (1 if year < 1970 else 2)
        codes[f"ncity{year % 100}"] = _REST_OF_COUNTY
    return pd.DataFrame(codes)


def _natality(births: pd.DataFrame, counties: pd.DataFrame, year: int) -> pd.DataFrame:
    state = counties.nstate.map("{:02}".format)
    county = state + counties[f"ncnty{year % 100}"].map("{:03}".format)
    usable = pd.DataFrame(
        {
            "datayear": year % 10,
            "stateres": births.county.map(state),
            "cntyres": births.county.map(county),
            "cityres": str(_REST_OF_COUNTY),
            "birmon": births.month,
            "csex": 2 - births.male,
            "mrace": np.where(births.race == "black", 2, 1),
            "dmage": births.mother_age,
            "dbirwt": births.birth_weight,
            "dlegit": (2 - births.legitimate).fillna(8).astype(np.int8),
        }
    )
    some = usable.iloc[:: round(1 / _UNUSABLE_SHARE)]
    return pd.concat([usable, *(some.assign(**codes) for codes in _UNUSABLE)])


def trade_files(
    folder: PathLike,
    zones: Any = None,
    crosswalks: Sequence[Any] | None = None,
    *,
    rows: int = 500_000,
    seed: Seed = 0,
) -> dict[str, Any]:
    """Write `trade_wages` as workers by state and PUMA, under IPUMS's names, with 2007 spread over 2006-08.

    A PUMA in several zones mixes their wages, which weakens the planted effect.

    Parameters
    ----------
    folder : path
        Where to write.
    zones : DataFrame
        It may be the real workfile. If it is not given, it is simulated and written too.
    crosswalks : two DataFrames
        Likewise.
    rows, seed
        As in `trade_wages`.

    Returns
    -------
    dict
        The paths, as arguments for `gqr.replicate.adh`.

    Examples
    --------
    >>> list(gqr.simulate.trade_files("simulated", rows=100_000))
    ['workfile', 'crosswalks', 'micro']
    """
    path = make_folder(folder)
    files: dict[str, Any] = {}
    if zones is None:
        zones = trade_zones(seed=seed)
        files["workfile"] = _write(zones, path / "workfile_china.dta")
    workers = trade_wages(zones, rows=rows, seed=seed).data
    if crosswalks is None:
        by_census = {census: _crosswalk(zones, census) for census in (1990, 2000)}
        crosswalks = list(by_census.values())
        files["crosswalks"] = [_write(one, path / f"cw_puma{census}_czone.dta") for census, one in by_census.items()]

    random = generator(seed)
    key = np.empty(len(workers), np.int64)
    for name, in_census in (("puma1990", workers.year == 1990), ("puma2000", workers.year > 1990)):
        key[in_census] = _draw_pumas(workers.czone[in_census], crosswalks, name, random)
    census = {
        "YEAR": workers.year + np.where(workers.year == 2007, random.integers(-1, 2, len(workers)), 0),
        "STATEFIP": key // 10_000,
        "PUMA": key % 10_000,
        "PERWT": workers.weight,
        "SEX": np.where(workers.sex == "f", 2, 1),
        "log_wage": workers.log_wage,
    }
    return files | {"micro": _write(pd.DataFrame(census), path / "workers.csv")}


def _crosswalk(zones: pd.DataFrame, census: int) -> pd.DataFrame:
    """Each zone has two PUMAs to itself, and shares a third with the next zone in its state."""
    if "statefip" not in zones:
        raise DataError("zones needs the column statefip, to give them PUMAs.")
    state = zones.groupby("czone").statefip.first().astype(np.int64)
    czone = state.index.to_series()
    neighbour = czone.groupby(state).shift(-1)
    first_puma = 10_000 * state + 100 * (1 + state.groupby(state).cumcount()) + (0 if census == 1990 else 2)
    parts = [(0, czone, 1.0), (1, czone, 1.0), (2, czone.where(neighbour.notna()), 0.7), (2, neighbour, 0.3)]
    return pd.concat(
        pd.DataFrame({f"puma{census}": first_puma + step, "czone": zone, "afactor": share}).dropna()
        for step, zone, share in parts
    ).reset_index(drop=True)


def _draw_pumas(czone: pd.Series, crosswalks: Sequence[Any], name: str, random: np.random.Generator) -> np.ndarray:
    """PUMAs have about the same population, so a zone's people live in each in proportion to afactor."""
    crosswalk = next(
        (one for one in crosswalks if {name, "czone", "afactor"} <= set(getattr(one, "columns", ()))), None
    )
    if crosswalk is None:
        raise DataError(f"crosswalks must be two frames, one of which has {name}, czone and afactor.")
    if lacking := sorted(set(czone.unique()) - set(crosswalk.czone)):
        raise DataError(f"The crosswalk with {name} lacks the zones {listing(lacking)}.")
    areas = crosswalk.groupby("czone")
    keys = np.empty(len(czone), np.int64)
    for zone, rows in czone.groupby(czone).indices.items():
        area = areas.get_group(zone)
        keys[rows] = random.choice(area[name], len(rows), p=area.afactor / area.afactor.sum())
    return keys


def _write(frame: pd.DataFrame, path: Path) -> Path:
    """These are the real files' names, so a file that is not itself simulated is never replaced."""
    if path.exists() and MARK not in open_file(path).names:
        raise FileError(f"{path} exists, and is not one of gqr's simulated files. Choose another folder.")
    marked = frame.assign(**{MARK: np.int8(1)})
    with replacing(path) as stream:
        if path.suffix == ".dta":
            marked.to_stata(stream, write_index=False)
        else:
            marked.to_csv(stream, index=False, lineterminator="\n")
    return path
