"""fe(state[year]) against fixest and against explicit dummies, on the simulated panel of absorbed_slopes.R.

The panel is unbalanced, and has a state that is seen once and one that is seen twice.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import textbook
from expected import leveraged, warnings_matching
from numpy.testing import assert_allclose

STORED = json.loads((Path(__file__).parents[2] / "data" / "r_absorbed_slopes.json").read_text())
PANEL = pd.DataFrame(STORED["panel"])

pytestmark = leveraged


def fit(terms, data=PANEL, **options):
    return textbook.second_stage(f"~ {terms}", data, outcomes={0.5: "y"}, **options).tidy().query("term == 'd'")


@pytest.mark.parametrize("case", STORED["fits"], ids=lambda case: "{effects}, {cluster}, {weighted}".format(**case))
def test_it_equals_fixest(case):
    weights = "w" if case["weighted"] else None
    with warnings_matching("only 1. clusters" if case["df"] < 19 else None):
        found = fit(f"d + fe({case['effects'].replace(' +', ',')})", cluster=case["cluster"], group_weights=weights)
    expected = [case["estimate"], case["error"], case["p"]]
    assert_allclose(found[["estimate", "std_error", "p_value"]].iloc[0], expected, rtol=1e-7)


@pytest.mark.parametrize("cluster", ["state", "wave"])
@pytest.mark.parametrize("slopes", [["year"], ["year", "square"]])
def test_the_jackknife_equals_refits_with_dummies(cluster, slopes):
    states = pd.get_dummies(PANEL.state).to_numpy(float)
    trends = [states * (PANEL[[slope]] - PANEL[slope].mean()).to_numpy() for slope in slopes]
    columns = np.column_stack([PANEL.d, states, pd.get_dummies(PANEL.year).to_numpy(float), *trends])
    sqrt_weights = np.sqrt(PANEL.w.to_numpy())

    def estimate(kept):
        return np.linalg.lstsq((columns * sqrt_weights[:, None])[kept], (PANEL.y * sqrt_weights)[kept])[0][0]

    left_out = np.array([estimate(PANEL[cluster] != label) for label in PANEL[cluster].unique()])
    deviations = left_out - estimate(PANEL.w > 0)
    expected = np.sqrt((len(left_out) - 1) * np.mean(deviations**2))
    terms = f"d + fe(state[{', '.join(slopes)}], year)"
    found = fit(terms, cluster=cluster, group_weights="w", small_sample="jackknife")
    assert_allclose(found.std_error, expected, rtol=1e-7)


@pytest.mark.parametrize("small_sample", [False, True])
def test_chen_equals_its_fit_with_dummies(small_sample):
    data = PANEL.assign(block=PANEL.state % 4, time=PANEL.year - 2005)
    options = {"method": "chen", "cluster": "wave", "bandwidth": 1.0, "small_sample": small_sample}
    absorbed = fit("d + fe(block[year])", data, **options)
    explicit = fit("d + C(block) * time", data, **options)
    assert_allclose(absorbed[["estimate", "std_error"]], explicit[["estimate", "std_error"]], rtol=1e-6)
