"""A loaded fit answers as the fit that was saved, and a damaged file never gives other numbers."""

import dataclasses
import datetime
import io
import json
import pickle
import uuid
import warnings
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib import pyplot

import gqr
from gqr.cli import main
from gqr.estimators.did import saved as did_saved
from gqr.results.saved import file_format
from gqr.results.saved.encoding import Decoder, Encoder
from gqr.results.saved.schema import SCHEMA

pytestmark = pytest.mark.filterwarnings("ignore::gqr.GqrWarning")
DATA = Path(__file__).parents[1] / "data"
QUANTILES = [0.25, 0.75]


@cache
def simulated():
    rng = np.random.default_rng(0)
    state, year, _ = np.indices((14, 6, 24)).reshape(3, -1)
    group = 6 * state + year
    z, z2, noise, shock, w = rng.normal(size=(5, 84))[:, group]
    data = pd.DataFrame({"state": state, "year": year, "z": z, "z2": z2, "w": w, "weak": noise, "d": z + z2 + noise})
    data["start"] = np.select([state < 2, state < 5], [3, 4], np.nan)
    data["treated"] = (data.year >= data.start).astype(float)
    data["x"], data["v"], error = rng.normal(size=(3, len(data)))
    data["e"] = data.v + rng.normal(size=len(data))
    data["y"] = data.x + data.d + data.treated + shock + error
    data["y2"] = data.y + rng.normal(size=len(data))
    data["dose"] = data.treated * (1 + state % 2)
    data["heaped"] = np.where(rng.random(len(data)) < 0.6 + 0.1 * data.treated, 0.0, np.exp(error))
    data["assigned"] = state % 2
    data["takes"] = data.assigned * (data.v < 0.5)
    data["people"] = 1.0 + state % 4
    data.loc[5, "x"] = np.nan
    return data


def fit_of(method, formula, /, **options):
    if method is gqr.did:
        options = {"unit": "state", "time": "year", "adopted": "start"} | options
    else:
        options = {"group": ["state", "year"], "cluster": "state"} | options
    return method(formula, simulated(), **(options if "below" in options else {"quantiles": QUANTILES} | options))


@cache
def population(outcome="y"):
    return gqr.population(fit_of(gqr.md, f"{outcome} ~ 1 | treated"), simulated(), before={"treated": 0})


KINDS = {
    "clp": lambda: fit_of(gqr.clp, "y ~ x | treated + scale(w) + fe(state, year)", group_weights="people"),
    "md": lambda: fit_of(gqr.md, "y ~ x | treated + w + C(year)", quantiles=[0.25, 0.75, "mean"]),
    "common slopes": lambda: fit_of(gqr.md, "y ~ x | treated + w", slopes="common"),
    "gmm": lambda: fit_of(gqr.md, "y ~ x | w | d ~ z + z2", gmm=True),
    "instrumented slopes": lambda: fit_of(gqr.md, "y ~ 1 | w | e ~ v", slopes="instrumented", model="pooled"),
    "weak instruments": lambda: fit_of(gqr.clp, "y ~ 1 | w | weak ~ z + z2"),
    "chen": lambda: fit_of(gqr.chen, "y ~ 1 | d + w", group_quantiles=[0.5], cluster=None),
    "qq": lambda: fit_of(gqr.qq, "y ~ 1 | d + w", group_quantiles=[0.5], draws=99),
    "two ways": lambda: fit_of(gqr.clp, "y ~ 1 | d + w", cluster=["state", "year"]),
    "two ways, plain": lambda: fit_of(gqr.clp, "y ~ 1 | d + w", cluster=["state", "year"], small_sample=True),
    "bootstrap": lambda: fit_of(gqr.clp, "y ~ x | d + w").bootstrap(99),
    "difference": lambda: gqr.difference(fitted("clp"), fit_of(gqr.clp, "y2 ~ 1 | treated + fe(year)")),
    "below": lambda: fit_of(gqr.clp, "y ~ 1 | d + w", below=[0, 1.5]),
    "imputation": lambda: fit_of(gqr.did, "y ~ x", by="event", leads=1, weights="people"),
    "not_yet": lambda: fit_of(gqr.did, "y ~ 1", by="cohort", method="not_yet"),
    "never": lambda: fit_of(gqr.did, "y ~ 1", by="overall", method="never"),
    "synthetic": lambda: fit_of(gqr.did, "y ~ 1", by="event", method="synthetic", draws=99),
    "distributional": lambda: fit_of(gqr.did, "y ~ 1", method="distributional", draws=99),
    "doses": lambda: fit_of(gqr.did, "y ~ 1", by="event", adopted=None, dose="dose", method="not_yet"),
    "controls": lambda: fit_of(gqr.did, "y ~ 1 | w", by="cohort", method="never"),
    "mass point": lambda: fit_of(gqr.clp, "heaped ~ 1 | treated + w", quantiles=[0.6, 0.9]),
    "compliers": lambda: fit_of(gqr.compliers, "y ~ 1 | 1 | takes ~ assigned"),
    "population on a mass point": lambda: population("heaped").curve,
    "population curve": lambda: population().curve,
    "population statistics": lambda: population().statistics,
}


