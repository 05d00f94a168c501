"""The food-stamp study's sample: births, joined to their county's start date and controls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, SampleWarning, counted, listing, spelt, warn
from gqr.replicate.birth_weight.natality import COLUMNS, YEARS, read_births, with_century
from gqr.replicate.birth_weight.residence import (
    LAST_STATE,
    NO_CITY,
    NOT_IN_CROSSWALK,
    CountyCrosswalk,
    has_nchs_counties,
)
from gqr.replicate.inputs import InputTable, InputTally, open_tables
from gqr.simulate.births import ANNUAL, FIRST_YEAR, IN_1960

UNDATED = ("never", "drop")
MONTHS_BEFORE_BIRTH = 3
# Tables with the same county codes lose a few odd counties. Different codes lose far more.
_MOST_UNMATCHED = 0.05
# FIPS numbers a state's counties 1, 3, 5, with few exceptions, and NCHS 1, 2, 3.
_ODD_SHARE_OF_FIPS = 0.9
_NO_START = 9999  # as a year
_NOT_IN_ROLLOUT = "the roll-out table lacks its county"
_NOT_IN_CONTROLS = "the controls table lacks its county in that year"


@dataclass(frozen=True, kw_only=True)
class BirthData:
    births: dict[str, pd.DataFrame]  # by race, with each birth's row in `county_years`
    county_years: pd.DataFrame  # the controls, and the month of the county's start, which is infinite for never
    tally: InputTally
    is_simulated: bool

    @property
    def years(self) -> list[int]:
        return sorted({int(year) for births in self.births.values() for year in births.year.unique()})

    def sample(self, race: str) -> pd.DataFrame:
        """One row for each birth, with every column of the model."""
        births = self.births[race]
        rows = births.row.to_numpy()
        columns = {name: births[name] for name in ("county", "year", "birth_weight", "male", "mother_age")}
        columns |= {name: self.county_years[name].array.take(rows) for name in ("state", *ANNUAL, *IN_1960)}

        month = _months(births.year, births.month)
        first_treated_month = self.county_years.start.to_numpy()[rows] + MONTHS_BEFORE_BIRTH
        columns["fsp"] = (month >= first_treated_month).astype(np.float32)
        columns["quarter"] = month // 3
        columns["trend"] = month // 3 - np.float32(4 * FIRST_YEAR)
        columns["adopted"] = np.ceil(first_treated_month / 3)  # the first quarter in which all births are treated
        columns["legitimate"] = births.legitimate.fillna(0)
        columns["unrecorded"] = births.legitimate.isna()
        return pd.DataFrame(columns, copy=False)


def read_birth_data(births: Any, rollout: Any, controls: Any, crosswalk: Any, undated: str | None) -> BirthData:
    birth_tables = open_tables(births, "births table")
    rollout_table = InputTable(rollout, "roll-out table")
    controls_table = InputTable(controls, "controls table")
    county_crosswalk = None if crosswalk is None else CountyCrosswalk(crosswalk)
    starts = _read_starts(rollout_table)
    county_years = _read_controls(controls_table)
    county_years["start"] = county_years.county.map(starts)
    if county_crosswalk is None and any(map(has_nchs_counties, birth_tables)):
        _refuse_fips(rollout_table, starts.index)
        _refuse_fips(controls_table, pd.Index(county_years.county.unique()))

    tally = InputTally()
    by_race = read_births(birth_tables, county_crosswalk, tally)
    by_race = {race: _match(rows, starts, county_years, tally) for race, rows in by_race.items()}
    _check_matches(by_race, tally)
    by_race = _settle_undated(by_race, starts, undated, tally)
    for births_of_race in by_race.values():
        tally.kept.update(births_of_race.drop(columns=[*COLUMNS, "row"]).sum().to_dict())

    tables = [*birth_tables, rollout_table, controls_table]
    if county_crosswalk is not None:
        tables.append(county_crosswalk.table)
    return BirthData(
        births={race: rows[[*COLUMNS, "row"]] for race, rows in by_race.items()},
        county_years=county_years,
        tally=tally,
        is_simulated=any(table.is_simulated for table in tables),
    )


def _months(year: pd.Series, month: pd.Series) -> pd.Series:
    """Months since the year zero."""
    return 12 * year.astype(np.float32) + month.astype(np.float32) - 1


def _read_by_county(table: InputTable, numbers: list[str], labels: list[str]) -> pd.DataFrame:
    """Almond, Hoynes and Schanzenbach's files give the county as stfips and countyfips."""
    if not _has_fips_columns(table):
        return table.read(["county", *numbers], labels)
    rows = table.read(["stfips", "countyfips", *numbers], labels)
    table.refuse("countyfips", rows.countyfips, rows.countyfips > 999, "three digits, without the state's")
    return rows.assign(county=1000 * rows.stfips.astype(np.float64) + rows.countyfips)


def _has_fips_columns(table: InputTable) -> bool:
    """Beside them, a column county comes first, unless it holds names, or the codes within each of several states."""
    if not table.has("stfips", "countyfips"):
        return False
    if not table.has("county"):
        return True
    try:
        codes = table.read(["county", "stfips", "countyfips"]).dropna()
    except DataError:
        return True
    return bool((codes.county == codes.countyfips).all() and codes.stfips.nunique() > 1)


