"""A refit over many rows goes by a subsample and a band, and must end where the simplex over all rows does."""

import numpy as np
import pytest

from gqr.stage2.quantile import exact


@pytest.mark.parametrize("quantile", [0.02, 0.25, 0.5])
@pytest.mark.parametrize("kind", ["plain", "narrow band", "rare dummy", "heaped", "wild"])
def test_the_shortcut_finds_the_same_fit(kind, quantile, monkeypatch):
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(200), 200)
    (d, effect), (x, noise) = random.normal(size=(2, 200))[:, group], random.normal(size=(2, len(group)))
    columns, outcome = np.array([x, d]), d + effect + x + 0.1 * noise
    if kind == "narrow band":
        monkeypatch.setattr(exact, "BAND", 0.7)
    elif kind == "rare dummy":
        columns = np.vstack([columns, np.isin(np.arange(len(x)), [1, 2, 3])])
    elif kind == "heaped":
        outcome = np.maximum(effect, 0.5)
    elif kind == "wild":
        outcome[group == 7] = 1e9
    regression = exact.ExactRegression(columns, random.exponential(size=200)[group] * random.uniform(1, 2, len(x)))

    found = regression.fit_near(outcome, quantile, np.ones(1 + len(columns)))
    if kind == "plain":
        assert regression._regressions is None
    np.testing.assert_allclose(found, regression.fit(outcome, np.array([quantile]))[0], atol=1e-10)


@pytest.mark.parametrize("quantile", [0.05, 0.95])
def test_a_band_in_a_tail_may_have_rows_on_one_side_only(quantile):
    random = np.random.default_rng(0)
    columns = random.normal(size=(2, exact.SHORTCUT_ROWS))
    outcome = columns.sum(axis=0) + random.random(exact.SHORTCUT_ROWS)
    regression = exact.ExactRegression(columns, random.exponential(size=len(outcome)))

    found = regression.fit_near(outcome, quantile, np.ones(3))
    assert regression._regressions is None
    np.testing.assert_allclose(found, regression.fit(outcome, np.array([quantile]))[0], atol=1e-10)
