"""The permutation interval, against the p-values of whole new fits; and units and strata that a fit did not read."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.cli import main
from gqr.errors import DataError, NotApplicableError, OptionError

ROLLOUT = {"unit": "state", "time": "year"}
FORMULA = "y ~ x | d + fe(state) + fe(year)"


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(1)
    state, year, _ = np.indices((12, 4, 25)).reshape(3, -1)
    start = np.select([state == 0, state == 1], [2, 3], np.nan)
    data = pd.DataFrame({"state": state, "year": year, "start": start, "region": np.array(["n", "s"])[state % 2]})
    data["d"] = (year >= start) * (1.0 + state)
    data["x"], data["w"] = random.normal(size=len(data)), random.uniform(1, 2, len(data))
    return data.assign(y=data.x + data.d + random.normal(size=(12, 4))[state, year] + random.normal(size=len(data)))


def quietly(fit, formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.GqrWarning)
        return fit(formula, data, **({} if "below" in options else {"quantiles": [0.3]}) | options)


def md(data, formula=FORMULA, **options):
    return quietly(gqr.md, formula, data, **{"group": ["state", "year"], "cluster": "state"} | options)


def did(data, **options):
    return quietly(gqr.did, "y ~ x", data, **ROLLOUT, **options)


@pytest.mark.parametrize(
    ("fit", "term", "column"),
    [
        (lambda data: md(data, weights="w"), "d", "d"),
        (lambda data: md(data, FORMULA.replace("x", "x + x:d"), bias_correction=False), "x:d", "x * d"),
        (lambda data: did(data, adopted="start"), "ATT", "d > 0"),
        (lambda data: did(data, adopted="start", method="not_yet", by="event"), "event::0", "d > 0"),
        (lambda data: did(data, dose="d"), "ATT", "d"),
    ],
)
def test_the_test_starts_to_reject_at_each_end(panel, fit, term, column):
    row = fit(panel).permutation_test(term, level=0.9).iloc[0]
    step = 1e-4 * (row.conf_high - row.conf_low)
    effects = (row.conf_low - step, row.conf_low + step, row.conf_high - step, row.conf_high + step)
    shifted = (panel.assign(y=panel.y - effect * panel.eval(column)) for effect in effects)
    assert [fit(data).permutation_test(term).p_value[0] > 0.1 for data in shifted] == [False, True, True, False]


def test_shares_have_intervals_that_hold_zero_when_the_test_accepts(panel):
    test = md(panel, below=[0.0, 1.0]).permutation_test("d")
    assert np.isfinite(test.conf_low).all()
    assert ((test.conf_low * test.conf_high <= 0) == (test.p_value > 0.05)).all()


def test_with_too_few_assignments_it_is_infinite_and_is_shown_so(panel):
    fit = md(panel[panel.state != 1])
    test = fit.permutation_test("d")
    assert (test.conf_low[0], test.conf_high[0]) == (-np.inf, np.inf)
    assert np.isfinite(fit.permutation_test("d", level=0.9).conf_low[0])
    assert "inf" in str(gqr.table(fit, tests={"Permutation": test}, show="ci"))
    assert "inf" not in str(gqr.table(fit, tests={"Permutation": test}))


def test_a_figure_draws_them_in_place_of_the_fits_own(panel):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = md(panel)
    test = fit.permutation_test("d")
    ax = fit.plot("d", intervals=test)
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], [test.conf_low[0], test.conf_high[0]])
    assert "95% permutation interval" in ax.get_legend_handles_labels()[1]
    pyplot.close(ax.figure)
    with pytest.raises(OptionError, match="other estimates"):
        md(panel, weights="w").plot("d", intervals=test)


@pytest.mark.parametrize(
    ("options", "term", "reason"),
    [({"method": "distributional"}, "ATT", "solved anew"), ({"method": "never", "by": "event"}, "event::-2", "lead")],
)
def test_where_there_is_none_it_says_why(panel, options, term, reason):
    fit = did(panel[panel.state != 1], adopted="start", **options)
    test = fit.permutation_test(term)
    assert test.conf_low.isna().all()
    assert test.p_value.notna().all()
    with pytest.raises(NotApplicableError, match=reason):
        fit.plot(term, intervals=test)


def test_strata_and_units_may_come_from_any_data_with_a_key(panel, tmp_path):
    fit = md(panel)
    expected = md(panel, group=["state", "year", "region"]).permutation_test("d", strata="region")
    states = panel[["state", "region"]].drop_duplicates()[::-1].astype({"state": float})
    states.to_csv(tmp_path / "states.csv", index=False)
    for data in (panel, states, tmp_path / "states.csv"):
        pd.testing.assert_frame_equal(fit.permutation_test("d", strata="region", data=data), expected)
    named = fit.permutation_test("d", unit="name", data=panel.assign(name=panel.state + 100))
    pd.testing.assert_frame_equal(named, fit.permutation_test("d"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda data: data.assign(region=data.x), "one value for each"),
        (lambda data: data[data.state != 3], "state=3"),
        (lambda data: data.assign(state=data.state.astype(str)), "gives no region"),
        (lambda data: data[["region"]], "has none of them"),
        (lambda data: data[["state"]], "not a column"),
    ],
)
def test_data_that_do_not_give_each_group_one_value_are_refused(panel, change, reason):
    with pytest.raises(DataError, match=reason):
        md(panel).permutation_test("d", strata="region", data=change(panel))


def test_the_command_line_takes_strata_from_the_file(panel, tmp_path, capsys):
    panel.to_csv(tmp_path / "panel.csv", index=False)
    flags = "--unit state --time year --adopted start --quantiles 0.5 --permutation ATT --strata region"
    with warnings.catch_warnings():
        assert (
            main(["did", "y ~ 1", str(tmp_path / "panel.csv"), *flags.split(), "--out", str(tmp_path / "table.txt")])
            == 0
        )
    assert "Permutation, with 95% intervals" in capsys.readouterr().out
    assert "confidence sets" in " ".join((tmp_path / "table.txt").read_text().split())
