"""The test of common slopes. Its size and power are in benchmarks/common_slopes.py. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import stats

import gqr

COMMON = {"group": "g", "slopes": "common"}


def trial(treated_slope=0.0, spread=0.0, groups=120, size=12):
    random = np.random.default_rng(0)
    g = np.arange(groups).repeat(size)
    level, own = random.normal(size=(2, groups))[:, g]
    x, noise = random.normal(size=(2, len(g)))
    rows = pd.DataFrame({"g": g, "x": x, "unit": g // 4, "t": g % 4, "w": random.uniform(0.5, 2, len(g))})
    rows["start"] = np.where(rows.unit % 2, 2, np.nan)
    rows["d"] = 1.0 * (rows.t >= rows.start)
    return rows.assign(y=(1 + treated_slope * rows.d + spread * own) * x + level + noise)


def verdict(fit):
    return " ".join(fit.summary().split()).partition("Common slopes ")[2]


def p_value(fit):
    return float(verdict(fit).partition("p = ")[2][:5])


@pytest.mark.parametrize("method", [gqr.md, gqr.clp, gqr.chen])
def test_the_summary_says_how_the_slopes_fail(method):
    assert verdict(method("y ~ x | d", trial(), **COMMON)).startswith("not rejected")
    assert "the slopes move with d" in verdict(method("y ~ x | d", trial(treated_slope=1), **COMMON))
    assert "the slopes differ between groups" in verdict(method("y ~ x | d", trial(spread=0.6), **COMMON))


def test_a_roll_out_tests_its_treatment():
    fit = gqr.did("y ~ x", trial(treated_slope=1), unit="unit", time="t", adopted="start", slopes="common")
    assert "move with the treatment" in verdict(fit)


def test_an_interaction_in_the_model_is_no_failure():
    assert verdict(gqr.md("y ~ x + x:d | d", trial(treated_slope=1), **COMMON)).startswith("not rejected")


def test_own_slopes_have_no_test_and_a_perfect_fit_no_verdict():
    assert not verdict(textbook.md("y ~ x | d", trial(size=40), group="g"))
    with pytest.warns(gqr.GqrWarning):
        perfect = textbook.md("y ~ x | d", trial().eval("y = 0.3 * x + g"), **COMMON)
    assert verdict(perfect).startswith("not tested")


@pytest.mark.parametrize("weights", [None, "w"])
def test_both_parts_equal_a_calculation_on_the_rows(weights):
    rows = trial(treated_slope=0.15, spread=0.1)
    w = rows.w if weights else 1.0 + 0 * rows.w

    def total(values):
        return values.groupby(rows.g).sum()

    x, y = (column - (total(w * column) / total(w))[rows.g].to_numpy() for column in (rows.x, rows.y))
    e = y - x * (w * x * y).sum() / (w * x * x).sum()
    e -= e.groupby(rows.g).transform("mean")
    variances = 12 / 10 * (e**2 - (e**2).groupby(rows.g).transform("sum") / (12 * 11))
    dispersion = stats.ttest_1samp(total(w * x * e) ** 2 - total((w * x) ** 2 * variances), 0, alternative="greater")
    centred = rows.d - np.average(rows.d, weights=w * x**2)
    interaction = stats.ttest_1samp(total(w * centred * x * e), 0)
    options = COMMON | {"quantiles": "mean", "weights": weights}
    assert p_value(textbook.md("y ~ x", rows, **options)) == pytest.approx(dispersion.pvalue, abs=6e-4)
    both = 2 * min(interaction.pvalue, dispersion.pvalue)
    assert p_value(textbook.md("y ~ x | d", rows, **options)) == pytest.approx(both, abs=6e-4)


def test_a_saved_first_stage_gives_the_same_test(tmp_path):
    rows = trial(spread=0.15)
    gqr.first_stage("y ~ x", rows, **COMMON).save(tmp_path / "stage.gqr")
    saved = gqr.FirstStage.load(tmp_path / "stage.gqr")
    for formula in ("y ~ x", "y ~ x | d"):
        assert p_value(gqr.md(formula, rows, first_stage=saved)) == p_value(gqr.md(formula, rows, **COMMON))
