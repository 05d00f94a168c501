"""c(a, b) ~ ...: each fit is the one that its own call gives."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.cli import main
from gqr.io.frames import from_pandas
from gqr.io.source import Source
from gqr.sample import shared

OUTCOMES = ["math", "read", "log(size, 2)", "art", "log(music)"]
CHOSEN = {"group": ["school", "year"], "quantiles": [0.5]}


@pytest.fixture(scope="module")
def pupils():
    """Simulated, and out of order. The first three outcomes are missing in the same rows."""
    random = np.random.default_rng(0)
    school, year, _ = np.indices((24, 3, 30)).reshape(3, -1)
    data = pd.DataFrame(random.normal(size=(len(year), 5)), columns=["age", "math", "read", "art", "music"])
    data = data.assign(school=school, year=year, treat=school % 2, start=np.where(school % 2, 2, np.nan))
    data = data.assign(size=np.exp(data.age + data.art), music=data.music + 2.5, takes=data.treat * (data.age > -1))
    data["read"] = data.read.astype("float32")
    data.loc[::17, ["math", "read", "size"]] = np.nan
    data.loc[::13, "art"] = np.nan
    data.loc[::29, "age"] = np.nan
    return data.sample(frac=1, random_state=0)


def assert_same(fit, alone):
    pd.testing.assert_frame_equal(fit.tidy(), alone.tidy(), check_exact=True)
    assert str(fit) == str(alone)


def test_outcomes_share_a_reading_and_where_their_rows_agree_a_sample(pupils, monkeypatch):
    reads, builds, build = [], [], shared.build_sample
    source = from_pandas(pupils)
    counting = Source(source.names, lambda names: reads.append(names) or source.load(names))
    monkeypatch.setattr(shared, "build_sample", lambda *given: builds.append(given) or build(*given))
    with pytest.warns(gqr.SampleWarning, match=r"^For log\(music\): .*not finite"):
        fits = gqr.md(f"c({', '.join(OUTCOMES)}) ~ scale(age) | treat", counting, **CHOSEN)
    assert (list(fits), len(reads), len(builds)) == (OUTCOMES, 1, 3)
    with warnings.catch_warnings(action="ignore", category=gqr.SampleWarning):
        for outcome, fit in fits.items():
            assert_same(fit, gqr.md(f"{outcome} ~ scale(age) | treat", pupils, **CHOSEN))


@pytest.mark.parametrize(
    ("estimator", "rest", "chosen"),
    [
        (gqr.clp, "age | treat", CHOSEN | {"slopes": "common"}),
        (gqr.md, "age | treat", {"group": "school", "below": [0]}),
        (gqr.chen, "1 | treat", CHOSEN | {"group_quantiles": [0.5], "small_sample": True}),
        (gqr.qq, "1 | treat", CHOSEN | {"group_quantiles": [0.5], "draws": 99}),
        (gqr.did, "1", {"unit": "school", "time": "year", "adopted": "start", "quantiles": [0.5]}),
        (gqr.compliers, "1 | 1 | takes ~ treat", {"group": "school", "quantiles": [0.5]}),
    ],
)
def test_every_estimator_takes_them(pupils, estimator, rest, chosen):
    assert_same(
        estimator(f"c(math, read) ~ {rest}", pupils, **chosen)["read"], estimator(f"read ~ {rest}", pupils, **chosen)
    )


def test_compare_names_the_outcome_and_the_method(pupils):
    fits = gqr.compare("cbind(math, art) ~ 1 | treat", pupils, methods=["clp", "md"], **CHOSEN)
    assert list(fits) == ["math, CLP", "math, MD", "art, CLP", "art, MD"]


def test_on_dask(pupils):
    frame = pytest.importorskip("dask.dataframe").from_pandas(pupils, npartitions=2)
    fits = gqr.md("c(math, art) ~ age | treat", frame, **CHOSEN)
    alone = gqr.md("art ~ age | treat", pupils, **CHOSEN)
    pd.testing.assert_frame_equal(fits["art"].tidy(), alone.tidy())


def test_on_the_command_line_by_subsample(pupils, tmp_path):
    pupils.to_csv(tmp_path / "simulated.csv", index=False)
    flags = ["--group", "school", "--method", "md", "--by", "year", "--out", str(tmp_path / "fits.gqr")]
    main(["fit", "c(math, art) ~ 1 | treat", str(tmp_path / "simulated.csv"), *flags])
    fits = gqr.Comparison.load(tmp_path / "fits.gqr")
    assert len(fits) == 6
    alone = gqr.md("art ~ 1 | treat", pupils[pupils.year == 1], group="school")
    pd.testing.assert_frame_equal(fits["art, year = 1"].tidy(), alone.tidy())


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ("c(math, math)", "listed twice"),
        ("c(math,)", "left empty"),
        ("c(math, raed)", "Did you mean 'read'"),
        ("c(math, read + art)", "one column or call"),
        ("c(math, c(read, art))", "single c()"),
        ("c(math, treat)", "For treat: 'treat' is the outcome"),
        ("c(math, log(-size))", r"For log\(-size\): No rows are left"),
    ],
)
def test_refusals(pupils, outcomes, message):
    with pytest.raises(gqr.GqrError, match=message):
        gqr.md(f"{outcomes} ~ 1 | treat", pupils, **CHOSEN)


def test_a_first_stage_is_of_one_outcome(pupils):
    with pytest.raises(gqr.FormulaError, match="takes one outcome"):
        gqr.first_stage("c(math, read) ~ 1", pupils, **CHOSEN)
    with pytest.raises(gqr.OptionError, match="one outcome"):
        gqr.md("c(math, read) ~ 1 | treat", pupils, first_stage=gqr.first_stage("math ~ 1", pupils, **CHOSEN))
