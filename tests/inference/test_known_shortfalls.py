"""Intervals that are known to be too narrow (see docs/inference.md), on simulated data.

Each test asks for the nominal 95%, and is expected to fail. One that passes fails the suite, so that
its mark and the manual's caveat go when the fault does.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gqr

# Intervals that truly cover 95% of the time fail one of these tests in one run of a thousand.
FALSE_ALARM = 0.001


def falls_short(reason):
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)


def covers(rows, truth):
    return bool(((rows.conf_low <= truth) & (truth <= rows.conf_high)).all())


def assert_nominal(covered):
    assert covered.count(False) <= stats.binom.isf(FALSE_ALARM, len(covered), 0.05)


@pytest.mark.parametrize("model", ["pooled", "within"])
def test_a_micro_slopes_interval_covers_in_the_tail(model):
    covered = []
    for seed in range(30):
        design = gqr.simulate.clp_design(400, 50, treatment="exogenous", seed=seed)
        fit = gqr.md(design.formula, design.data, group="group", model=model, quantiles=0.9)
        covered.append(covers(fit.tidy().query("term == 'z'"), design.truth("z", 0.9)))
    assert_nominal(covered)


@falls_short("with few clusters of unequal size the usual standard error is too small, and gqr warns of it")
def test_the_usual_interval_covers_with_twelve_clusters():
    state = np.floor(12 * (np.arange(200) / 200) ** 2).astype(int)  # From 4% to 29% of the groups each.
    covered = []
    for seed in range(400):
        random = np.random.default_rng(seed)
        policy, shock = random.normal(size=(2, 12))[:, state]
        groups = pd.DataFrame({"state": state, "d": policy, "q0.5": shock + random.normal(size=200)})
        with pytest.warns(gqr.InferenceWarning, match="only 12 clusters"):
            fit = gqr.second_stage("~ d", groups, cluster="state")
        covered.append(fit.pvalues.loc["d", 0.5] >= 0.05)
    assert_nominal(covered)
