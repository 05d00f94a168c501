"""Passes over rows in blocks and on threads, against plain calculations on whole columns."""

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr import blocks
from gqr.expressions.codes import joint_codes
from gqr.sample.grouping import sort_by_group
from gqr.threads import ThreadOptions

ROWS = 3 * blocks.BLOCK_ROWS + 17
THREADS = ThreadOptions(count=3)


@pytest.fixture(autouse=True)
def threads_for_few_rows(monkeypatch):
    monkeypatch.setattr(blocks, "ROWS_WORTH_THREADS", 0)


@pytest.mark.parametrize("group_count", [1, 300, 40_000])
@pytest.mark.parametrize("layout", ["shuffled", "sorted", "each block sorted", "last row astray"])
@pytest.mark.parametrize("drops", [False, True])
def test_rows_are_arranged_as_by_a_stable_sort(group_count, layout, drops):
    random = np.random.default_rng(0)
    codes = random.integers(0, group_count, ROWS)
    if layout == "each block sorted":
        for first in range(0, ROWS, blocks.BLOCK_ROWS):
            codes[first : first + blocks.BLOCK_ROWS].sort()
    elif layout != "shuffled":
        codes.sort()
        codes[-1] *= layout == "sorted"
    keep = (random.random(ROWS) < 0.7) | (not drops)
    keep[blocks.BLOCK_ROWS : 2 * blocks.BLOCK_ROWS] = not drops
    rows = np.flatnonzero(keep)
    expected = rows[np.argsort(codes[rows], kind="stable")]

    row_order = sort_by_group(
        codes.astype(np.int32), np.bincount(codes[rows], minlength=group_count), keep if drops else None, THREADS
    )
    values = random.normal(size=ROWS)
    by_group = pd.Series(values[rows]).groupby(codes[rows])
    assert np.array_equal(row_order.order, expected)
    assert np.array_equal(row_order.firsts, expected[row_order.starts[:-1]])
    assert np.array_equal(row_order.arrange(values), values[expected])
    assert np.array_equal(row_order.ranges(row_order.arrange(values)), [by_group.min(), by_group.max()])


KEYS = {
    "small": lambda draws: (draws % 200 - 100).astype(np.int8),
    "with gaps": lambda draws: 1000 * (draws % 500) + 7,
    "many": lambda draws: draws % 50_000,
    "far apart": lambda draws: (draws % 30).astype(np.uint64) << np.uint64(59),
    "fractions": lambda draws: draws % 9 / 4,
    "logic": lambda draws: draws % 2 == 0,
}


@pytest.mark.parametrize(
    "kinds",
    [
        ["with gaps"],
        ["small", "logic"],
        ["with gaps", "small"],
        ["many", "many", "many", "many", "many"],
        ["far apart", "fractions", "with gaps"],
    ],
)
def test_combinations_of_keys_are_ranked_as_pandas_ranks_them(kinds):
    random = np.random.default_rng(0)
    columns = [KEYS[kind](random.integers(0, 10**9, ROWS)) for kind in kinds]
    given = [column.copy() for column in columns]
    expected = pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(kinds)))).ngroup()
    codes, count = joint_codes(given, THREADS)
    assert np.array_equal(codes, expected)
    assert count == expected.max() + 1
    assert all(map(np.array_equal, given, columns))


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    group = random.integers(0, 500, ROWS)
    x, kind = random.normal(size=ROWS), random.integers(0, 3, ROWS)
    data = pd.DataFrame({"g": group, "state": group // 10, "x": x, "kind": kind, "d": random.normal(size=500)[group]})
    data["y"] = data.d + x * data.d + kind + random.normal(size=ROWS)
    data.loc[random.integers(0, ROWS, 50), "x"] = np.nan
    return data


def test_a_fit_on_many_blocks_is_least_squares_on_the_rows(data):
    fit = gqr.md("y ~ x + C(kind) + x:d | d", data, group="g", quantiles="mean", threads=3)
    rows = data.dropna()
    columns = {"x": rows.x, "C(kind)[T.1]": rows.kind == 1, "C(kind)[T.2]": rows.kind == 2}
    columns |= {"x:d": rows.x * rows.d, "d": rows.d}
    design = np.column_stack([*columns.values(), np.ones(len(rows))])
    estimates = fit.tidy().set_index("term").estimate
    assert estimates[list(columns)].to_numpy() == pytest.approx(np.linalg.lstsq(design, rows.y)[0][:-1], rel=1e-9)


def test_threads_change_no_digit(data):
    one, three = (
        gqr.md("y ~ x | d", data, group="g", quantiles=0.5, bias_correction=False, threads=count) for count in (1, 3)
    )
    pd.testing.assert_frame_equal(one.tidy(), three.tidy(), check_exact=True)


def test_one_stray_value_in_the_last_block_is_seen(data):
    data.loc[ROWS - 1, ["state", "x"]] = 99, 0.0
    with pytest.raises(gqr.DataError, match=f"varies within the group g={data.g.iloc[-1]}"):
        gqr.md("y ~ x | d", data, group="g", cluster="state", threads=3)
