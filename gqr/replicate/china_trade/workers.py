"""Read the trade study's workers: by commuting zone, or by state and PUMA with Autor and Dorn's crosswalks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, OptionError, listing
from gqr.replicate.inputs import InputTable, InputTally, Screen, as_words, decode, open_tables, require_separate_years
from gqr.simulate.trade import YEARS

# CLP's "2007" is the American Community Survey of 2006-08, which has the areas of the 2000 census.
PERIOD_OF_YEAR = {1990: 1990, 2000: 2000, 2006: 2007, 2007: 2007, 2008: 2007}
CROSSWALK_KEYS = ("puma1990", "puma2000")
# No currency's weekly wage has a log outside these. Wages in dollars do.
LOG_WAGES = (-15, 25)
# The published factors have three decimals, and a PUMA's add up to between 0.998 and 1.003.
_LARGEST_FACTOR = 1.01
# After Hurricane Katrina the ACS merged Louisiana's PUMAs 1801, 1802 and 1905. All lie in the zone of New Orleans.
_LOUISIANA, _MERGED_PUMA, _FORMER_PUMA = 22, 77777, 1801
_IS_FEMALE = dict.fromkeys(["1", "m", "male"], 0) | dict.fromkeys(["2", "f", "female"], 1)


@dataclass(frozen=True, kw_only=True)
class Workers:
    rows: pd.DataFrame  # czone, year, log_wage, female and weight; one row for each worker and zone
    tally: InputTally
    is_simulated: bool


def read_workers(micro: Any, crosswalks: Any, zones: pd.Series) -> Workers:
    tables = open_tables(micro, "micro file")
    crosswalk_tables = [] if crosswalks is None else open_tables(crosswalks, "crosswalk")
    shares = _read_crosswalks(crosswalk_tables) if crosswalk_tables else None
    columns = [_needed_columns(table, by_puma=shares is not None) for table in tables]
    tally = InputTally()
    parts = [_read_table(table, names, shares, zones, tally) for table, names in zip(tables, columns, strict=True)]
    require_separate_years((table, part.year.unique().tolist()) for table, part in zip(tables, parts, strict=True))

    rows = pd.concat(parts, ignore_index=True)
    rows["year"] = rows.year.map(PERIOD_OF_YEAR).astype(np.int16)
    if lacking := sorted(set(YEARS) - set(rows.year.unique().tolist())):
        raise DataError(
            f"The study needs workers in 1990, 2000 and 2007 (2006-08), and has none in {listing(lacking)}.\n"
            f"{tally.to_text()}"
        )
    if lacking_sexes := [sex for sex, female in (("men", 0), ("women", 1)) if not (rows.female == female).any()]:
        raise DataError(f"The study has a figure for each sex, but there are no {lacking_sexes[0]} among the workers.")
    is_simulated = any(table.is_simulated for table in (*tables, *crosswalk_tables))
    return Workers(rows=rows, tally=tally, is_simulated=is_simulated)


def _needed_columns(table: InputTable, by_puma: bool) -> list[str]:
    if by_puma and table.has("czone"):
        raise OptionError(
            f"The workers in {table.title} already have a czone, and crosswalks could split them a second time. "
            "Leave out the crosswalks, or that column."
        )
    if by_puma:
        return table.choose(("weight", "perwt"), "sex", "year", "log_wage", "statefip", "puma")
    if table.has("puma") and not table.has("czone"):
        raise OptionError(
            f"The workers in {table.title} have a puma and no czone. Give Autor and Dorn's cw_puma1990_czone.dta and "
            "cw_puma2000_czone.dta as the crosswalks."
        )
    if table.has("weight") or not table.has("perwt"):
        return table.choose("weight", "sex", "year", "log_wage", "czone")
    if not table.has("afactor"):
        raise table.error(
            "perwt has no afactor beside it, so a worker in several zones would count fully in each. Add the "
            "crosswalk's afactor; or name the column weight, if it is already split."
        )
    return table.choose("perwt", "sex", "year", "log_wage", "czone", "afactor")


def _read_table(
    table: InputTable, names: list[str], shares: pd.DataFrame | None, zones: pd.Series, tally: InputTally
) -> pd.DataFrame:
    weight = names[0]
    rows = table.read([name for name in names if name != "sex"], ["sex"])
    screen = Screen(table, len(rows), tally)

    screen.drop_not_stated("year", rows.year)
    screen.require("year", rows.year, rows.year.isin(PERIOD_OF_YEAR), "1990, 2000, 2006, 2007 or 2008")
    screen.drop_not_stated("log_wage", rows.log_wage)
    screen.drop(np.isneginf(rows.log_wage), "log_wage is -inf, a wage of zero")
    screen.require("log_wage", rows.log_wage, rows.log_wage.between(*LOG_WAGES), "the log of the weekly wage, or empty")
    screen.drop_not_stated(weight, rows[weight])
    screen.drop(rows[weight] == 0, f"{weight} is 0")
    screen.require(weight, rows[weight], (rows[weight] > 0) & np.isfinite(rows[weight]), "a positive number")
    sex = as_words(rows.sex)
    female = decode(sex, _IS_FEMALE)
    screen.require("sex", sex, female.notna() | sex.isna(), "m or f, male or female, or 1 for men and 2 for women")

    workers = pd.DataFrame({"year": rows.year, "log_wage": rows.log_wage, "female": female, "weight": rows[weight]})
    if shares is None:
        screen.drop_not_stated("czone", rows.czone)
        screen.drop(~rows.czone.isin(zones), "the workfile lacks its zone")
        if "afactor" in rows:
            screen.drop(rows.afactor == 0, "afactor is 0")
            screen.require("afactor", rows.afactor, rows.afactor.between(0, _LARGEST_FACTOR), "a share from 0 to 1")
            screen.mention(rows.afactor < 1, "afactor is under 1, and the weight is perwt times afactor")
            workers["weight"] = workers.weight * rows.afactor.astype(np.float64)
        workers = workers.assign(czone=rows.czone)[screen.is_kept]
    else:
        area = _read_area(rows, shares, screen)
        in_workfile = shares[shares.czone.isin(zones)]
        screen.drop(~area.isin(in_workfile.area), "the workfile lacks its zones")
        is_split = area.isin(shares.area[shares.area.duplicated()])
        screen.mention(is_split, f"its PUMA lies in several zones, and it counts in each with {weight} times afactor")
        workers = _split_over_zones(workers.assign(area=area)[screen.is_kept], in_workfile)

    screen.mention(sex.isna(), "sex is missing, so it counts only among all workers")
    for year in (2006, 2007, 2008):
        screen.mention(rows.year == year, f"year is {year}, part of the pooled 2007")
    tally.kept.update({reason: int(is_about.sum()) for reason, is_about in screen.mentions().items()})
    return workers.astype({"year": np.int16})


def _split_over_zones(workers: pd.DataFrame, shares: pd.DataFrame) -> pd.DataFrame:
    """A person counts in each zone that the PUMA overlaps, by the share of the PUMA's people who live there."""
    split = workers.merge(shares, on="area")
    split["weight"] = split.weight * split.afactor
    return split.drop(columns=["area", "afactor"])


