"""Numbers computed in R on the group quantiles of simulated roll-outs, with did 2.5.1, DRDID 1.3.0 and did2s 1.2.0."""

import json
from functools import cache
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gqr

DATA = Path(__file__).parents[1] / "data"
CASES = json.loads((DATA / "did_cases.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:Few effective clusters:gqr.InferenceWarning")


@cache
def read(name):
    return pd.read_csv(DATA / f"{name}.xz")


@pytest.mark.filterwarnings("ignore:Dropped:gqr.SampleWarning")
@pytest.mark.parametrize("case", CASES, ids=itemgetter("name"))
def test_estimates_and_errors_equal_those_of_r(case):
    fit = gqr.did(case["formula"], read(case["data"]), **case["options"])
    expected = pd.DataFrame(case["expected"])
    found = expected[["term", "quantile"]].merge(fit.tidy(), how="left")
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=case["rtol"])
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=case["rtol"])
    if "leads" not in case["options"]:
        assert set(fit.params.index) == set(expected.term)
