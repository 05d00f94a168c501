"""Quick versions of benchmarks/inference.py. With few draws, they catch only gross errors."""

import pytest
from scipy import stats

from benchmarks import inference

DRAWS = 60
# A test of size 5% rejects more often than this in one run of ten thousand.
MOST = stats.binom.ppf(0.9999, DRAWS, 0.05) / DRAWS
KNOWN_TO_FAIL = ("micro slope in CLP's design", "usual t-test")


@pytest.mark.parametrize("experiment", inference.EXPERIMENTS[:-1])
def test_intervals_cover_and_tests_hold_their_size(experiment):
    for name, rate in inference.rates(experiment, DRAWS, groups=200, size=100).items():
        if any(part in name for part in KNOWN_TO_FAIL):
            continue
        if "covers" in name.lower():
            assert rate.mean() >= 1 - MOST, name
        elif name.startswith("Size"):
            assert rate.mean() <= MOST, name
        elif name.startswith("Power"):
            assert rate.mean() > 0.5, name
