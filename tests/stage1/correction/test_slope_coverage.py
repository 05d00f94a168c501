"""A micro slope is estimated so precisely that any bias of the first stage shows in its coverage."""

import pytest
from scipy import stats

import gqr

# Intervals that truly cover 95% of the time fail one of these tests in one run of a thousand.
FALSE_ALARM = 0.001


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
