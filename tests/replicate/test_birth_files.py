"""Reading the food-stamp study's tables, on a few simulated births in the counties 1 and 2 of the state 1."""

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.replicate.birth_weight.data import read_birth_data

BIRTHS = pd.DataFrame(
    {
        "county": [1001, 1001, 1002, 1002],
        "year": 1970,
        "month": [5, 6, 5, 6],
        "race": ["white", "white", "black", "black"],
        "birth_weight": [3000, 3100, 3200, 3300],
        "male": [1, 0, 1, 0],
        "mother_age": [20, 25, 30, 35],
        "legitimate": [1, 0, 1, np.nan],
    }
)
NATALITY = pd.DataFrame(
    {
        "datayear": 0,
        "stateres": "01",
        "cntyres": ["01001", "01001", "01002", "01002"],
        "cityres": "999",
        "birmon": [5, 6, 5, 6],
        "mrace": [1, 1, 2, 2],
        "dbirwt": [3000, 3100, 3200, 3300],
        "csex": [1, 2, 1, 2],
        "dmage": [20, 25, 30, 35],
        "dlegit": [1, 2, 1, 8],
    }
)
ROLLOUT = pd.DataFrame({"county": [1001, 1002], "year": [1970, 1969], "month": [3, 1]})
CONTROLS = pd.DataFrame({"county": [1001, 1002], "year": 1970, "state": 1}).assign(
    **{name: [1.0, 2.0] for name in (*gqr.simulate.births.ANNUAL, *gqr.simulate.births.IN_1960)}
)


def read(births=BIRTHS, rollout=ROLLOUT, controls=CONTROLS, crosswalk=None, undated=None):
    return read_birth_data(births, rollout, controls, crosswalk, undated)


def with_row(births, **values):
    return pd.concat([births, births.iloc[:1].assign(**values)], ignore_index=True)


def assert_same_births(data):
    for race in ("black", "white"):
        pd.testing.assert_frame_equal(data.sample(race), read().sample(race), check_dtype=False)


def test_a_birth_is_treated_from_three_months_after_the_start():
    white = read().sample("white")
    assert white.fsp.tolist() == [0, 1]
    assert (white.adopted - white.quarter).tolist() == [1, 1]
    assert read().sample("black")[["legitimate", "unrecorded", "income"]].to_numpy().tolist() == [[1, 0, 2], [0, 1, 2]]


@pytest.mark.parametrize(
    "births",
    [
        NATALITY,
        NATALITY.rename(columns=str.upper),
        NATALITY.assign(datayear=70),
        NATALITY.assign(datayear=1970),
        NATALITY.assign(stateres=1, cntyres=[1, 1, 2, 2]),
        NATALITY.assign(county=BIRTHS.county, cntyres="01005"),
        NATALITY.astype(str),
        BIRTHS.assign(male=BIRTHS.male == 1, race=BIRTHS.race.str.title()),
        BIRTHS.assign(legitimate=[1, 0, 1, 8]),
        BIRTHS.convert_dtypes(),
        BIRTHS.assign(male=2 - BIRTHS.male, legitimate=2 - BIRTHS.legitimate),
        BIRTHS.assign(male=["Boy", "Girl", "Boy", "Girl"]),
        BIRTHS.assign(male=["garçon", "fille", "garçon", "fille"]),
        BIRTHS.assign(year=np.int8(70)),
        NATALITY.assign(csex=["1. Male", "2. Female", "1. Male", "2. Female"]),
    ],
)
def test_each_spelling_gives_the_same_births(births):
    assert_same_births(read(births))


@pytest.mark.parametrize("name", ["natl1970.csv", "natl1970.csv.zip", "natl1970.dta", "natl1970.parquet"])
def test_a_file_gives_its_year_by_its_name_and_may_hold_other_columns(name, tmp_path):
    births = with_row(NATALITY, stateres="59", cntyres="ZZZ").drop(columns="datayear").assign(other="1,5x")
    if name.endswith(".dta"):
        labels = {"csex": {1: "Male infant", 2: "Female infant"}, "mrace": {1: "White", 2: "Black"}}
        births.to_stata(tmp_path / name, write_index=False, value_labels=labels)
    else:
        (births.to_parquet if name.endswith(".parquet") else births.to_csv)(tmp_path / name, index=False)
    assert_same_births(read(tmp_path / name))


