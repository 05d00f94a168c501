"""Parquet files and folders, and the categories of polars and Arrow."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gqr
from gqr.io.read import open_source


def save(folder, parts):
    for name, columns in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(columns).to_parquet(folder / name)
    return folder


def values(column):
    return [None if pd.isna(value) else value for value in column.tolist()]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.float32([1]), [2.0**26 + 1]),
        (np.int8([1]), [2**40]),
        ([1], [1.5]),
        ([None], ["a"]),
        ([np.nan], ["a"]),
        (pd.Categorical(["b"]), ["a"]),
        (pd.Categorical(["b"]), pd.Categorical([f"a{k}" for k in range(200)])),
    ],
)
def test_a_folder_has_the_widest_of_its_types(tmp_path, first, second):
    save(tmp_path, {"0.parquet": {"a": first}, "1.parquet": {"a": second}})
    assert values(gqr.read(tmp_path).a) == values(pd.Series(first)) + list(second)


def test_a_column_that_only_later_files_have(tmp_path):
    save(tmp_path, {"0.parquet": {"a": [1]}, "1.parquet": {"b": [2**53 + 1], "a": [2]}})
    assert values(gqr.read(tmp_path).b) == [None, 2**53 + 1]


def test_types_that_do_not_mix_name_their_files(tmp_path):
    save(tmp_path, {"0.parquet": {"a": [1]}, "1.parquet": {"a": ["x"]}})
    with pytest.raises(gqr.FileError, match=r"'a'.*int64 in .*0\.parquet.*string in .*1\.parquet"):
        gqr.read(tmp_path)


def test_partitions_are_columns_and_stray_files_are_not_data(tmp_path):
    parts = {
        "year=1990/fips=01/iso=NA/part.parquet": {"y": [1, 2]},
        "year=2000/fips=1/iso=C%C3%B4te/000000_0": {"y": [3]},
        "year=__HIVE_DEFAULT_PARTITION__/fips=12/iso=DE/part.parquet": {"y": [4]},
        "_temporary/part.parquet": {"y": [5]},
    }
    save(tmp_path, parts)
    for stray in ("README.txt", "_SUCCESS", "year=1990/.part.parquet.crc"):
        (tmp_path / stray).write_text("Notes")
    assert {name: values(column) for name, column in gqr.read(tmp_path).items()} == {
        "y": [1, 2, 3, 4],
        "year": [1990, 1990, 2000, None],
        "fips": ["01", "01", "1", "12"],
        "iso": ["NA", "NA", "Côte", "DE"],
    }


def test_a_file_outside_the_partitions_is_refused(tmp_path):
    save(tmp_path, {"year=1990/0.parquet": {"y": [1]}, "all.parquet": {"y": [1], "year": [1990]}})
    with pytest.raises(gqr.FileError, match=r"all\.parquet is in no folder year="):
        gqr.read(tmp_path)


def test_a_damaged_part_is_refused(tmp_path):
    save(tmp_path, {"0.parquet": {"a": [1]}})
    (tmp_path / "1.parquet").write_bytes(b"")
    with pytest.raises(gqr.FileError, match=r"1\.parquet"):
        gqr.read(tmp_path)


def test_a_delta_table_is_refused(tmp_path):
    with pytest.raises(gqr.FileError, match="Delta"):
        gqr.read(save(tmp_path, {"0.parquet": {"a": [1]}, "_delta_log/0.parquet": {"a": [1]}}))


@pytest.mark.parametrize(
    ("dtype", "categories"), [(pl.Categorical, ["1", "2", "3"]), (pl.Enum(["3", "9", "1", "2"]), ["3", "9", "1", "2"])]
)
def test_declared_categories_survive_polars_arrow_and_parquet(tmp_path, dtype, categories):
    frame = pl.DataFrame({"kind": pl.Series(["2", "3", None, "1"], dtype=dtype)})
    frame.write_parquet(tmp_path / "a.parquet")
    exports = (frame.to_arrow(), tmp_path / "a.parquet", tmp_path)
    declares_in_exports = frame.to_arrow().schema.field("kind").metadata is not None  # polars 1.10 does not.
    for data in (frame, frame.lazy(), *exports):
        kind = open_source(data).take(["kind"])["kind"]
        assert values(kind) == ["2", "3", None, "1"]
        if data is exports[0] and not declares_in_exports:
            pytest.skip("This polars leaves the order of categories out of what it exports.")
        assert kind.cat.categories.tolist() == categories
        assert kind.cat.ordered == isinstance(dtype, pl.Enum)


def test_labels_survive_a_copy_in_parquet(tmp_path):
    frame = pd.DataFrame({"sex": pd.Categorical(["Male", "Female"], ["Male", "Female"])})
    frame.attrs = {"value_labels": {"sex": {1: "Male", 2: "Female"}}, "variable_labels": {"sex": "Sex"}}
    frame.to_parquet(tmp_path / "a.parquet")
    assert gqr.read(tmp_path / "a.parquet").attrs == frame.attrs
