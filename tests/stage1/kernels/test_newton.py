"""Newton's steps only shorten the simplex's way, so data that mislead them must leave the answer as it is."""

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook

from gqr.stage1 import highs

ROWS = 1200
pytestmark = pytest.mark.filterwarnings("ignore:The outcome has few values:gqr.InferenceWarning")


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch):
    monkeypatch.setattr(highs, "solve", lambda *_: None)


def misleading(kind):
    """One group of simulated rows."""
    random = np.random.default_rng(0)
    a, b, errors = random.normal(size=(3, ROWS))
    if kind == "a rare dummy":
        b = 1.0 * (np.arange(ROWS) < 2)
        errors[:2] = [-40, 40]  # No window around the first fit holds either row.
    if kind == "a steep spread":
        errors *= np.exp(2 * a)
    if kind == "two distant modes":
        errors += 1000 * (random.random(ROWS) < 0.47)
    if kind == "far regressors":
        a = random.standard_cauchy(ROWS)
    if kind == "only dummies":
        a, b = 1.0 * (a > 0), 1.0 * (b > 0)
    y = a + b + errors
    return pd.DataFrame({"y": np.maximum(y, 0) if kind == "a floor" else y, "a": a, "b": b, "g": 0})


def fitted(data, quantiles):
    return textbook.first_stage("y ~ a + b", data, group="g", quantiles=quantiles).fitted(data)


@pytest.mark.parametrize("kind", ["a rare dummy", "a steep spread", "two distant modes", "far regressors", "a floor"])
def test_the_objective_is_that_of_highs(kind):
    data, weights = misleading(kind), np.ones(ROWS)
    y, x = data.y.to_numpy(), oracles.design(data, "ab")
    for quantile, ours in fitted(data, [0.05, 0.5, 0.6, 0.9]).items():
        best = oracles.check_loss(y - x @ oracles.highs(y, x, weights, quantile), weights, quantile)
        assert oracles.check_loss(y - ours.to_numpy(), weights, quantile) <= best * (1 + 1e-9)


@pytest.mark.parametrize("count", [10, 400])
def test_rounding_does_not_build_up_from_one_quantile_to_the_next(count):
    """The quantiles are tied, and only sums that are exact to 1e-12 show that."""
    data = misleading("only dummies")
    together = fitted(data, np.arange(1, count) / count)
    for quantile in (0.5, 0.9):
        np.testing.assert_allclose(together[quantile], fitted(data, quantile)[quantile], atol=1e-10)
