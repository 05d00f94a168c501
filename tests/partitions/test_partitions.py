import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import textbook
from distributed import Client, LocalCluster
from expected import warnings_matching
from oracles import assert_same_fit

import gqr
from gqr.partitions import merge
from gqr.stage1.common_slopes.profile import ProfileLoss

FORMULA = "y ~ x + kind + I(age^2) | t + C(region) + fe(year) | d ~ z + mean(x2)"
OPTIONS = {"group": ["state", "year"], "cluster": "state", "weights": "w", "quantiles": [0.25, 0.5]}
LOST_STATE = "Missing values remove 1 whole cluster: state = 9"


@pytest.fixture(scope="module")
def frame(_people):
    """With a level that only the last groups have, a treatment that varies in one, and holes."""
    data = _people.assign(
        kind=np.where(_people.female, "b", np.where((_people.g > 110) & (_people.age > 50), "c", "a"))
    )
    return data.assign(
        t=data.c.where(data.g != 5, data.x2), y=data.y.mask(data.index % 97 == 0), d=data.d.mask(data.state == 9)
    )


def in_parts(parts):
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=parts[0][:0])


def scattered(frame):
    """Groups split across partitions, and an empty partition."""
    return in_parts([frame[:1000:2], frame[:0], frame[1:1000:2], frame[1000:2011], frame[2011:]])


@pytest.fixture(scope="class")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def compare(data, **options):
    with warnings_matching(LOST_STATE, "1 whole group.*t varies within the group"):
        return textbook.compare(FORMULA, data, at={"kind": "a"}, **OPTIONS, **options)


def assert_same_comparison(data, frame, **options):
    found = compare(data, **options)
    expected = compare(frame)
    for method in expected:
        assert_same_fit(found[method], expected[method], rtol=1e-9)
        assert found[method].params.index.equals(expected[method].params.index)
        assert found[method].groups.equals(expected[method].groups)
        assert found[method].dropped["rows"].to_dict() == expected[method].dropped["rows"].to_dict()


class TestOnACluster:
    def test_all_three_families_equal_the_pandas_path(self, client, frame):
        assert_same_comparison(scattered(frame), frame)

    def test_an_error_on_a_worker_is_the_same_error(self, client, frame):
        with pytest.raises(gqr.DataError, match="Weights cannot be negative"):
            textbook.md(FORMULA, scattered(frame.assign(w=frame.w - (frame.index == 2500) * 9)), **OPTIONS)

    @pytest.mark.parametrize("are_known", [True, False])
    def test_intervals_survive_the_shuffle(self, client, people, are_known):
        people["band"] = pd.cut(people.age, [5, 30, 45, 100])
        parts = dd.from_pandas(people, 3)
        parts = parts if are_known else parts.assign(band=parts.band.cat.as_unknown())
        found, expected = (textbook.md("y ~ band | d", data, group="g", quantiles=0.5) for data in (parts, people))
        assert found.params.index.equals(expected.params.index)
        assert_same_fit(found, expected)

    def test_a_killed_worker_changes_nothing(self, client, frame, tmp_path):
        class Poison:
            """Kills the first worker that compares a column with it, which happens after the shuffle."""

            def __float__(self):
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return 0.5
                os._exit(1)

        with pytest.warns(gqr.SampleWarning, match=LOST_STATE):
            found = textbook.md("y ~ I(x * float(half)) | d", scattered(frame), context={"half": Poison()}, **OPTIONS)
        assert (tmp_path / "killed").exists()
        with pytest.warns(gqr.SampleWarning, match=LOST_STATE):
            expected = textbook.md("y ~ I(x / 2) | d", frame, **OPTIONS)
        assert_same_fit(found, expected, rtol=1e-9)

    def test_nor_does_one_that_dies_with_summaries_still_to_be_fetched(self, client, frame, monkeypatch):
        join_groups, killed = merge._join_groups, []

        def kill_then_join(*arguments):
            if not killed:
                holdings = client.has_what()
                killed.append(max(holdings, key=lambda worker: len(holdings[worker])))
                assert holdings[killed[0]]
                os.kill(client.run(os.getpid, workers=killed)[killed[0]], signal.SIGKILL)
            return join_groups(*arguments)

        monkeypatch.setattr(merge, "_join_groups", kill_then_join)
        assert_same_comparison(scattered(frame), frame)
        assert killed[0] not in client.nthreads()

    def test_nor_does_one_that_dies_between_the_passes_of_common_slopes(self, client, people, monkeypatch):
        near_rows, killed = ProfileLoss.near_rows, []

        def kill_then_gather(profile, radius):
            if not killed:
                holder = client.who_has(profile._parts.items[:1]).popitem()[1][0]
                killed.append(holder)
                os.kill(client.run(os.getpid, workers=killed)[holder], signal.SIGKILL)
            return near_rows(profile, radius)

        options = {"group": "g", "quantiles": 0.25, "slopes": "common", "bias_correction": True}
        expected = textbook.md("y ~ x | d", people, **options)
        monkeypatch.setattr(ProfileLoss, "near_rows", kill_then_gather)
        assert_same_fit(textbook.md("y ~ x | d", scattered(people), **options), expected, rtol=1e-9)
        assert killed[0] not in client.nthreads()

    def test_the_default_correction_starts_from_fits_that_the_workers_kept(self, client, small_groups):
        options = {"group": "g", "quantiles": 0.25}
        found, expected = (gqr.md("y ~ x | c", data, **options) for data in (scattered(small_groups), small_groups))
        assert "bias-corrected" in str(found.summary())
        assert_same_fit(found, expected, rtol=1e-9)


