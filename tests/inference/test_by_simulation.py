"""Quick versions of benchmarks/inference.py. With few draws, they catch only gross errors."""

import pytest
from scipy import stats

from benchmarks import inference

DRAWS = 60
# A test of size 5% rejects more often than this in one run of ten thousand.
MOST = stats.binom.ppf(0.9999, DRAWS, 0.05) / DRAWS
# These fall short by too little for so few draws to show. test_known_shortfalls.py has a sharper test of each.
TESTED_APART = ("micro slope in CLP's design", "usual t-test")


@pytest.mark.parametrize("experiment", inference.EXPERIMENTS[:-1])
def test_intervals_cover_and_tests_hold_their_size(experiment):
    for name, rate in inference.rates(experiment, DRAWS, groups=200, size=100).items():
        if any(part in name for part in TESTED_APART):
            continue
        if "covers" in name.lower():
            assert rate.mean() >= 1 - MOST, name
        elif name.startswith("Size"):
            assert rate.mean() <= MOST, name
        elif name.startswith("Power"):
            assert rate.mean() > 0.5, name
