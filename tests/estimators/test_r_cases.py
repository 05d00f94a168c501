"""Numbers computed row by row in R, with quantreg, fixest 0.14.2 and conquer 1.3.2."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gqr

CASES = json.loads((Path(__file__).parents[1] / "data" / "r_cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_estimates_and_errors_equal_those_of_r(case, data_file):
    data = gqr.read(data_file(case["data"]))
    data = data.assign(**{name: data.eval(code) for name, code in case.get("derive", {}).items()})
    fit = getattr(gqr, case["call"])(case["formula"], data, **case["options"])
    expected = pd.DataFrame(case["expected"], columns=case["columns"])
    found = fit.tidy()
    if "j_statistic" in expected:
        found = found.merge(fit.j_test()[["quantile", "statistic"]].rename(columns={"statistic": "j_statistic"}))
    keys = [name for name in ("term", "quantile", "group_quantile") if name in expected]
    found = expected[keys].merge(found, how="left")
    for name in expected.columns.drop(keys):
        np.testing.assert_allclose(found[name], expected[name], rtol=case["rtol"])


def test_the_star_comparison_runs_and_saves_a_table(data_file, tmp_path):
    formula = "score ~ age | teacher_years | class_size ~ small"
    fits = gqr.compare(formula, pd.read_csv(data_file("star.csv")), group="classroom", cluster="school", at="mean")
    medians = [fits[method].params.loc["class_size", 0.5] for method in ("clp", "md")]
    assert medians == pytest.approx([-0.8, -0.8], abs=0.05)
    assert fits["chen"].params.loc["class_size", (0.5, 0.5)] == pytest.approx(-0.4, abs=0.05)
    gqr.table(fits).save(tmp_path / "star.tex")
    assert f"{medians[0]:.3f}" in (tmp_path / "star.tex").read_text()
