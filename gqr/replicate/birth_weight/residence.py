"""The mother's county. NCHS numbers states and counties in its own way, and not alike in all years."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import OptionError
from gqr.replicate.inputs import InputTable, Screen, as_words

LAST_STATE = 51  # of NCHS's, with the District of Columbia. Higher codes are abroad.
NOT_IN_CROSSWALK = "the crosswalk has no county for its stateres, cntyres and cityres in that year"
NO_CITY = "cityres is missing, and the crosswalk has no single county for its stateres and cntyres in that year"
_NO_CODE = -99  # in the crosswalk
_ABROAD = re.compile(r"\d*z+")


class CountyCrosswalk:
    """Almond, Hoynes and Schanzenbach's nat_cwalk.dta: from each year's NCHS codes to FIPS codes."""

    def __init__(self, data: Any) -> None:
        self.table = InputTable(data, "county crosswalk")
        self.table.choose("nstate", "stfips", "countyfips")

    def counties(self, year: int, state: pd.Series, county: pd.Series, city: pd.Series) -> np.ndarray:
        """1,000 × the state's FIPS code + the county's. It is NaN where the crosswalk has none.

        A birth with no city has a county if all the cities of its NCHS county lie in one.
        """
        keys = ["nstate", f"ncnty{year % 100}", f"ncity{year % 100}"]
        rows = self.table.read([*keys, "stfips", "countyfips"]).astype(np.float64).dropna()
        rows = rows[(rows[keys[1]] != _NO_CODE) & (rows.countyfips != _NO_CODE)].drop_duplicates()
        self.table.require_unique(rows, keys)
        fips = 1000 * rows.stfips + rows.countyfips
        by_city = fips.set_axis(_place(*(rows[key] for key in keys)))
        of_county = fips.groupby(_place(rows.nstate, rows[keys[1]], 0))
        by_county = of_county.first()[of_county.nunique() == 1]
        return np.where(city.isna(), _place(state, county, 0).map(by_county), _place(state, county, city).map(by_city))


def _place(state: pd.Series, county: pd.Series, city: pd.Series | int) -> pd.Series:
    return 1_000_000 * state + 1000 * county + city


def residence_columns(table: InputTable, crosswalk: CountyCrosswalk | None) -> list[Any]:
    if crosswalk is None:
        return ["stateres", "cntyres"] if has_nchs_counties(table) else [("county", "cntyres")]
    if table.has("county") and not table.has("cntyres"):
        raise OptionError(f"The crosswalk is for cntyres, but {table.title} has county instead. Leave it out.")
    return ["stateres", "cntyres", "cityres"] if table.has("cityres") else ["stateres", "cntyres"]


def has_nchs_counties(table: InputTable) -> bool:
    return table.has("cntyres") and not table.has("county")


def read_county(
    raw: dict[str, pd.Series], year: pd.Series, crosswalk: CountyCrosswalk | None, screen: Screen
) -> pd.Series:
    """A column county as it is; or else 1,000 × state + county, in FIPS codes if there is a crosswalk."""
    if "county" in raw:
        county = screen.table.as_numbers("county", raw["county"])
        screen.drop_not_stated("county", county)
        return county

    state = _read_code("stateres", raw["stateres"], screen)
    screen.drop_not_stated("stateres", state)
    screen.require("stateres", state, state.isin(range(1, 100)), "NCHS's code of a state, from 1 to 99")
    screen.drop(state > LAST_STATE, f"stateres is above {LAST_STATE}, a foreign resident")

    code = _read_code("cntyres", raw["cntyres"], screen)
    screen.drop_not_stated("cntyres", code, 99999)
    prefix, county = code // 1000, code % 1000
    is_possible = county.isin(range(1, 1000)) & ((prefix == 0) | (prefix == state))
    screen.require("cntyres", code, is_possible, "the county's three digits, alone or after those of stateres")
    if crosswalk is None:
        return 1000 * state + county

    city = _read_code("cityres", raw["cityres"], screen) if "cityres" in raw else pd.Series(np.nan, state.index)
    screen.require("cityres", city, city.isin(range(1000)) | city.isna(), "a code of up to three digits")
    fips = np.full(len(year), np.nan)
    for one_year in year[screen.is_kept].unique():
        rows = (year == one_year).to_numpy()
        fips[rows] = crosswalk.counties(int(one_year), state[rows], county[rows], city[rows])
    screen.drop(np.isnan(fips) & city.isna(), NO_CITY)
    screen.drop(np.isnan(fips), NOT_IN_CROSSWALK)
    return pd.Series(fips)


def _read_code(name: str, column: pd.Series, screen: Screen) -> pd.Series:
    """Foreign residents have Z's in place of digits."""
    words = as_words(column)
    if abroad := [word for word in words.cat.categories if _ABROAD.fullmatch(word)]:
        screen.drop(words.isin(abroad), f"{name} has Z's, a foreign resident")
        column = words.cat.remove_categories(abroad)
    return screen.table.as_numbers(name, column).astype(np.float64)