def _read_starts(table: InputTable) -> pd.Series:
    """In months, by county. A county with no date has an infinite one."""
    year, month = table.choose(("fs_year", "year"), ("fs_month", "month"))
    rows = _read_by_county(table, [year, month], [])
    rows[year] = with_century(rows[year])
    has_date = (rows[year].notna() | rows[month].notna()) & (rows[year] != _NO_START) & rows.county.notna()
    otherwise = f"For a county with no start date, leave both {year} and {month} empty"
    table.refuse(
        year, rows[year], has_date & ~rows[year].isin(range(*YEARS)), f"a year, such as 1970 or 70. {otherwise}"
    )
    table.refuse(month, rows[month], has_date & ~rows[month].isin(range(1, 13)), f"from 1 to 12. {otherwise}")
    rows["start"] = _months(rows[year], rows[month]).where(has_date, np.inf)
    return _identified(table, rows, ["county"]).set_index("county").start


def _read_controls(table: InputTable) -> pd.DataFrame:
    has_state = table.has("state") or not _has_fips_columns(table)
    rows = _read_by_county(table, ["year", *ANNUAL, *IN_1960], ["state"] if has_state else [])
    if not has_state:
        rows["state"] = rows.stfips
    rows["year"] = with_century(rows.year)
    table.refuse("year", rows.year, rows.year.notna() & ~rows.year.isin(range(*YEARS)), "a year, such as 1970 or 70")
    return _identified(table, rows, ["county", "year"])


def _identified(table: InputTable, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row without its keys, such as a total, belongs to no birth. Births that find no row are counted."""
    rows = rows.dropna(subset=keys).reset_index(drop=True)
    table.require_unique(rows, keys)
    return rows


def _refuse_fips(table: InputTable, counties: pd.Index) -> None:
    """About half of NCHS's codes are also the FIPS code of some other county, so a join would go wrong unseen."""
    is_mostly_odd = np.mean(counties % 2 == 1) > _ODD_SHARE_OF_FIPS
    if _has_fips_columns(table) or counties.max() // 1000 > LAST_STATE or is_mostly_odd:
        raise table.error(
            "the counties seem to have FIPS codes, but the births' cntyres has NCHS's, which differ. Give Almond, "
            "Hoynes and Schanzenbach's nat_cwalk.dta as the crosswalk, or give the births a column county."
        )


def _match(births: pd.DataFrame, starts: pd.Series, county_years: pd.DataFrame, tally: InputTally) -> pd.DataFrame:
    keys = ["county", "year"]
    rows = pd.MultiIndex.from_frame(county_years[keys]).get_indexer(pd.MultiIndex.from_frame(births[keys]))
    in_rollout = births.county.isin(starts.index).to_numpy()
    tally.dropped[_NOT_IN_ROLLOUT] += int((~in_rollout).sum())
    tally.dropped[_NOT_IN_CONTROLS] += int((in_rollout & (rows < 0)).sum())
    return births.assign(row=rows.astype(np.int32))[in_rollout & (rows >= 0)].reset_index(drop=True)


def _check_matches(by_race: dict[str, pd.DataFrame], tally: InputTally) -> None:
    advice = "Check that all tables give the counties the same codes, and cover the same years."
    if empty := [race for race, births in by_race.items() if births.empty]:
        raise DataError(f"No birth to a {empty[0]} mother finds its county. {advice}\n{tally.to_text()}")
    unmatched = sum(tally.dropped[reason] for reason in (NO_CITY, NOT_IN_CROSSWALK, _NOT_IN_ROLLOUT, _NOT_IN_CONTROLS))
    share = unmatched / (unmatched + sum(map(len, by_race.values())))
    if share > _MOST_UNMATCHED:
        warn(SampleWarning(f"Dropped {share:.0%} of the births, since another table lacks their county. {advice}"))


def _settle_undated(
    by_race: dict[str, pd.DataFrame], starts: pd.Series, undated: str | None, tally: InputTally
) -> dict[str, pd.DataFrame]:
    is_undated = {race: births.county.isin(starts.index[np.isinf(starts)]) for race, births in by_race.items()}
    counties = pd.concat([births.county[is_undated[race]] for race, births in by_race.items()])
    if counties.empty:
        return by_race
    if undated is None:
        raise DataError(
            f"Counties with {counted(len(counties), 'birth')} have no start date: {listing(np.unique(counties), 5)}. "
            "Every county had food stamps by 1975, so their dates may only be unknown. Leave them out with "
            f"{spelt('undated', 'drop')}, or take them as never treated with {spelt('undated', 'never')}."
        )
    reason = f"its county has no start date ({listing(np.unique(counties), 5)})"
    if undated == "drop":
        tally.dropped[reason] += len(counties)
        return {race: births[~is_undated[race]].reset_index(drop=True) for race, births in by_race.items()}

    tally.kept[f"{reason}, and is taken as never treated"] += len(counties)
    return by_race
