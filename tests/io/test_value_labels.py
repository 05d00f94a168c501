import dask.dataframe as dd
import pandas as pd
import pytest
import textbook
from conftest import simulate

import gqr
from gqr.io.frames import dask_source, from_pandas
from gqr.io.read import open_source
from gqr.io.statistics_packages import labelled

CODES = {"Poor": 1, "Fair": 2, "Good": 5}


@pytest.fixture
def path(tmp_path):
    frame = pd.DataFrame({"health": [5, 1, 2, 1], "y": [1.0, 2.0, 3.0, 4.0]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"health": {1: "Poor", 2: "Fair", 5: "Good"}})
    return tmp_path / "a.dta"


def test_codes_travel_with_a_labelled_column(path):
    frame = gqr.read(path)
    assert frame.attrs["value_labels"] == {"health": {1: "Poor", 2: "Fair", 5: "Good"}}
    for data in (path, frame, frame[frame.y > 1], frame.set_index("health")):
        column = open_source(data).take(["health"])["health"]
        assert column.cat.categories.tolist() == list(CODES)
        assert column.attrs["codes"] == CODES
    assert "codes" not in frame.health.attrs


def test_codes_travel_into_dask_partitions(path):
    frame = dd.from_pandas(gqr.read(path), npartitions=2)
    for source in (dask_source(frame), from_pandas(frame[["health"]].partitions[1].compute())):
        assert source.take(["health"])["health"].attrs["codes"] == CODES


def test_a_fit_uses_the_codes_wherever_the_column_has_been(tmp_path):
    people = simulate(groups=40)[["g", "y", "d", "age"]]
    people["health"] = (people.age % 3).map({0: 1, 1: 2, 2: 5})
    labels = {"health": {number: label for label, number in CODES.items()}}
    people.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    frame = gqr.read(tmp_path / "a.dta")
    frame.to_parquet(tmp_path / "a.parquet")

    def estimates(data):
        return textbook.md("y ~ I(health * 2) | d", data, group="g", quantiles="mean").params

    expected = estimates(people)
    for data in (tmp_path / "a.dta", frame, tmp_path / "a.parquet", dd.from_pandas(frame, npartitions=3)):
        pd.testing.assert_frame_equal(estimates(data), expected)
    pd.testing.assert_frame_equal(estimates(frame[frame.health != "Fair"]), estimates(people[people.health != 2]))


def test_codes_of_a_changed_column_are_ignored(path):
    frame = gqr.read(path)
    for changed in (frame.y, frame.health.cat.rename_categories({"Poor": "Bad"})):
        assert "codes" not in from_pandas(frame.assign(health=changed)).take(["health"])["health"].attrs


@pytest.mark.parametrize(
    ("labels", "is_categorical"),
    [
        (["No", "Yes", "Unsure"], True),
        (["1. Single", "2. Married", "3. Widowed"], True),
        (["10", "20", "30"], True),
        (["1", "2", "3 (3+ in 1980)"], False),
        (["1 year", "2 years", "3 years"], False),
        (["Low", "High"], False),
        (["Low", "Low", "High"], False),
    ],
)
def test_which_labelled_columns_are_plain_numbers(labels, is_categorical):
    column = labelled(pd.Series([1, 2, 3]), dict(enumerate(labels, start=1)))
    assert column.tolist() == (labels if is_categorical else [1, 2, 3])
