"""How often a fit reads a Dask frame, and common slopes over its partitions."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.stage1.common_slopes import profile

OPTIONS = {"group": "g", "quantiles": [0.25, 0.5]}
COMMON = {**OPTIONS, "slopes": "common"}
READS = []


def rows_of(sizes):
    """`rare` varies in the last groups alone, and `slip` is group-level but for one group."""
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, noise, slips = random.normal(size=(3, len(g)))
    d, effect = random.normal(size=(2, len(sizes)))[:, g]
    rare = (g >= 2 * len(sizes) // 3) * random.random(len(g))
    columns = {"g": g, "x": x, "d": d, "rare": rare, "slip": np.where(g == 4, slips, np.cos(g))}
    return pd.DataFrame(columns).assign(w=random.uniform(1, 3, len(g)), y=d + effect + x + rare + noise)


def in_thirds(rows):
    """Whole groups, with their keys out of order."""
    third = rows.g * 3 // (rows.g.max() + 1)

    def read(part):
        READS.append(part)
        return rows[third == part]

    return dd.from_map(read, [2, 0, 1], meta=rows[:0])


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gqr.GqrWarning)
        return function(*arguments, **options), [str(warning.message) for warning in caught]


def assert_as_in_memory(function, formula, rows, **options):
    expected, expected_warnings = with_warnings(function, formula, rows, **options)
    found, found_warnings = with_warnings(function, formula, in_thirds(rows), whole_groups=True, **options)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-8, atol=1e-11)
    assert str(found.summary()) == str(expected.summary())
    assert found_warnings == expected_warnings
    return found


@pytest.mark.parametrize(
    ("formula", "sizes", "options", "read_count"),
    [
        ("y ~ 1 | d", [60] * 30, {}, 1),
        ("y ~ 1 | d", [60] * 30, {"weights": "w"}, 1),
        ("y ~ x | d", [120] * 30, {}, 1),
        ("y ~ 1 | d", [20] * 10 + [60] * 20, {}, 1),
        ("y ~ 1 | d", [60] * 10 + [20] * 20, {}, 2),
        ("y ~ x | d", [20] * 30, {}, 2),
        ("y ~ x | d", [20] * 30, {"bias_correction": True}, 2),
        ("y ~ x | d", [20] * 30, {"slopes": "common"}, 1),
        # One partition takes itself for part of a sample that needs no count of ties, or no pooled slopes.
        ("y ~ 1 | d", [60] * 10 + [20] * 20, {"weights": "w"}, 3),
        ("y ~ rare | d", [20] * 30, {}, 3),
    ],
)
def test_the_data_are_read_again_only_to_correct(formula, sizes, options, read_count):
    READS.clear()
    assert_as_in_memory(gqr.md, formula, rows_of(sizes), **OPTIONS, **options)
    assert len(READS) == 3 * read_count


@pytest.mark.parametrize("bias_correction", ["auto", True])
def test_the_correction_passes_over_a_partition_whose_groups_are_all_too_small(bias_correction):
    rows = rows_of([1] * 10 + [20] * 20)
    assert_as_in_memory(gqr.md, "y ~ x | d", rows, **OPTIONS, bias_correction=bias_correction)


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (gqr.md, "y ~ rare + x | d", {"weights": "w", "quantiles": [0.1, 0.5, "mean"]}),
        (gqr.md, "y ~ x | d", {"quantiles": None, "below": [0.0, 1.0]}),
        (gqr.md, "y ~ 1 | d", {}),
        (gqr.md, "round(y) ~ I(x > 0) + I(rare > 0.5) | d", {}),
        (gqr.md, "pmax(y, 0.5) ~ x | d", {}),
        (gqr.md, "I(y + 1e9 * (x > 2.5)) ~ x + rare | d", {}),
        (gqr.clp, "y ~ x + rare | d + slip", {}),
        (gqr.chen, "y ~ x | d", {"group_quantiles": 0.5, "small_sample": True}),
    ],
)
def test_common_slopes_equal_those_in_memory(function, formula, options):
    options = {name: value for name, value in (COMMON | options).items() if value is not None}
    assert_as_in_memory(function, formula, rows_of([1, *[24, 35] * 22]), **options)


def test_so_does_the_test_that_slopes_are_common():
    rows = rows_of([30] * 90)
    found = assert_as_in_memory(gqr.md, "y ~ x | d", rows.assign(y=rows.y + rows.x * rows.d), **COMMON)
    assert "the slopes move with d" in str(found.summary())


def test_a_saved_stage_with_common_slopes_serves_on_dask():
    rows = rows_of([30] * 45)
    stage = gqr.first_stage("y ~ x + rare", in_thirds(rows), **COMMON)
    assert_as_in_memory(gqr.clp, "y ~ x + rare | d", rows, first_stage=stage)
    found, expected = gqr.clp("y ~ x + rare | d", rows, first_stage=stage), gqr.clp("y ~ x + rare | d", rows, **COMMON)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-8)


def test_distributional_controls_match_on_the_slopes_of_all_partitions():
    rows = rows_of([12] * 36)
    rows = rows.assign(unit=rows.g // 4, time=rows.g % 4 + 1, adopted=np.where(rows.g < 4, 4, np.nan))
    dating = {"unit": "unit", "time": "time", "adopted": "adopted"}
    assert_as_in_memory(gqr.did, "y ~ x", rows, **dating, method="distributional", slopes="common", quantiles=0.5)


def test_only_rows_near_the_fit_leave_their_partitions(monkeypatch):
    rows, near_rows, counts = rows_of([200] * 90), profile.ProfileLoss.near_rows, []

    def counted(loss, radius):
        near = near_rows(loss, radius)
        counts.append(len(near.weights))
        return near

    monkeypatch.setattr(profile.ProfileLoss, "near_rows", counted)
    monkeypatch.setattr(profile, "MOST_GATHERED", 100)
    gqr.first_stage("y ~ x + rare", in_thirds(rows), **COMMON)
    assert 0 < max(counts) < len(rows) / 10
    with pytest.raises(gqr.DataError, match=r"0\.25 quantile rest on .* of 18,000 rows.*mass point"):
        gqr.first_stage("pmax(y, 2) ~ x", in_thirds(rows), **COMMON)
