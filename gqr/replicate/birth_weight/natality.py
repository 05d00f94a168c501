"""Read births, under gqr's names or under NBER's names and the codes of the National Center for Health Statistics.

Each column is read by its own name, so a file may mix the two namings.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gqr.errors import DataError
from gqr.replicate.birth_weight.residence import CountyCrosswalk, read_county, residence_columns
from gqr.replicate.inputs import InputTable, InputTally, Screen, as_words, decode, require_separate_years
from gqr.simulate.births import FIRST_YEAR

RACES = ("black", "white")
# gqr's name, then NBER's.
NAMES = (
    ("race", "mrace"),
    ("month", "birmon"),
    ("birth_weight", "dbirwt"),
    ("male", "csex"),
    ("mother_age", "dmage"),
    ("legitimate", "dlegit"),
)
# A little wider than what NCHS codes: 227 to 8,165 grams, and ages from 10 to 49.
GRAMS = (100, 9000)
AGES = (10, 60)
YEARS = (1900, 2100)
COLUMNS = ("year", "month", "county", "birth_weight", "male", "mother_age", "legitimate")
# Other numbers of two digits, such as 99, are more likely codes than years.
_SHORT_YEARS = range(60, 80)
_IS_MALE = {
    **dict.fromkeys(["1", "true", "yes", "m", "male", "boy"], 1),
    **dict.fromkeys(["0", "2", "false", "no", "f", "female", "girl"], 0),
}
_YEAR_IN_NAME = re.compile(r"(?<!\d)19\d\d(?!\d)")


def read_births(
    tables: Sequence[InputTable], crosswalk: CountyCrosswalk | None, tally: InputTally
) -> dict[str, pd.DataFrame]:
    """By race: the `COLUMNS`, of which legitimate may be missing, and one that marks each kind of birth to mention."""
    columns = [_needed_columns(table, crosswalk) for table in tables]  # A bad last file shows before the first loads.
    parts = [_read_table(table, names, crosswalk, tally) for table, names in zip(tables, columns, strict=True)]
    require_separate_years((table, part.year.unique().tolist()) for table, part in zip(tables, parts, strict=True))
    all_columns = list(dict.fromkeys(name for part in parts for name in part))
    parts = [part.reindex(columns=all_columns, fill_value=False) for part in parts]

    births = {}
    for race in RACES:
        of_race = [part[part.is_black == (race == "black")].drop(columns="is_black") for part in parts]
        births[race] = pd.concat(of_race, ignore_index=True)
        if births[race].empty:
            raise DataError(f"The study needs births to {race} mothers, and none is left.\n{tally.to_text()}")
    return births


def _needed_columns(table: InputTable, crosswalk: CountyCrosswalk | None) -> list[str]:
    names = table.choose(*NAMES, *residence_columns(table, crosswalk))
    if table.has("year") or table.has("datayear"):
        return names + table.choose(("year", "datayear"))
    if _year_in_name(table) is None:
        raise table.error("nothing gives the year. Add a column year, or name the file like natl1970.csv.")
    return names


def _read_table(
    table: InputTable, names: list[str], crosswalk: CountyCrosswalk | None, tally: InputTally
) -> pd.DataFrame:
    raw = table.take(names)
    race, month, weight, sex, age, legitimacy = names[: len(NAMES)]
    numbers = {name: table.as_numbers(name, raw[name]) for name in (month, weight, age, legitimacy)}
    screen = Screen(table, len(raw[race]), tally)

    year = _read_year(raw, screen)
    births = {
        "is_black": _read_race(race, raw[race], screen),
        "year": year,
        "month": _read_month(month, numbers[month], screen),
        "county": read_county(raw, year, crosswalk, screen),
        "birth_weight": _read_range(weight, numbers[weight], GRAMS, "grams", 9999, screen),
        "male": _read_sex(sex, raw[sex], screen),
        "mother_age": _read_range(age, numbers[age], AGES, "years", 99, screen),
        "legitimate": _read_legitimacy(legitimacy, numbers[legitimacy], screen),
    }
    kept = {name: column[screen.is_kept] for name, column in births.items()}
    kept |= {name: pd.to_numeric(kept[name], downcast="integer") for name in kept if name != "legitimate"}
    return pd.DataFrame(kept | screen.mentions(), copy=False)


def with_century(year: pd.Series) -> pd.Series:
    return year.astype(np.float64) + np.where(year.isin(_SHORT_YEARS), 1900, 0)


def _year_in_name(table: InputTable) -> int | None:
    years = _YEAR_IN_NAME.findall(table.file_name)
    return int(years[0]) if len(years) == 1 else None


def _read_year(raw: dict[str, pd.Series], screen: Screen) -> pd.Series:
    table = screen.table
    if "year" in raw:
        year = with_century(table.as_numbers("year", raw["year"]))
        screen.drop_not_stated("year", year)
        screen.require("year", year, year.isin(range(*YEARS)), "a year, such as 1970 or 70")
        return year

    named = _year_in_name(table)
    code = table.as_numbers("datayear", raw["datayear"]) if "datayear" in raw else pd.Series(dtype=float)
    if named is not None and code.nunique() <= 1:
        # One digit cannot tell 1968 from 1978, but the file's name can.
        is_other_year = code.notna() & ~code.isin([named, named % 100, named % 10])
        table.refuse("datayear", code, is_other_year, f"{named} or its last digits, as in the file's name")
        return pd.Series(np.full(len(screen.is_kept), named, np.int16))

    study_years = range(FIRST_YEAR, FIRST_YEAR + 10)
    year = code.map({digits: year for year in study_years for digits in (year, year % 100, year % 10)})
    screen.drop_not_stated("datayear", code)
    screen.require("datayear", code, year.notna(), "a year from 1968 to 1977, or its last one or two digits")
    return year


def _read_race(name: str, column: pd.Series, screen: Screen) -> pd.Series:
    if name == "mrace":
        code = screen.table.as_numbers(name, column)
        screen.drop_not_stated(name, code, 9)
        screen.require(name, code, code.isin(range(9)), "1 for white, 2 for black, or another of the codes 0 to 9")
        for other in (0, *range(3, 9)):
            screen.drop(code == other, f"mrace is {other}, neither black nor white")
        return code == 2

    words = as_words(column)
    screen.drop_not_stated(name, words, "9")
    expected = '"black", "white" or another word. For the codes 1 (white) and 2 (black), name the column mrace'
    screen.require(name, words, ~words.isin(["0", "1", "2"]), expected)
    for word in words.cat.categories.difference(RACES):
        screen.drop(words == word, f'race is "{word}", neither black nor white')
    return words == "black"


def _read_month(name: str, month: pd.Series, screen: Screen) -> pd.Series:
    screen.drop_not_stated(name, month)
    screen.require(name, month, month.isin(range(1, 13)), "a month from 1 to 12")
    return month


def _read_range(
    name: str, values: pd.Series, limits: tuple[int, int], unit: str, not_stated: int, screen: Screen
) -> pd.Series:
    screen.drop_not_stated(name, values, not_stated)
    expected = f"from {limits[0]} to {limits[1]:,} {unit}, or else {not_stated} or empty if it was not stated"
    screen.require(name, values, values.between(*limits), expected)
    return values


def _read_sex(name: str, column: pd.Series, screen: Screen) -> pd.Series:
    words = as_words(column)
    if column.attrs.get("codes") and not words.cat.categories.isin(list(_IS_MALE)).all():
        words = as_words(screen.table.as_numbers(name, column))  # Value labels in other words still have their codes.
    male = decode(words, _IS_MALE)
    screen.drop_not_stated(name, words)
    spellings = sorted(words.dropna().unique())
    if name == "male" and male.isna().all() and len(spellings) == 2:  # As a control, either way round will do.
        screen.mention(words == spellings[1], f"male is the unknown word {spellings[1]!r}, and is taken as 1")
        return decode(words, {spellings[0]: 0, spellings[1]: 1})
    # 1 is a boy in either coding, so a column may use either, but not both.
    if name == "csex":
        screen.require(name, words, male.notna() & (words != "0"), "1 for a boy or 2 for a girl")
    else:
        is_mixed = (words == "2") & (words == "0").any()
        screen.require(name, words, male.notna() & ~is_mixed, "1 for a boy, and for a girl always 0 or always 2")
        screen.mention(words == "2", "male is 2, and is taken as a girl")
    return male


def _read_legitimacy(name: str, code: pd.Series, screen: Screen) -> pd.Series:
    """Whole states did not ask. Dropping their births would drop those states, so they stay in, as missing."""
    screen.drop(code == 9, f"{name} is 9, not stated")
    if name == "dlegit":
        illegitimate, expected = 2, "1 (legitimate), 2 (not), 8, 9 or empty"
    else:
        illegitimate = 0 if (code == 0).any() else 2
        expected = "1 (legitimate), always 0 or always 2 (not), 8, 9 or empty"
        screen.mention(code == 2, "legitimate is 2, and is taken as not legitimate")
    is_recorded = code.isin([1, illegitimate])
    screen.require(name, code, is_recorded | (code == 8) | code.isna(), expected)
    screen.mention(code == 8, f"{name} is 8, not on the certificate, and is taken as unrecorded")
    screen.mention(code.isna(), f"{name} is missing, and is taken as unrecorded")
    return (code == 1).astype(np.float32).where(is_recorded)
