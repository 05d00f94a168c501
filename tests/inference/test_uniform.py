import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import stats

import gqr


def independent(effects, groups=4000):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"d": random.normal(size=groups)})
    for k, effect in enumerate(effects, 1):
        frame[f"q0.{k}"] = effect * frame.d + random.normal(size=groups)
    return frame


def critical(rows):
    return float(((rows.conf_high - rows.estimate) / rows.std_error).mean())


def test_with_independent_quantiles_the_band_is_sidaks():
    fit = textbook.second_stage("~ d", independent([0] * 9), small_sample=False)
    assert critical(fit.uniform_band("d", draws=100_000)) == pytest.approx(
        stats.norm.ppf((1 + 0.95 ** (1 / 9)) / 2), abs=0.015
    )
    assert critical(fit.uniform_band(["d", "Intercept"], draws=100_000)) == pytest.approx(
        stats.norm.ppf((1 + 0.95 ** (1 / 18)) / 2), abs=0.015
    )


def test_with_identical_quantiles_it_is_the_pointwise_t_interval():
    frame = independent([0], 8)
    with pytest.warns(gqr.InferenceWarning, match="only 8 clusters"):
        fit = textbook.second_stage("~ d", frame.assign(**{"q0.2": frame["q0.1"] + 1}))
    assert 0 <= critical(fit.uniform_band("d", draws=200_000)) - stats.t.ppf(0.975, 7) + 1e-12 < 0.02


def test_a_seed_fixes_the_draws():
    fit = textbook.second_stage("~ d", independent([0] * 3, 100))
    assert critical(fit.uniform_band("d")) == critical(fit.uniform_band("d")) != critical(fit.uniform_band("d", seed=1))


@pytest.mark.parametrize(
    ("effects", "rejected"),
    [
        ([1, 1, 1], {"zero", "nonpositive"}),
        ([-1, -2, -3], {"zero", "constant", "nonnegative"}),
        ([-1, 0, 1], {"zero", "constant", "nonnegative", "nonpositive"}),
    ],
)
def test_each_test_rejects_what_is_false(effects, rejected):
    fit = textbook.second_stage("~ d", independent(effects))
    assert {
        name for name in ("zero", "constant", "nonnegative", "nonpositive") if fit.test("d", name).p_value < 0.001
    } == rejected


def test_chens_surface_is_tested_along_either_index():
    frame = independent([0, 0]).assign(d=lambda rows: rows.d.abs())
    frame[["q0.1", "q0.2"]] = frame[["q0.1", "q0.2"]].mul(1 + frame.d, axis=0)
    fit = textbook.second_stage("~ d", frame, method="chen")
    assert [
        fit.test("d", "constant", along=along).p_value < 0.001 for along in ("quantile", "group_quantile", None)
    ] == [False, True, True]
    assert fit.vcov("d").index.names == ["term", "quantile", "group_quantile"]
    assert fit.contrast({("d", 0.1, 0.75): 1, ("d", 0.1, 0.25): -1}).estimate == pytest.approx(1.349, abs=0.2)
