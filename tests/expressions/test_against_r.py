"""R's functions and precedence, against values that R itself computed with r_expressions.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from terms import column, design

R = json.loads((Path(__file__).parents[1] / "data" / "r_expressions.json").read_text("utf-8"))
DATA = pd.DataFrame(R["data"]).astype({"rank": pd.CategoricalDtype(["low", "mid", "high"], ordered=True)})


@pytest.mark.parametrize("expression", R["numbers"])
def test_an_expression_has_rs_value_wherever_that_is_finite(expression):
    expected = np.array(R["numbers"][expression], dtype=float)
    expected[np.isinf(expected)] = np.nan
    np.testing.assert_allclose(column(f"I({expression})", DATA), expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("expression", R["categories"])
def test_categories_have_rs_levels_and_reference(expression):
    expected = R["categories"][expression]
    values = pd.Series(expected["values"], dtype=object)
    dummies = design(expression, DATA).rename(columns=lambda name: name.partition("[T.")[2][:-1])
    assert set(dummies) == set(values.dropna()) - {expected["first"]}
    for level in dummies:
        np.testing.assert_array_equal(dummies[level], (values == level).astype(float).where(values.notna()))
