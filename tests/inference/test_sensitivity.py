"""Rambachan and Roth's intervals, against R's HonestDiD, a linear program, and the fit's own intervals."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import gqr
from gqr.cli import main
from gqr.errors import NotApplicableError, OptionError
from gqr.inference.sensitivity.conditional_test import ConditionalTest, Steps
from gqr.inference.sensitivity.intervals import interval

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "honestdid.json").read_text())
ROLLOUT = {"unit": "state", "time": "year", "adopted": "start"}
TWO_WAY = " + fe(state) + fe(year)"


def steps_of(name, weights):
    given = REFERENCE["inputs"][name]
    to_steps = np.delete(np.diff(np.eye(len(given["betahat"]) + 1), axis=0), given["pre"], axis=1)
    return Steps(to_steps @ given["betahat"], to_steps @ given["sigma"] @ to_steps.T, np.cumsum(weights[::-1])[::-1])


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    state, year, _ = np.indices((40, 8, 30)).reshape(3, -1)
    start = np.where(state < 20, 4 + state % 2, np.nan)
    x, w = random.normal(size=len(state)), random.uniform(1, 2, len(state))
    y = x + random.normal(size=len(state)) + 1.5 * (year >= start)
    rel = np.nan_to_num(year - start, nan=-1000)
    return pd.DataFrame({"state": state, "year": year, "start": start, "rel": rel, "x": x, "w": w, "y": y})


def quietly(fit, formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.GqrWarning)
        return fit(formula, data, **({} if "below" in options else {"quantiles": [0.25, 0.75]}), **options)


def did(data, formula="y ~ 1", **options):
    return quietly(gqr.did, formula, data, **ROLLOUT | {"method": "not_yet", "by": "event"} | options)


def md(data, dummies="i(rel, ref=[-1, -1000])", **options):
    return quietly(gqr.md, f"y ~ 1 | {dummies}{TWO_WAY}", data, group=["state", "year"], **options)


@pytest.fixture(scope="module")
def events(panel):
    return did(panel)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: f"{case['input']}{case['l']}")
def test_the_intervals_are_honestdids_to_its_grid(case):
    low, high = interval(steps_of(case["input"], case["l"]), case["Mbar"], 0.95)
    grid = np.linspace(*case["grid"])
    accepted = grid[(grid >= low) & (grid <= high)]
    np.testing.assert_allclose(accepted[[0, -1]], [case["lb"], case["ub"]], atol=1e-12)


@pytest.mark.parametrize("weights", [[1, 0, 0, 0], [0.25] * 4, [-1, 0, 2, -0.5]])
def test_the_vertices_solve_the_linear_program(weights):
    steps, bound = steps_of("benzarti_carloni", weights), 1.5
    test = ConditionalTest.of(steps, bound)
    for candidate in range(8):
        m = np.eye(8)[candidate % 4] * (bound if candidate < 4 else -bound)
        moments = np.vstack([np.eye(8)[4:] - m, -np.eye(8)[4:] - m])
        errors = np.sqrt(np.diag(moments @ steps.covariance @ moments.T))
        rows = np.column_stack([-errors, np.vstack([-np.eye(4), np.eye(4)])])
        for effect in (-0.4, 0.2, 0.5):
            equality = [[0, *steps.weights]], [effect]
            least = linprog(np.eye(5)[0], rows, -moments @ steps.values, *equality, bounds=(None, None)).fun
            vertices = test.vertices[candidate] @ [steps.estimate - effect, test.m[candidate]]
            assert vertices.max() == pytest.approx(least)


@pytest.mark.parametrize(
    ("fit", "term"),
    [
        (did, "event::1"),
        (lambda data: did(data, "y ~ x", method="never", weights="w", level=0.9), "event::0"),
        (lambda data: did(data, below=[0.0, 1.0]), "event::0"),
        (lambda data: did(data.assign(start=data.start.where(data.state < 2)), method="never"), "event::0"),
        (lambda data: did(data.assign(d=2.0 * (data.rel >= 0)), adopted=None, dose="d"), "event::0"),
        (md, "rel::2"),
        (lambda data: md(data[data.start != 5].assign(d=data.state < 20), "i(year, d, ref=3)"), "year::4:d"),
    ],
)
def test_a_bound_of_zero_gives_the_fits_own_interval(panel, fit, term):
    fit = fit(panel)
    own, found = fit.tidy().query("term == @term"), fit.sensitivity(term, [0, 1])
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(found.query("bound == 0")[ends], own[ends], atol=1e-6)
    assert (found.query("bound == 1").conf_low.to_numpy() < own.conf_low).all()


def test_a_fit_gives_its_own_estimates_and_covariance_to_the_test(panel):
    fit = md(panel, small_sample=False)
    names = [f"rel::{time}" for time in (-3, -2, 0, 1, 2, 3)]
    keys = [(name, 0.75) for name in names]
    to_steps = np.delete(np.diff(np.eye(7), axis=0), 2, axis=1)
    covariance = to_steps @ fit.vcov().loc[keys, keys].to_numpy() @ to_steps.T
    steps = Steps(to_steps @ fit.params.loc[names, 0.75].to_numpy(), covariance, np.array([1, 0.5, 0, 0]))
    for effect in (["rel::0", "rel::1"], {"rel::0": 0.5, "rel::1": 0.5}):
        row = fit.sensitivity(effect, 2, leads=2).iloc[1]
        assert (row.conf_low, row.conf_high) == pytest.approx(interval(steps, 2, 0.95))


@pytest.mark.parametrize(("term", "step_count"), [("event::1", 2), ("event::2", 3)])
def test_trends_part_in_a_partly_treated_period_too(panel, term, step_count):
    """With one earlier step of 1,000, the interval is the identified set, up to the noise."""
    fit = did(panel.assign(start=panel.start + 0.5, y=panel.y + 1000 * (panel.rel >= -1)), method="never")
    assert "event::0" not in fit.params.index
    found = fit.sensitivity(term, [0, 1])
    np.testing.assert_allclose(found.query("bound == 1").conf_high, 1000 * step_count, rtol=0.01)
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(found.query("bound == 0")[ends], fit.tidy().query("term == @term")[ends], atol=1e-6)


def test_a_lead_that_rests_on_one_unit_is_pointed_out(panel):
    fit = did(panel.assign(start=panel.start.mask(panel.state == 0, 7)))
    with pytest.warns(gqr.InferenceWarning, match=r"behind event::-7, event::-6\..* pass leads=4"):
        with_all = fit.sensitivity("event::0", 1)
    assert (fit.sensitivity("event::0", 1, leads=4).breakdown > 2 * with_all.breakdown).all()


def test_a_difference_needs_the_reference_period_in_both_fits(panel, events):
    imputed = did(panel, method="imputation", leads=2)
    for pair in ((events, imputed), (imputed, events)):
        with pytest.raises(NotApplicableError, match="one common period"):
            gqr.difference(*pair).sensitivity("event::0")
    breakdowns = gqr.difference(events, did(panel, "y ~ x")).sensitivity("event::0", 1).breakdown
    assert breakdowns.dtype == float


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_first_holds_zero_at_the_breakdown(events, sign):
    breakdown = events.sensitivity({"event::0": sign}, 1).breakdown[0]
    before, after = events.sensitivity({"event::0": sign}, [0.999 * breakdown, 1.001 * breakdown]).iloc[:2].itertuples()
    assert before.conf_low * before.conf_high > 0 > after.conf_low * after.conf_high


@pytest.mark.parametrize(
    ("fit", "term", "reason"),
    [
        (lambda data: did(data, method="imputation", leads=2), "event::0", "one common period"),
        (lambda data: did(data[(data.state < 2) | (data.state > 30)], method="synthetic"), "event::0", "close the"),
        (lambda data: did(data, by="overall"), "ATT", 'by="event"'),
        (lambda data: did(data.query("rel > -2 or rel == -1000")), "event::0", "no earlier"),
        (lambda data: md(data, "i(rel, ref=[-1, -5, -1000])"), "rel::0", "have no dummy"),
        (lambda data: md(data[data.rel != -1000], "i(rel, ref=-1)"), "rel::0", "have no dummy"),
        (lambda data: md(data[data.rel != -3]), "rel::0", "-4 to -2 is longer"),
        (lambda data: md(data, "i(rel, ref=[-1, -1000], bin=(-3, 2))"), "rel::2", "may pool"),
        (lambda data: md(data.assign(d=1.0 * (data.rel >= 0)), "d"), "d", "dummies of one event study"),
        (lambda data: md(data[data.state > 17], small_sample=True), "rel::0", "effective clusters"),
    ],
)
def test_what_has_no_common_reference_or_too_small_errors_is_refused(panel, fit, term, reason):
    fit = fit(panel)
    with pytest.raises(NotApplicableError, match=reason):
        fit.sensitivity(term)


@pytest.mark.parametrize(
    "options",
    [{"bounds": -1}, {"bounds": []}, {"bounds": "1"}, {"bounds": np.inf}, {"leads": 9}, {"term": "event::-2"}],
)
def test_bad_arguments_are_refused(events, options):
    with pytest.raises(OptionError):
        events.sensitivity(**{"term": "event::0"} | options)


def test_a_table_has_a_row_for_each_bound(events):
    found = events.sensitivity("event::0", [0.5, 2])
    frame = gqr.table(events, keep="event::0", tests={"Trends": found}, digits=3).to_frame()
    expected = [f"[{row.conf_low:.3f}, {row.conf_high:.3f}]" for row in found.query("bound == 2").itertuples()]
    assert frame.loc[("event::0", "Trends (bound 2) set")].tolist() == expected


def test_the_figure_draws_the_intervals(events):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = events.plot_sensitivity("event::0", [0, 1], quantiles=[0.75])
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, events.sensitivity("event::0", [0, 1])[["conf_low", "conf_high"]][2:])
    pyplot.close(ax.figure)


def test_the_command_line_prints_and_saves_them(panel, tmp_path, capsys):
    panel.to_csv(tmp_path / "panel.csv", index=False)
    flags = "--unit state --time year --adopted start --method never --by event --quantiles 0.5 --bounds 1"
    call = ["did", "y ~ 1", str(tmp_path / "panel.csv"), *flags.split(), "--out", str(tmp_path / "table.txt")]
    assert main([*call, "--sensitivity", "event::0"]) == 0
    assert "breakdown" in capsys.readouterr().out
    assert "(bound 1)" in " ".join((tmp_path / "table.txt").read_text().split())
    assert main(call) != 0