def _area(census: Any, key: pd.Series) -> pd.Series:
    """One number for a census and a crosswalk's key, which has six digits."""
    return 1e6 * census + key.astype(np.float64)


def _read_area(rows: pd.DataFrame, shares: pd.DataFrame, screen: Screen) -> pd.Series:
    screen.drop_not_stated("statefip", rows.statefip)
    screen.drop_not_stated("puma", rows.puma)
    state = rows.statefip.astype(np.float64)
    screen.require("statefip", state, state.isin(range(1, 100)), "a state's FIPS code")
    is_covered = state.isin(shares.area % 1e6 // 10_000)
    for code in np.unique(state[screen.is_kept & ~is_covered]):
        screen.drop(state == code, f"statefip is {code:.0f}, which the crosswalks lack")

    is_merged = (state == _LOUISIANA) & (rows.puma == _MERGED_PUMA) & (rows.year > 2000)
    screen.mention(is_merged, f"puma is {_MERGED_PUMA}, merged after Hurricane Katrina, and is taken as New Orleans")
    puma = rows.puma.astype(np.float64).mask(is_merged, _FORMER_PUMA)
    screen.require("puma", puma, puma.isin(range(10_000)), "the code within the state, of up to four digits")
    area = _area(np.where(rows.year == 1990, 1990, 2000), 10_000 * state + puma)
    screen.require(
        "10,000 × statefip + puma",
        area % 1e6,
        area.isin(shares.area),
        "in that year's crosswalk. They cover the PUMAs of the 5% samples of 1990 and 2000, and the ACS has the latter",
    )
    return area


def _read_crosswalks(tables: Sequence[InputTable]) -> pd.DataFrame:
    """area, czone and afactor. Each file's key says which census it is for, so their order does not matter."""
    keys = [table.choose(CROSSWALK_KEYS)[0] for table in tables]
    if sorted(keys) != list(CROSSWALK_KEYS):
        raise OptionError(f"Give two crosswalks, one with puma1990 and one with puma2000. These have {listing(keys)}.")
    return pd.concat(map(_read_crosswalk, tables, keys), ignore_index=True)


def _read_crosswalk(table: InputTable, key: str) -> pd.DataFrame:
    rows = table.read([key, "czone", "afactor"])
    table.refuse(key, rows[key], ~rows[key].between(10_000, 999_999), "10,000 × the state's FIPS code + the PUMA")
    table.refuse("czone", rows.czone, rows.czone.isna(), "a commuting zone")
    table.refuse("afactor", rows.afactor, ~rows.afactor.between(0, _LARGEST_FACTOR), "a share from 0 to 1")
    table.require_unique(rows, [key, "czone"])
    totals = rows.groupby(key).afactor.transform("sum")
    # A crosswalk cut down to some zones falls short of 1, and rightly so.
    table.refuse(key, rows[key], totals > _LARGEST_FACTOR, "a PUMA whose values of afactor add up to at most 1")
    shares = {"area": _area(int(key.removeprefix("puma")), rows[key]), "czone": rows.czone, "afactor": rows.afactor}
    return pd.DataFrame(shares)[rows.afactor > 0]