@pytest.mark.parametrize(
    ("births", "name", "code", "reason"),
    [
        (BIRTHS, "birth_weight", 9999, "birth_weight is 9999, not stated"),
        (BIRTHS, "birth_weight", np.nan, "birth_weight is missing"),
        (BIRTHS, "mother_age", 99, "mother_age is 99, not stated"),
        (BIRTHS, "legitimate", 9, "legitimate is 9, not stated"),
        (BIRTHS, "race", 9, "race is 9, not stated"),
        (BIRTHS, "race", "Asian", 'race is "asian", neither black nor white'),
        (BIRTHS, "race", None, "race is missing"),
        (NATALITY, "dbirwt", 9999, "dbirwt is 9999, not stated"),
        (NATALITY, "mrace", 0, "mrace is 0, neither black nor white"),
        (NATALITY, "cntyres", "01ZZZ", "cntyres has Z's, a foreign resident"),
        (NATALITY, "cntyres", "99999", "cntyres is 99999, not stated"),
        (NATALITY, "cntyres", "", "cntyres is missing"),
    ],
)
def test_a_code_is_dropped_counted_and_named(births, name, code, reason):
    data = read(with_row(births, **{name: code}))
    assert +data.tally.dropped == {reason: 1}
    assert_same_births(data)


@pytest.mark.parametrize(
    ("births", "name", "value"),
    [
        (BIRTHS, "birth_weight", 0),
        (BIRTHS, "birth_weight", 7.5),
        (BIRTHS, "birth_weight", 99999),
        (BIRTHS, "mother_age", 2),
        (BIRTHS, "legitimate", 2),
        (BIRTHS, "male", 2),
        (BIRTHS, "race", 1),
        (BIRTHS, "month", 13),
        (BIRTHS, "year", 99),
        (NATALITY, "dlegit", 0),
        (NATALITY, "csex", 0),
        (NATALITY, "mrace", 10),
        (NATALITY, "datayear", 85),
        (NATALITY, "stateres", 0),
        (NATALITY, "cntyres", 2001),
    ],
)
def test_an_impossible_value_is_refused_with_its_row(births, name, value):
    with pytest.raises(gqr.DataError, match=f"births table, {name} is {value} in 1 of its rows, first in row 5 "):
        read(with_row(births, **{name: value}))


def test_missing_columns_are_listed_under_both_names():
    with pytest.raises(gqr.DataError, match="missing: race or mrace, month or birmon"):
        read(BIRTHS.drop(columns=["month", "race"]))
    with pytest.raises(gqr.DataError, match="nothing gives the year"):
        read(NATALITY.drop(columns="datayear"))


def test_a_year_is_neither_taken_twice_nor_for_another(tmp_path):
    with pytest.raises(gqr.DataError, match="The year 1970 is in the births table 1 and again in the births table 2"):
        read([NATALITY, NATALITY])
    for year, message in [(1971, "datayear is 0 .* must be 1971"), (1980, "cover the same years")]:
        NATALITY.to_csv(tmp_path / f"natl{year}.csv", index=False)
        with pytest.raises(gqr.DataError, match=message):
            read(tmp_path / f"natl{year}.csv")


def test_the_user_chooses_what_becomes_of_counties_with_no_start_date():
    tables = {
        "births": with_row(BIRTHS, county=1004),
        "rollout": with_row(ROLLOUT, county=1004, year=np.nan, month=np.nan),
        "controls": with_row(CONTROLS, county=1004),
    }
    with pytest.raises(gqr.DataError, match="with 1 birth have no start date: 1004"):
        read(**tables)
    never, dropped = read(**tables, undated="never"), read(**tables, undated="drop")
    assert never.sample("white").iloc[-1][["fsp", "adopted"]].tolist() == [0, np.inf]
    assert "no start date (1004), and is taken as never treated" in never.tally.to_text()
    assert +dropped.tally.dropped == {"its county has no start date (1004)": 1}
    assert_same_births(dropped)


def test_a_birth_that_is_dropped_is_not_also_counted_as_kept():
    data = read(
        [with_row(BIRTHS, county=1004, legitimate=8), BIRTHS.assign(year=1971, legitimate=[8, 8, 1, 2])],
        with_row(ROLLOUT, county=1004, year=9999),
        pd.concat([with_row(CONTROLS, county=1004), CONTROLS.assign(year=1971)]),
        undated="drop",
    )
    assert +data.tally.dropped == {"its county has no start date (1004)": 1}
    assert +data.tally.kept == {
        "legitimate is missing, and is taken as unrecorded": 1,
        "legitimate is 8, not on the certificate, and is taken as unrecorded": 2,
        "legitimate is 2, and is taken as not legitimate": 1,
    }


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(year=table.year - 1900),
        lambda table: table.assign(stfips=1, countyfips=[1, 2], county=["Autauga", "Baldwin"]),
        lambda table: with_row(table.assign(stfips=1, countyfips=[1, 2], county=[1, 2]), stfips=2),
        lambda table: table.assign(stfips=1, countyfips=[1, 3]),
        lambda table: with_row(with_row(table, county=np.nan), county=np.nan, year=np.nan),
    ],
)
def test_each_layout_of_the_county_tables_gives_the_same_births(change):
    assert_same_births(read(BIRTHS, change(ROLLOUT), change(CONTROLS)))