@cache
def fitted(kind):
    return KINDS[kind]()


def reloaded(fit, folder):
    fit.save(folder / "fit.gqr")
    return type(fit).load(folder / "fit.gqr")


def drawn(axes):
    """What a figure shows, without rendering it."""
    shown = [
        [
            [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), ax.get_legend_handles_labels()[1]],
            [line.get_xydata().tolist() for line in ax.lines],
            [path.vertices.tolist() for band in ax.collections for path in band.get_paths()],
            [image.get_array().tolist() for image in ax.images],
        ]
        for ax in np.ravel(axes)
    ]
    pyplot.close("all")
    return str(shown)


def questions(original):
    names, cell = original._estimates.names, original._estimates.cells.keys[0]
    sums = {"ends": {names[0]: 1, names[-1]: 2}, "all": dict.fromkeys(names, 0.5), "two": dict.fromkeys(names[-2:], 1)}
    contrast = {(name, *cell): 1.0 for name in names[-2:]}
    return {
        "tidy": lambda fit: fit.tidy(0.9),
        "vcov": lambda fit: fit.vcov(),
        "summary": lambda fit: str(fit.summary()),
        "table": lambda fit: str(gqr.table(fit)),
        "table with another": lambda fit: str(gqr.table({"fit": fit, "other": fitted("clp")})),
        "baseline": lambda fit: str(gqr.table(fit, baseline="ATT" if fit._fit.is_staggered else "treated")),
        "sample": lambda fit: repr([fit.nobs, fit.groups, fit.dropped, fit.effective_clusters]),
        "band": lambda fit: fit.uniform_band(names[-1], draws=200),
        "test": lambda fit: repr(fit.test(names[-1], draws=200)),
        "pre-trends": lambda fit: repr(fit.pretrend_test(draws=200)),
        "strength": lambda fit: fit.instrument_strength(),
        "strength by group": lambda fit: fit.instrument_strength(by_group=True),
        "combine": lambda fit: fit.combine(sums).tidy(),
        "combined clusters": lambda fit: fit.combine(sums).effective_clusters.to_frame(),
        "contrast": lambda fit: repr(fit.contrast(contrast)),
        "wald": lambda fit: repr(fit.wald([contrast, {(names[0], *cell): 1}])),
        "difference": lambda fit: gqr.difference(fit, original.combine({names[-1]: {names[-1]: 3}})).tidy(),
        "unit weights": lambda fit: fit.synthetic_weights(),
        "period weights": lambda fit: fit.synthetic_weights("periods"),
    }


def answer(question, fit):
    try:
        return question(fit)
    except (gqr.NotApplicableError, gqr.OptionError) as refusal:
        return f"Refused: {refusal}"


def assert_same(found, expected, what):
    if isinstance(expected, pd.DataFrame):
        assert isinstance(found, pd.DataFrame), found
        pd.testing.assert_frame_equal(found, expected, rtol=1e-11, atol=0, obj=what)
    else:
        assert found == expected, what


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_gives_the_same_answers(kind, tmp_path):
    fit = fitted(kind)
    loaded = pickle.loads(pickle.dumps(reloaded(reloaded(fit, tmp_path), tmp_path)))
    for what, question in questions(fit).items():
        is_for_all = what in ("tidy", "summary", "table", "combine", "contrast")
        assert_same(answer(question, loaded), question(fit) if is_for_all else answer(question, fit), what)


def test_the_weak_instruments_have_infinite_intervals():
    assert np.isinf(fitted("weak instruments").tidy().conf_high).any()


@pytest.mark.parametrize(
    ("kind", "figure"),
    [("below", "plot"), ("imputation", "plot"), ("not_yet", "plot_rollout"), ("synthetic", "plot_synthetic")],
)
def test_a_loaded_fit_draws_the_same_figures(kind, figure, tmp_path):
    fit = fitted(kind)
    assert drawn(getattr(reloaded(fit, tmp_path), figure)()) == drawn(getattr(fit, figure)())


def test_a_comparison_keeps_its_names_and_their_order(tmp_path):
    fits = gqr.Comparison({"md": fitted("md"), 1: fitted("clp"), "1": fitted("gmm"), ("a", 2.5): fitted("never")})
    loaded = reloaded(fits, tmp_path)
    assert list(loaded) == list(fits)
    assert str(loaded) == str(fits)
    pd.testing.assert_frame_equal(loaded["1"].j_test(), fits["1"].j_test())


