"""Quick versions of benchmarks/inference.py. With few draws, they catch only gross errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import stats

from benchmarks import inference

DRAWS = 60
# A test of size 5% rejects more often than this in one run of ten thousand.
MOST = stats.binom.ppf(0.9999, DRAWS, 0.05) / DRAWS
# These experiments have the textbook options, which fall short here. The defaults have sharper tests, in
# test_slope_coverage.py and test_adjusted_jackknife.py.
TESTED_APART = ("micro slope in CLP's design", "usual t-test")


# The others take too long, and their methods are compared with exact calculations in their own tests.
QUICK = (inference.treatment, inference.panel, inference.chen, inference.tests, inference.weak, inference.few_clusters)


@pytest.mark.parametrize("experiment", QUICK)
def test_intervals_cover_and_tests_hold_their_size(experiment):
    for name, rate in inference.rates(experiment, DRAWS, groups=200, size=100).items():
        if any(part in name for part in TESTED_APART):
            continue
        if name.startswith("Warns"):
            assert rate == 0, name
        elif "covers" in name.lower():
            assert rate.mean() >= 1 - MOST, name
        elif name.startswith("Size"):
            assert rate.mean() <= MOST, name
        elif name.startswith("Power"):
            assert rate.mean() > 0.5, name


@pytest.mark.parametrize("spread", [0.25, 1.0])
def test_chens_tests_hold_their_size_with_a_lognormal_regressor(spread):
    """With the paper's errors, the test of no effect rejects over 10% of the time in either design."""
    rejected = []
    for seed in range(200):
        random = np.random.default_rng(seed)
        effects = random.normal(size=(200, 1)) + 0.1 * random.normal(size=(200, 3))
        groups = pd.DataFrame(effects, columns=["q0.25", "q0.5", "q0.75"]).assign(d=random.lognormal(0, spread, 200))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Few effective clusters")  # A few large values of d carry the estimate.
            fit = textbook.second_stage("~ d", groups, method="chen")
        tests = [fit.test("d", draws=500), fit.test("d", "constant", along="quantile", draws=500)]
        rejected.append([test.p_value < 0.05 for test in tests])
    assert (np.sum(rejected, axis=0) <= stats.binom.isf(0.001, 200, 0.05)).all()