@pytest.mark.parametrize("pattern", ["natl19*.csv", "natl19??.csv", "natl19[67]0.csv"])
def test_a_pattern_finds_the_yearly_files(pattern, tmp_path):
    NATALITY.to_csv(tmp_path / "natl1970.csv", index=False)
    assert_same_births(read(tmp_path / pattern))


def test_the_stand_in_is_known_as_simulated_without_being_told():
    stand_in = gqr.simulate.food_stamps(0.005)
    assert read(stand_in.births.query("year < 1970"), stand_in.rollout, stand_in.controls).is_simulated
    assert not read().is_simulated


def test_a_birth_with_no_city_has_a_county_if_the_crosswalk_gives_only_one():
    crosswalk = pd.DataFrame(
        {"nstate": 1, "stfips": 1, "countyfips": [1, 1, 2, 1, 2], "ncnty70": [1, 1, 2, 7, 7]}
    ).assign(ncity70=[999, 4, 999, 999, 5])
    assert_same_births(read(NATALITY.drop(columns="cityres"), crosswalk=crosswalk))
    with pytest.warns(gqr.SampleWarning, match="Dropped 20% of the births"):
        data = read(with_row(NATALITY, cntyres="01007").assign(cityres=""), crosswalk=crosswalk.assign(simulated=1))
    assert "1 dropped: cityres is missing, and the crosswalk has no single county" in data.tally.to_text()
    assert data.is_simulated
    assert_same_births(data)


def test_births_whose_county_another_table_lacks_are_counted():
    births = with_row(with_row(BIRTHS, county=1004), year=1971)
    with pytest.warns(gqr.SampleWarning, match="Dropped 33% of the births"):
        data = read(births)
    assert +data.tally.dropped == {
        "the roll-out table lacks its county": 1,
        "the controls table lacks its county in that year": 1,
    }
    assert_same_births(data)


@pytest.mark.parametrize("fips", [{"county": [1001, 1003]}, {"county": [1002, 56002]}])
def test_nchs_codes_are_not_joined_to_fips_codes(fips):
    with pytest.raises(gqr.DataError, match="seem to have FIPS codes"):
        read(NATALITY, ROLLOUT.assign(**fips), CONTROLS.assign(**fips))


def test_the_crosswalk_is_read_by_year_and_city():
    crosswalk = pd.DataFrame(
        {"nstate": 1, "stfips": 1, "countyfips": [1, 2, 3], "ncnty70": [7, 7, -99], "ncity70": [999, 5, -99]}
    ).assign(ncnty69=[8, 7, 9], ncity69=999)
    births = NATALITY.assign(cntyres="01007", cityres=["999", "999", "005", "005"])
    assert_same_births(read(births, crosswalk=crosswalk))
    with pytest.raises(gqr.OptionError, match="has county instead"):
        read(crosswalk=crosswalk)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rollout": ROLLOUT.assign(month=[3, np.nan])}, "month is missing .* leave both"),
        ({"rollout": ROLLOUT.assign(year=[99, 0])}, "year is 99, 0"),
        ({"rollout": with_row(ROLLOUT)}, "repeats county=1001"),
        ({"controls": with_row(CONTROLS)}, "repeats county=1001, year=1970"),
        ({"controls": CONTROLS.assign(income=["5", "(D)"])}, "controls table, column 'income' should hold numbers"),
        ({"births": BIRTHS.assign(birth_weight="3,100")}, r"with gqr.read\(path, decimal=\)"),
        ({"births": BIRTHS.iloc[:0]}, "no rows"),
        ({"births": BIRTHS.iloc[:2]}, "births to black mothers"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(tables, message):
    with pytest.raises(gqr.DataError, match=message):
        read(**tables)


def test_options_for_your_own_tables_are_refused_without_them(tmp_path):
    with pytest.raises(gqr.OptionError, match="for your own tables"):
        gqr.replicate.food_stamps(tmp_path, undated="drop")


def test_simulated_files_never_replace_real_ones(tmp_path):
    NATALITY.to_csv(tmp_path / "natl1968.csv", index=False)
    with pytest.raises(gqr.FileError, match="not one of gqr's simulated files"):
        gqr.simulate.food_stamp_files(tmp_path, 0.005)
    assert len(pd.read_csv(tmp_path / "natl1968.csv")) == len(NATALITY)