def test_what_needs_a_refit_is_refused(tmp_path):
    fit, rollout = reloaded(fitted("gmm"), tmp_path), reloaded(fitted("not_yet"), tmp_path)
    for call in (
        fit.bootstrap,
        fit.instrument_regression,
        lambda: fit.wild_bootstrap("w"),
        lambda: fit.permutation_test("w"),
        lambda: fit.anderson_rubin("d"),
        lambda: fit.to_linearmodels(0.25),
        lambda: rollout.aggregate("event"),
    ):
        with pytest.raises(gqr.NotApplicableError, match="a fit from a file"):
            call()
    with pytest.raises(gqr.NotApplicableError, match="loaded"):
        gqr.population(fit, simulated(), before={"w": 0})


def test_a_combination_is_refused_if_its_refits_were_too_large_to_save(tmp_path, monkeypatch):
    monkeypatch.setattr(did_saved, "MOST_SAVED_NUMBERS", 10)
    fit = fitted("not_yet")
    with pytest.raises(gqr.NotApplicableError, match="too large to save"):
        reloaded(fit, tmp_path).combine({"sum": dict.fromkeys(fit.params.index, 1)})


DAYS = pd.date_range("2021-03-20", periods=14)
TEXTS = [f"é {number:02}" for number in range(14)]
KEYS = {
    "text": pd.Index(TEXTS),
    "zone": DAYS.tz_localize("Europe/Berlin"),
    "period": DAYS.to_period("D"),
    "category": pd.CategoricalIndex(TEXTS, TEXTS[::-1], ordered=True),
    "category of numbers": pd.CategoricalIndex(np.arange(14) / 2),
    "float32": pd.Index(np.arange(14, dtype=np.float32) / 10),
    "nullable": pd.Index(range(2**60, 2**60 + 14), dtype="Int64"),
    "date": pd.Index(DAYS.date),
    "decimal": pd.Index([Decimal(number) / 10 for number in range(14)]),
    "interval": pd.CategoricalIndex(pd.interval_range(0, 14)),
    "arrow": pd.Index(DAYS.tz_localize("Asia/Tokyo"), dtype=pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_still_match_those_of_an_unsaved_fit(kind, tmp_path):
    data = simulated().assign(key=lambda data: KEYS[kind].take(data.state))
    one, other = (
        gqr.clp(f"{outcome} ~ 1 | d", data[data.state != without], group=["key", "year"], cluster="key", quantiles=0.5)
        for outcome, without in (("y", 0), ("y2", 5))
    )
    loaded = reloaded(one, tmp_path)
    pd.testing.assert_index_equal(loaded.groups, one.groups, exact=True)
    pd.testing.assert_frame_equal(gqr.difference(loaded, other).tidy(), gqr.difference(one, other).tidy())


def test_rare_values_come_back_as_they_were():
    values = (
        b"\xff",
        uuid.UUID(int=1),
        datetime.time(1, 2),
        pd.Timedelta(5),
        -np.inf,
        frozenset(KEYS["zone"]),
        [{1: ()}],
    )
    encoder = Encoder()
    text = json.dumps(encoder.encode(values), allow_nan=False)
    assert Decoder(encoder.arrays).decode(json.loads(text)) == values


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "fit.gqr"
    path.write_text("old")
    with pytest.raises(gqr.NotApplicableError, match="cannot hold a complex"):
        gqr.Comparison({1j: fitted("clp")}).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.gqr", "old")]
    with pytest.raises(gqr.FileError, match="does not exist"):
        fitted("clp").save(tmp_path / "absent" / "fit.gqr")


# The schema


@pytest.mark.parametrize("record", SCHEMA.by_name.values(), ids=SCHEMA.by_name)
def test_the_schema_knows_every_field(record):
    """If this fails, a record has changed. The top of gqr/results/saved/schema.py says what to do."""
    kind = record.kind
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    assert sorted(fields) == sorted([*record.attributes.values(), *record.left_out])


def test_every_part_of_results_and_of_a_solution_is_accounted_for():
    """A new field that `combine`, `contrast` or `wald` reads must go into `SavedSecondStage`, and not only here."""
    parts = {"_fit", "_solution", "_staggered", "_model", "_derivation"}
    assert {field.name for field in dataclasses.fields(gqr.Results)} == parts
    kept = "title terms cells values clusters linear_forms leave_out linear system common_slopes pooled_spread ties"
    kept += " influences kept_refits is_linear_in_outcomes"
    spent_on_the_fit = (
        "placebos observations absorbed counts_parameters are_blind_to_shocks group_weights point "
        "references variance_formula j_statistics notes"
    )
    for_refits = "refit refit_many refit_holds_rows reassignment"
    fields = {field.name for field in dataclasses.fields(fitted("clp")._solution)}
    assert fields == set(f"{kept} {spent_on_the_fit} {for_refits}".split())


def test_the_file_of_version_1_gives_the_numbers_stored_beside_it():
    fits = gqr.Comparison.load(DATA / "fit_v1.gqr")
    expected = json.loads((DATA / "fit_v1.json").read_text("utf-8"))
    assert list(fits) == list(expected)
    for name, fit in fits.items():
        total = fit.combine({"sum": dict.fromkeys(fit.params.index, 1)})
        for what, frame in (("tidy", fit.tidy()), ("sum", total.tidy())):
            for column, values in expected[name][what].items():
                np.testing.assert_allclose(frame[column], np.array(values, float), rtol=1e-8, err_msg=name)
        assert fit.nobs == expected[name]["nobs"]
    assert fits["did"].pretrend_test().statistic == pytest.approx(expected["did"]["pretrend"], rel=1e-8)
    assert "Observations" in str(gqr.table(fits))
    assert "state" in str(fits)


# Damage


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def flipped(content, rng):
    changed = bytearray(content)
    changed[rng.integers(len(changed))] ^= 1 << int(rng.integers(8))
    return bytes(changed)


def damaged_copies(path, rng):
    whole, members = path.read_bytes(), members_of(path)
    yield from (whole[:size] for size in (0, len(whole) - 1, *rng.integers(len(whole), size=20)))
    yield from (flipped(whole, rng) for _ in range(150))
    for name, other in zip(members, np.roll(list(members), 1), strict=True):
        yield zipped({key: content for key, content in members.items() if key != name})
        yield zipped(members | {name: members[other]})
        yield zipped(members | {name: flipped(members[name], rng)})
    yield from (zipped(members | {"contents.json": flipped(members["contents.json"], rng)}) for _ in range(50))


def test_a_damaged_file_gives_a_file_error_or_the_same_fit(tmp_path):
    path, copy = tmp_path / "fit.gqr", tmp_path / "copy.gqr"
    fitted("below").save(path)
    refused = 0
    for content in damaged_copies(path, np.random.default_rng(0)):
        copy.write_bytes(content)
        try:
            with warnings.catch_warnings(action="ignore"):  # As for a user, numpy's warnings stop nothing.
                loaded = gqr.Results.load(copy)
        except gqr.FileError:
            refused += 1
            continue
        loaded.save(copy)
        assert members_of(copy)["contents.json"] == members_of(path)["contents.json"]  # It has the arrays' checksum.
    assert refused > 200


def test_another_kind_of_file_is_named(tmp_path):
    path = tmp_path / "fit.gqr"
    fitted("below").save(path)
    for load, file, words in (
        (gqr.Results.load, DATA / "first_stage_v2.gqr", r"holds a first stage, not a fit.*FirstStage\.load"),
        (gqr.Results.load, DATA / "fit_v1.gqr", r"Comparison\.load"),
        (gqr.Comparison.load, path, r"Results\.load"),
        (gqr.FirstStage.load, path, r"Results\.load"),
        (gqr.Results.load, tmp_path / "absent.gqr", "Cannot read"),
    ):
        with pytest.raises(gqr.FileError, match=words):
            load(file)
    path.write_bytes(pickle.dumps(fitted("below")))
    with pytest.raises(gqr.FileError, match="is not a fit that gqr saved"):
        gqr.Results.load(path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(file_format, "VERSION", file_format.VERSION + 1)
        fitted("below").save(tmp_path / "fit.gqr")
    with pytest.raises(gqr.FileError, match="upgrade gqr"):
        gqr.Results.load(tmp_path / "fit.gqr")


def test_the_command_line_saves_a_fit(tmp_path):
    data, out = tmp_path / "data.parquet", tmp_path / "fit.gqr"
    simulated().assign(half=lambda data: data.state % 2).to_parquet(data)
    command = ["fit", "y ~ 1 | d", str(data), "--group", "state", "year", "--quantiles", "0.5", "--out", str(out)]
    assert main([*command, "--method", "clp"]) == 0
    direct = gqr.clp("y ~ 1 | d", simulated(), group=["state", "year"], quantiles=0.5)
    pd.testing.assert_frame_equal(gqr.Results.load(out).tidy(), direct.tidy())
    assert main([*command, "--method", "all", "--by", "half"]) == 0
    assert len(gqr.Comparison.load(out)) == 6


@pytest.mark.parametrize("kind", [gqr.Results, gqr.FirstStage])
def test_a_name_with_a_null_character_is_refused(kind):
    with pytest.raises(gqr.FileError, match="null character"):
        kind.load("fit\0.gqr")
