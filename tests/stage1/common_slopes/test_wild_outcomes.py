"""The exact minimiser beside a few huge outcomes, and its certificate. All data are simulated."""

import common_slopes_oracles as oracles
import numpy as np
import pandas as pd
import pytest
import textbook

import gqr
from gqr.stage1.common_slopes import exact_finish, interior

QUANTILES = [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::gqr.GqrWarning")


def coded(seed, code):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": np.arange(30).repeat(6), "x": random.integers(0, 4, 180)})
    rows["w"] = np.exp(2 * random.normal(size=180))
    y, is_code = random.normal(size=180), random.random(180) < 0.05
    return rows.assign(y=np.where(is_code, code, y), x2=random.normal(size=180))


def slopes(rows, terms):
    stage = textbook.first_stage(
        f"y ~ {' + '.join(terms)}", rows, group="g", weights="w", slopes="common", quantiles=QUANTILES
    )
    return stage.coefficients[terms].to_numpy()[: len(QUANTILES)]


def by_highs(rows, terms):
    columns = (rows.y.to_numpy(), rows[terms].to_numpy(float), rows.g.to_numpy(), rows.w.to_numpy())
    return np.array([oracles.highs_slopes(*columns, quantile) for quantile in QUANTILES])


@pytest.mark.parametrize("seed", range(8))
def test_uneven_weights_and_huge_outcomes_give_the_minimiser(seed):
    terms, side = ["x", "x2"][: 1 + seed // 6], (-1) ** (seed // 7)
    expected = by_highs(coded(seed, side * 1e3), terms)
    for code in (1e4, 99_999_999, 1e13, 9.99e37):
        np.testing.assert_allclose(slopes(coded(seed, side * code), terms), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("code", [1e6, 999_999_999, 1e12])
def test_a_fit_that_follows_the_huge_outcomes_is_not_clipped(code):
    rows = coded(0, 0.0)
    rows["marked"] = 1.0 * (rows.index % 19 == 0)
    near, far = (slopes(rows.assign(y=rows.y + size * rows.marked), ["x", "marked"]) for size in (0, code))
    np.testing.assert_allclose(far - [0, code], near, rtol=0, atol=20 * np.spacing(float(code)))


def test_a_row_that_nearly_lies_on_the_fit_is_told_from_those_that_do():
    rows = coded(1, 0.0)
    best = by_highs(rows, ["x2"])[1]
    residuals = rows.y - rows.x2 * best
    residuals -= oracles.intercepts(residuals.to_numpy(), rows.g.to_numpy(), rows.w.to_numpy(), 0.5)[rows.g]
    nearer = rows.assign(y=rows.y - residuals * (1 - 2e-8) * (rows.index % 7 == 0))  # No row changes sides.
    np.testing.assert_allclose(slopes(nearer, ["x2"])[1], best, rtol=0, atol=1e-9)


def test_an_answer_without_a_certificate_is_refused(monkeypatch):
    def a_little_off(problem, optimum: interior.Optimum, to_slopes):
        return [optimum.slopes * (1 + 1e-4)]

    monkeypatch.setattr(exact_finish, "_corners", a_little_off)
    with pytest.raises(gqr.ConvergenceError, match="common slopes"):
        slopes(coded(0, 0.0), ["x2"])
