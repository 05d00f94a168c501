"""Numbers computed in R on the group quantiles of simulated roll-outs, with did 2.5.1, DRDID 1.3.0 and did2s 1.2.0.

did_variants.R makes those of the variants, with did and didimputation 0.5.1.
"""

import json
from functools import cache
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import textbook
from expected import leveraged

DATA = Path(__file__).parents[2] / "data"
CASES = json.loads((DATA / "did_cases.json").read_text())
VARIANTS = pd.DataFrame(json.loads((DATA / "did_variants.json").read_text()))
ROWS_OF_VARIANT = {
    "gaps": "year not in [2002, 2006]",
    "adoption_in_a_gap": "year != 2005",
    "all_adopt": "adopted > 0",
    "late_adopters": "year <= 2005",
    "always_treated": "year >= 2003",
}

pytestmark = [leveraged, pytest.mark.filterwarnings("ignore:Dropped:gqr.SampleWarning")]


@cache
def read(name):
    return pd.read_csv(DATA / f"{name}.xz")


@pytest.mark.parametrize("case", CASES, ids=itemgetter("name"))
def test_estimates_and_errors_equal_those_of_r(case):
    fit = textbook.did(case["formula"], read(case["data"]), **case["options"])
    expected = pd.DataFrame(case["expected"])
    found = expected[["term", "quantile"]].merge(fit.tidy(), how="left")
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=case["rtol"])
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=case["rtol"])
    if "leads" not in case["options"]:
        assert set(fit.params.index) == set(expected.term)


@pytest.mark.parametrize(("variant", "method"), VARIANTS[["variant", "method"]].drop_duplicates().to_numpy().tolist())
def test_they_do_so_in_variants_with_never_coded_as_zero(variant, method):
    people = read("rollout_balanced.csv").fillna({"adopted": 0}).query(ROWS_OF_VARIANT.get(variant, "year > 0"))
    fit = textbook.did(
        "y ~ 1",
        people,
        unit="state",
        time="year",
        adopted="adopted",
        method=method,
        quantiles=0.25,
        group_weights={"weights": "pop", "sizes": "size"}.get(variant, "equal"),
        cluster="region" if variant == "clusters" else None,
        small_sample=False,
    )
    for by, of_r in VARIANTS.query("variant == @variant and method == @method").groupby("by"):
        found, expected = fit.aggregate(by).tidy(), of_r
        assert found.term.tolist() == expected.term.tolist()
        if "gap" in variant and method != "imputation":
            # One cohort's base period is at −2. R averages its zero with the others' placebos, and gqr leaves it out.
            found, expected = (frame.query("term != 'event::-2'") for frame in (found, expected))
        np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-7)
        if method != "imputation":
            np.testing.assert_allclose(found.std_error, expected.std_error, rtol=1e-7)
