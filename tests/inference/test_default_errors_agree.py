"""The default errors give one answer, by whichever method it is asked for. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import gqr

pytestmark = pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
CHEN = {"method": "chen", "group_quantiles": 0.5, "bandwidth": 0.3}


def panel(states=20, years=5):
    random = np.random.default_rng(0)
    state, year = np.divmod(np.arange(states * years), years)
    frame = pd.DataFrame({"state": state, "year": year, "d": 1.0 * (state < 3)})
    frame[["x", "q0.25", "q0.75"]] = random.normal(size=(len(frame), 3))
    return frame.assign(untreated=1 - frame.d, far=frame.x + 50)


def weakly_instrumented(count):
    """Some quantiles' reduced forms are significant, and the first stage is not."""
    random = np.random.default_rng(count)
    z, shock = random.normal(size=(100, count)), random.normal(size=100)
    names = [f"z{number}" for number in range(count)]
    frame = pd.DataFrame(z, columns=names).assign(x=0.1 * z[:, 0] + shock)
    for quantile in np.arange(1, 10) / 10:
        frame[f"q{quantile}"] = (quantile - 0.5) * 2 * z[:, 0] + shock + random.normal(size=100)
    return frame, f"~ 1 | x ~ {' + '.join(names)}"


@pytest.mark.parametrize(("options", "draws"), [(CHEN, 0), (CHEN, 99), ({}, 99)])
def test_a_combination_has_the_error_that_it_has_as_a_term(options, draws, tmp_path):
    frame = panel().drop(columns="q0.75")
    fits = [gqr.second_stage(own, frame, cluster="state", **options) for own in ("~ untreated + far", "~ d + x")]
    shifted, direct = (fit.bootstrap(draws) if draws else fit for fit in fits)
    shifted.save(tmp_path / "fit.gqr")
    weights = {"constant": dict(zip(shifted.params.index, (1, 1, 50), strict=True))}
    columns = ["estimate", "std_error", "df"]
    for fit in (shifted, gqr.Results.load(tmp_path / "fit.gqr")):
        np.testing.assert_allclose(fit.combine(weights).tidy()[columns], direct.tidy()[columns][:1], rtol=1e-3)


def test_a_bootstrap_of_few_treated_clusters_is_as_wide_as_the_jackknife():
    fit = gqr.second_stage("~ d", panel(), cluster="state")
    np.testing.assert_allclose(fit.bootstrap(999).std_errors, fit.std_errors, rtol=0.07)


def test_random_coefficients_scale_their_bootstrap_as_the_jackknife_scales_2sls(tmp_path):
    frame = panel(states=12, years=10).assign(z=lambda f: f.x + f.far.to_numpy()[::-1])

    def fitted(**options):
        return gqr.second_stage("~ 1 | x ~ z", frame, cluster="state", **options)

    default, plain = (fitted(random_coefficients=True, draws=99, small_sample=kind) for kind in ("auto", False))
    twin, plain_twin = fitted().tidy(), fitted(small_sample=False).tidy()
    ratios = twin.std_error / plain_twin.std_error * np.sqrt((twin.df + 2) / (twin.df + 1))
    np.testing.assert_allclose(default.tidy().std_error, plain.tidy().std_error * ratios)
    default.save(tmp_path / "fit.gqr")
    total = {"sum": dict.fromkeys(default.params.index, 1)}
    pd.testing.assert_frame_equal(
        gqr.Results.load(tmp_path / "fit.gqr").combine(total).tidy(), default.combine(total).tidy()
    )


def test_one_term_with_few_df_gives_all_of_chens_errors_one_source():
    fit = gqr.second_stage("~ d", panel(states=60).drop(columns="q0.75"), **CHEN)
    assert fit.tidy().df.min() < 100 < fit.tidy().df.max()
    assert "from 199 weighted refits, adjusted" in " ".join(str(gqr.table(fit)).split())
    np.testing.assert_allclose(fit.std_errors, fit.bootstrap(199).std_errors, rtol=0.02)


def test_a_group_with_little_spread_leaves_the_mean_of_slopes_its_error():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 40, 12))
    x[0] *= 0.05
    people = pd.DataFrame({"g": np.arange(40).repeat(12), "x": x.ravel(), "y": y.ravel()})
    fit = gqr.md("y ~ x", people, group="g", model="mean_group", quantiles="mean")
    slopes = np.array([np.polyfit(*own, 1)[0] for own in zip(x, y, strict=True)])
    assert fit.std_errors.loc["x"].item() == pytest.approx(slopes.std(ddof=1) / np.sqrt(40), rel=0.1)


def test_a_second_bootstrap_starts_afresh():
    once = gqr.second_stage("~ d", panel(), cluster="state").bootstrap(99)
    np.testing.assert_allclose(once.bootstrap(99).std_errors, once.std_errors)


def test_a_combination_that_one_way_cannot_see_is_left_to_the_other():
    frame = panel().assign(second=lambda f: 1.0 * (f.year == 1), third=lambda f: 1.0 * (f.year == 2))
    frame = frame[frame.year < 3].assign(either=lambda f: f.second + f.third)
    fit, direct = (
        gqr.second_stage(f"~ second + {own}", frame, cluster=["state", "year"]) for own in ("third", "either")
    )
    gap = fit.combine({"second": {"second": 1, "third": -1}}).tidy()
    assert gap.std_error.notna().all()
    pd.testing.assert_frame_equal(gap, direct.tidy().query("term == 'second'").reset_index(drop=True))


@pytest.mark.parametrize("count", [1, 3])
def test_a_weak_instruments_p_value_is_the_level_at_which_its_interval_leaves_zero(count):
    frame, formula = weakly_instrumented(count)
    fit = gqr.second_stage(formula, frame)
    rows = fit.tidy().query("term == 'x'")
    assert np.isinf(rows.conf_low).all()
    assert (fit.anderson_rubin("x").p_value < 0.01).any()
    assert fit.test("x").p_value >= rows.p_value.min() > 0.05
    for label, p_value in rows.p_value.items():
        for share, excludes in ((1.001, True), (0.999, False)):
            row = fit.tidy(1 - share * p_value).loc[label]
            assert (row.conf_low > 0 or row.conf_high < 0) == excludes


def test_a_bootstrap_does_not_claim_to_allow_for_a_weak_instrument():
    frame, formula = weakly_instrumented(1)
    fit = gqr.second_stage(formula, frame)
    with pytest.warns(gqr.InferenceWarning, match="weak.*anderson_rubin"):
        resampled = fit.bootstrap(99)
    assert ["allow for that" in " ".join(str(own.summary()).split()) for own in (fit, resampled)] == [True, False]


def test_a_test_over_quantiles_is_no_surer_than_its_surest_quantile():
    fit = gqr.second_stage("~ x", panel().drop(columns="q0.75"))
    for seed in range(5):
        assert fit.test("x", seed=seed).p_value >= fit.tidy().p_value.iloc[-1] - 1e-12
