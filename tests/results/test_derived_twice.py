"""Combinations of derived estimates, and differences under weak instruments. The data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gqr

pytestmark = pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
LEVEL = {"level": {"Intercept": 1, "d": 20}}


def groups(seed=0, count=80):
    """The regressor lies far from zero, so its slope nearly cancels the constant."""
    random = np.random.default_rng(seed)
    g = np.arange(count).repeat(8)
    d, shocks = 20 + random.normal(size=count)[g], random.normal(size=(2, count))[:, g]
    y, other = shocks + random.normal(size=(2, len(g)))
    return pd.DataFrame({"g": g, "d": d, "y": y + d, "other": other})


@pytest.fixture(scope="module")
def chens():
    options = {"group": "g", "quantiles": 0.5, "group_quantiles": 0.5}
    return [gqr.chen(f"{y} ~ 1 | d", groups(), **options) for y in ("y", "other")]


def test_combine_and_difference_may_come_in_either_order(chens):
    right = gqr.difference(*(fit.combine(LEVEL) for fit in chens)).tidy()
    gap = pickle.loads(pickle.dumps(gqr.difference(*chens)))
    pd.testing.assert_frame_equal(gap.combine(LEVEL).tidy(), right)
    weights = {(term, 0.5, 0.5): weight for term, weight in LEVEL["level"].items()}
    assert gap.contrast(weights).std_error == pytest.approx(right.std_error[0])
    assert gap.wald([weights], right.conf_low[0]).p_value == pytest.approx(0.05)


def test_a_bootstrap_may_be_combined_in_two_steps():
    fit = gqr.clp("y ~ 1 | d", groups(), group="g", quantiles=0.5).bootstrap(99)
    steps = fit.combine({"a": {"Intercept": 1}, "b": {"d": 10}}).combine({"level": {"a": 1, "b": 2}})
    pd.testing.assert_frame_equal(steps.tidy(), fit.combine(LEVEL).tidy())


def test_a_saved_difference_of_stretched_errors_is_not_combined(chens, tmp_path):
    def reloaded(fit):
        fit.save(tmp_path / "fit.gqr")
        return gqr.Results.load(tmp_path / "fit.gqr")

    gap = gqr.difference(*chens)
    with pytest.raises(gqr.NotApplicableError, match="Save and load those fits"):
        reloaded(gap).combine(LEVEL)
    again = gqr.difference(*map(reloaded, chens))
    pd.testing.assert_frame_equal(again.combine(LEVEL).tidy(), gap.combine(LEVEL).tidy())


def weak(seed):
    random = np.random.default_rng(seed)
    z, (v, e) = random.normal(size=(150, 4)), random.normal(size=(2, 150))
    frame = pd.DataFrame(z, columns=list("abce")).assign(g=np.arange(150) + 150 * seed, d=0.25 * z.sum(axis=1) + v)
    return frame.assign(y=v + e, other=-v, gap=2 * v + e, total=z.sum(axis=1))


def instrumented(frame, outcome="y", instruments="a + b + c + e"):
    return gqr.second_stage(f"~ 1 | d ~ {instruments}", frame, outcomes={0.5: outcome}, cluster="g")


def test_two_outcomes_keep_the_joint_test_of_weak_instruments():
    gap, right = gqr.difference(instrumented(weak(0)), instrumented(weak(0), "other")), instrumented(weak(0), "gap")
    assert right._estimates.joint_test is not None
    columns = ["estimate", "p_value", "conf_low", "conf_high"]
    np.testing.assert_allclose(gap.tidy()[columns], right.tidy()[columns], rtol=1e-5)


def test_two_samples_with_several_weak_instruments_are_refused():
    fits = [instrumented(weak(seed)) for seed in (0, 1)]
    with pytest.raises(gqr.NotApplicableError, match="Several weak instruments stand behind d"):
        gqr.difference(*fits)
    gqr.difference(*(instrumented(weak(seed), instruments="total") for seed in (0, 1)))
    gqr.difference(*(fit.combine({"constant": {"Intercept": 1}}) for fit in fits))
