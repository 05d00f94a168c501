"""Intervals that are known to be too narrow (see docs/inference.md), on simulated data.

Each test asks for the nominal 95%, and is expected to fail. One that passes fails the suite, so that
its mark and the manual's caveat go when the fault does.
"""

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
