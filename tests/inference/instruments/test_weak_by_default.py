"""Under a weak instrument every default test either holds its size, or is not given."""

import warnings

import numpy as np
import pandas as pd
import pytest
from expected import warnings_matching
from numpy.testing import assert_allclose

import gqr

CHEN = {"method": "chen", "group_quantiles": 0.5}
INFERENCE = ["estimate", "p_value", "conf_low", "conf_high"]


def groups(slope, count=400):
    """Simulated, with no effect. z0 moves x, and z3 moves the other term."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(count, 4))).add_prefix("z")
    shock, own, other = random.normal(size=(3, count))
    return frame.assign(
        g=range(count), x=slope * frame.z0 + shock + own / 2, other=slope * frame.z3 + other, **{"q0.5": shock}
    )


def of_x(fit):
    return fit.tidy().query("term == 'x'").iloc[0]


def test_chen_cannot_reject_where_the_instrument_is_noise():
    fit = gqr.second_stage("~ z1 | x ~ z0", groups(0.05), **CHEN)
    x = of_x(fit)
    assert (x.conf_low, x.conf_high) == (-np.inf, np.inf)
    assert x.p_value >= fit.instrument_strength().p_value[0] - 1e-9 > 0.05
    assert "allow for that" in " ".join(fit.summary().split())


def test_chens_interval_inverts_its_test_after_saving_and_combining(tmp_path):
    frame = groups(0.25)
    fit = gqr.second_stage("~ z1 | x ~ z0", frame, **CHEN)
    x = of_x(fit)
    assert x.estimate - x.conf_low > 1.2 * (x.conf_high - x.estimate)  # away from least squares
    at_end = gqr.second_stage("~ z1 | x ~ z0", frame.assign(**{"q0.5": frame["q0.5"] - x.conf_low * frame.x}), **CHEN)
    assert of_x(at_end).p_value == pytest.approx(0.05, rel=1e-4)
    fit.save(tmp_path / "fit.gqr")
    nearly_x = gqr.Results.load(tmp_path / "fit.gqr").combine({"x": {"x": 1, "z1": 1e-9}})
    assert_allclose(of_x(nearly_x)[INFERENCE].tolist(), x[INFERENCE].tolist(), rtol=1e-5)


def test_the_compliers_mean_has_the_test_of_2sls():
    random = np.random.default_rng(0)
    g = np.arange(100).repeat(10)
    shock = random.normal(size=100)[g]
    rows = pd.DataFrame({"g": g, "z": g % 2, "x": 1 * (0.8 * (g % 2) + shock + random.normal(size=1000) > 0.4)})
    rows["y"] = shock + random.normal(size=1000)
    complier, linear = (
        function("y ~ 1 | 1 | x ~ z", rows, group="g", quantiles="mean") for function in (gqr.compliers, gqr.md)
    )
    assert_allclose(of_x(complier)[INFERENCE].tolist(), of_x(linear)[INFERENCE].tolist(), rtol=1e-6)


def test_several_weak_instruments_leave_chen_untested_and_the_other_methods_whole():
    rows = groups(0.15).loc[np.arange(400).repeat(3)].rename(columns={"q0.5": "y"})
    rows["y"] += np.resize([-1, 0, 1], len(rows))
    options = {"group": "g", "quantiles": 0.5, "group_quantiles": 0.5, "bias_correction": False}
    with warnings_matching("x are weak: the F is .*, under 15.*no standard error.*With one instrument"):
        fits = gqr.compare("y ~ 1 | 1 | x ~ z0 + z1 + z2", rows, **options)
    assert np.isfinite(of_x(fits["chen"]).estimate)
    assert {name: np.isnan(of_x(fit).p_value) for name, fit in fits.items()} == {"clp": 0, "md": 0, "chen": 1}
    assert np.isfinite(of_x(gqr.chen("y ~ 1 | 1 | x ~ I(z0 + z1 + z2)", rows, **options)).p_value)


def test_a_weak_term_beside_a_strong_one_gets_the_joint_test():
    """A term that an instrument fits exactly is a control."""
    frame = groups(0.15).assign(other=lambda own: 2 * own.z3)
    two, one = (
        gqr.second_stage(formula, frame)._estimates.joint_test.by_estimate().popitem()[1]
        for formula in ("~ 1 | x + other ~ z0 + z1 + z2 + z3", "~ other | x ~ z0 + z1 + z2")
    )
    assert_allclose([two.wald(b) for b in (-1, 0, 2)], [one.wald(b) for b in (-1, 0, 2)], rtol=0.01)


def test_two_weak_terms_are_tested_only_with_one_instrument_each():
    with warnings_matching("(x|other) are weak.*no standard error.*one instrument for each"):
        fit = gqr.second_stage("~ 1 | x + other ~ z0 + z1 + z2 + z3", groups(0.15))
    assert fit.pvalues.loc[["x", "other"]].isna().all(axis=None)
    assert gqr.second_stage("~ 1 | x + other ~ z0 + z3", groups(0.15)).pvalues.drop("Intercept").notna().all(axis=None)


def test_random_coefficients_are_not_tested_under_a_weak_instrument():
    with warnings_matching("x are weak.*no standard error.*plain CLP"):
        fit = gqr.second_stage("~ 1 | x ~ z0", groups(0.15, 200), random_coefficients=True, draws=99)
    assert np.isnan(of_x(fit).p_value)


def test_many_groups_need_stronger_instruments_within_them():
    z, shock, own = np.random.default_rng(0).normal(size=(3, 6000))
    rows = pd.DataFrame({"g": np.arange(6000) // 100, "z": z, "x": 0.6 * z + shock + own, "y": shock})
    options = {"group": "g", "quantiles": "mean", "slopes": "instrumented"}
    with pytest.raises(gqr.IdentificationError, match=r"60 groups need 60.*fewer and larger groups.*name a model"):
        gqr.md("y ~ 1 | 1 | x ~ z", rows, **options)
    gqr.md("y ~ 1 | 1 | x ~ z", rows.assign(g=rows.g // 3), **options)
    with warnings_matching("weak within groups"):
        gqr.md("y ~ 1 | 1 | x ~ z", rows, model="pooled", **options)


@pytest.mark.parametrize("instruments", ["z0", "z0 + z2 + z3"])
def test_a_control_that_moves_with_a_weak_term_is_not_tested(instruments):
    weak, strong = (groups(slope).eval("x = x + 2 * z1") for slope in (0.15, 1.0))
    fit = gqr.second_stage(f"~ z1 | x ~ {instruments}", weak)
    assert fit.pvalues.loc[["z1", "x"], 0.5].isna().tolist() == [True, False]
    assert "z1, whose estimates move with that of x" in " ".join(fit.summary().split())
    assert gqr.second_stage(f"~ z1 | x ~ {instruments}", strong).pvalues.notna().all(axis=None)


def test_a_sum_with_other_terms_does_not_escape_the_joint_test():
    fit = gqr.second_stage("~ z3 | x ~ z0 + z1 + z2", groups(0.15))
    assert fit.pvalues.drop("Intercept").notna().all(axis=None)
    with warnings_matching("no standard error.*Weak instruments"):
        combined = fit.combine({"twice": {"x": 2}, "sum": {"x": 1, "z3": 1}, "control": {"z3": 2}})
    assert combined.pvalues[0.5].isna().tolist() == [False, True, False]
    assert combined.pvalues.loc["twice"].item() == pytest.approx(of_x(fit).p_value)


def test_with_more_instruments_than_clusters_the_effective_f_decides():
    weak, strong = (groups(slope).eval("state = g % 4") for slope in (0.15, 1.0))
    formula = "~ 1 | x ~ z0 + z1 + z2 + z3"
    with warnings_matching("x are weak: the effective F is .*, under 20"):
        assert np.isnan(of_x(gqr.second_stage(formula, weak, cluster="state")).p_value)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "So few clusters")
        assert np.isfinite(of_x(gqr.second_stage(formula, strong, cluster="state")).conf_low)


def test_the_population_is_tested_only_with_one_weak_instrument():
    rows = groups(0.15, 100).loc[np.arange(100).repeat(20)].rename(columns={"q0.5": "y"})
    rows["y"] += np.random.default_rng(1).normal(size=len(rows))

    def p_value(instruments):
        fit = gqr.md(f"y ~ 1 | 1 | x ~ {instruments}", rows, group="g", quantiles=0.5)
        return gqr.population(fit, rows, after={"x": lambda own: own.x + 1}, quantiles=0.5).curve.pvalues[0.5].item()

    with warnings_matching("no standard error.*several weak instruments; then fit with one"):
        assert np.isnan(p_value("z0 + z1 + z2"))
    assert np.isfinite(p_value("I(z0 + z1 + z2)"))


def test_the_compliers_constant_is_withheld_with_their_effect():
    rows = groups(0.0, 100).loc[np.arange(100).repeat(10)].rename(columns={"q0.5": "y"})
    rows["x"] = 1 * (rows.x + np.random.default_rng(1).normal(size=len(rows)) > 0)
    with warnings_matching("x are weak"):
        fit = gqr.compliers("y ~ 1 | 1 | x ~ z0 + z1 + z2", rows, group="g", quantiles="mean")
    assert fit.pvalues.isna().all(axis=None)


@pytest.mark.parametrize(("count", "treated"), [(160, 80), (260, 170)])
def test_chens_error_does_not_depend_on_where_zero_lies(count, treated):
    frame = groups(0.0, count).assign(x=lambda own: 1.0 * (own.g < treated))
    errors = [of_x(gqr.second_stage("~ x", frame.assign(x=frame.x - zero), **CHEN)).std_error for zero in (0, 0.5, 1)]
    assert_allclose(errors, errors[0], rtol=1e-6)


def test_errors_by_sector_do_not_escape_the_joint_test():
    frame, random = groups(0.0), np.random.default_rng(1)
    shares = pd.DataFrame(random.dirichlet(np.full(40, 0.2), len(frame))).add_prefix("sector")
    frame[["z0", "z1"]] = shares.to_numpy() @ random.normal(size=(40, 2))
    with pytest.raises(gqr.NotApplicableError, match=r"Several weak instruments.*Fit with one"):
        gqr.second_stage("~ 1 | x ~ z0 + z1", frame).shift_share(shares)
    assert np.isfinite(of_x(gqr.second_stage("~ 1 | x ~ I(z0 + z1)", frame).shift_share(shares)).p_value)