def test_the_local_scheduler_reads_a_folder_of_parquet(frame, tmp_path):
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), 4)):
        part = frame.iloc[rows]
        part.astype({"kind": "category"}).to_parquet(tmp_path / f"{k}.parquet", index=False)
    assert_same_comparison(dd.read_parquet(tmp_path), frame)


def test_whole_groups_skip_the_shuffle_and_a_split_group_is_an_error(frame, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    assert_same_comparison(
        in_parts([frame[frame.state == 9], *(frame[(frame.state != 9) & (frame.g // 50 == k)] for k in range(3))]),
        frame,
        whole_groups=True,
    )
    with pytest.raises(gqr.DataError, match="several partitions, such as state="):
        textbook.md(FORMULA, scattered(frame), whole_groups=True, **OPTIONS)


def test_a_first_stage_is_the_same_and_can_be_reused(frame):
    found, expected = (
        textbook.first_stage("y ~ x + kind", data, group="g") for data in (scattered(frame).set_index("g"), frame)
    )
    pd.testing.assert_frame_equal(found.conf_int(), expected.conf_int(), rtol=1e-8)
    with pytest.warns(gqr.SampleWarning, match="Missing values remove 4 whole"):
        reused = textbook.md("y ~ x + kind | d", scattered(frame), first_stage=expected)
    with pytest.warns(gqr.SampleWarning, match="Missing values remove 4 whole"):
        fresh = textbook.md("y ~ x + kind | d", frame, group="g")
    assert_same_fit(reused, fresh)


def test_what_text_means_is_decided_on_all_partitions(frame):
    texts = frame.assign(
        age=frame.age.astype(str),
        kind=np.where(frame.g > 110, frame.kind, frame.female.astype(str)),
        event=frame.year - 2002,
    )
    formula = "y ~ age + C(kind) | i(event, ref=-1)"
    parts = in_parts([texts[texts.g // 30 == k] for k in range(4)])
    assert_same_fit(
        textbook.md(formula, parts, group="g", whole_groups=True), textbook.md(formula, texts, group="g"), rtol=1e-9
    )


@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "I(x - x.mean())"])
def test_terms_that_learn_from_the_data_are_refused_by_name(frame, term):
    with pytest.raises(gqr.FormulaError) as caught:
        textbook.md(f"y ~ {term}", scattered(frame), group="g")
    assert str(caught.value).startswith(term)


def test_no_rows_in_any_partition_lists_what_was_dropped(frame):
    with pytest.raises(gqr.DataError, match=r"97 rows: missing y; 9,273 rows.*missing x"):
        textbook.md("y ~ x", scattered(frame.assign(x=np.nan)), group="g")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ flag | d",
        "y ~ C(flag) + I(flag * x) | d",
        "y ~ cut(age, c(5, 30, 45, 100)) + I(educ >= 'high') | d",
        "y ~ I(rare - mean(rare)) + is.na(hole) | d",
        "y ~ x | i(rel, C(cohort), ref=-1) + fe(state[year])",
        "y ~ x | i(year, side, ref=2001)",
    ],
)
def test_terms_come_out_as_in_pandas(people, formula):
    data = people.assign(
        flag=(people.x2 > 0).astype(object),
        educ=pd.Categorical.from_codes(people.index % 3, ["primary", "high", "college"], ordered=True),
        rare=people.x.where(people.g >= 30, 0.0),
        hole=people.x.mask(people.female == 1),
        cohort=2001 + people.state % 2,
        rel=(people.year - 2001 - people.state % 2).clip(-1, 0),
        side=np.where(people.state < 15, "No", "Yes"),
    )
    parts = dd.from_pandas(data, 1).repartition(divisions=[0, *data.g.searchsorted([30, 60]), len(data) - 1])
    found = textbook.md(formula, parts, group="g", quantiles=0.5, whole_groups=True)
    expected = textbook.md(formula, data, group="g", quantiles=0.5)
    assert found.params.index.equals(expected.params.index)
    assert_same_fit(found, expected)
