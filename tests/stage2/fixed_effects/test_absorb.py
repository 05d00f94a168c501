import numpy as np
import oracles
import pyhdfe
import pytest

from gqr.stage2.fixed_effects import elimination
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorb


def test_it_equals_pyhdfe():
    random = np.random.default_rng(0)
    codes, values, weights = (
        random.integers(0, [40, 12, 5], (600, 3)),
        random.normal(size=(600, 2)),
        random.uniform(0.1, 5, (600, 1)),
    )
    expected = pyhdfe.create(codes, drop_singletons=False, compute_degrees=False, options={"tol": 1e-13}).residualize(
        values, weights
    )
    roots = np.sqrt(weights)
    found = absorb(values * roots, roots[:, 0], tuple(AbsorbedEffect("", line) for line in codes.T))
    np.testing.assert_allclose(found / roots, expected, atol=1e-10)


def test_thinly_connected_levels_with_extreme_weights_equal_dummies():
    random, places = np.random.default_rng(0), np.arange(900)
    codes = [places // 6, (places + 3) // 6]
    roots, values = 10 ** random.uniform(-2, 2, 900), random.normal(size=(900, 1))
    dummies = np.hstack([np.eye(line.max() + 1)[line] for line in codes]) * roots[:, None]
    np.testing.assert_allclose(
        absorb(values, roots, tuple(AbsorbedEffect("", line) for line in codes)),
        oracles.residualise(values, dummies),
        atol=1e-7,
    )


def linked(kind, count=3000):
    random, places = np.random.default_rng(0), np.arange(count)
    if kind == "chain":
        return [places // 8, (places + 4) // 8, places % 7]
    if kind == "grid":
        across, down = np.divmod(places, 60)
        return [across // 3 * 20 + down // 3, (across + 1) // 3 * 21 + (down + 1) // 3]
    workers = places // 6
    first, second = random.integers(0, count // 30, (2, count // 6))
    has_moved = (random.random(count // 6) < 0.25)[workers] & (places % 6 > 2)
    return [workers, np.unique(np.where(has_moved, second[workers], first[workers]), return_inverse=True)[1]]


@pytest.mark.parametrize("kind", ["chain", "grid", "workers"])
@pytest.mark.parametrize("factorises_core", [True, False])
def test_the_preconditioner_gives_the_residuals_on_dummies(kind, factorises_core, monkeypatch):
    if not factorises_core:
        monkeypatch.setattr(elimination, "_factorising_work", lambda *_: 1e20)
    random, codes = np.random.default_rng(1), linked(kind)
    roots, slope, values = random.uniform(0.3, 3, 3000), random.normal(size=3000), random.normal(size=(3000, 3))
    dummies = [np.eye(line.max() + 1)[line] * roots[:, None] for line in codes]
    values[:, 1], values[:, 2] = 0.0, dummies[0][:, 5] - dummies[1][:, 9]
    effects = [AbsorbedEffect("", line) for line in codes[:-1]] + [AbsorbedEffect("", codes[-1], (slope,))]
    expected = oracles.residualise(values, np.hstack([*dummies, dummies[-1] * slope[:, None]]))
    np.testing.assert_allclose(absorb(values, roots, tuple(effects)), expected, atol=1e-9)


def test_a_long_chain_takes_few_steps(monkeypatch):
    steps, solve = [], elimination.Elimination.solve
    monkeypatch.setattr(elimination.Elimination, "solve", lambda *arguments: steps.append(1) or solve(*arguments))
    codes, values = linked("chain", 40_000), np.random.default_rng(0).normal(size=(40_000, 1))
    residuals = absorb(values, np.ones(40_000), tuple(AbsorbedEffect("", line) for line in codes))[:, 0]
    assert 0 < len(steps) < 6
    assert max(np.abs(np.bincount(line, residuals)).max() for line in codes) < 1e-9


@pytest.mark.parametrize(
    ("origin", "step", "degree", "other"),
    [(2000, 1, 1, "chain"), (2e7, 1, 1, "chain"), (2000, 1 / 12, 1, "chain"), (2000, 1, 3, "periods")],
)
def test_the_origin_of_overlapping_trends_changes_nothing(origin, step, degree, other):
    random, places = np.random.default_rng(0), np.arange(480)
    unit, period = np.divmod(places, 12)
    roots, values = np.exp(random.normal(size=480)), random.normal(size=(480, 3))
    trends = tuple((origin + step * period) ** float(power) for power in range(1, degree + 1))
    codes, slopes = ((places + 6) // 12, (1.0 * period,)) if other == "chain" else (period, ())
    dummies = [np.eye(40)[unit] * (period[:, None] - 6.0) ** power for power in range(degree + 1)]
    dummies += [np.eye(codes.max() + 1)[codes] * slope[:, None] for slope in (np.ones(480), *slopes)]
    found = absorb(values, roots, (AbsorbedEffect("", unit, trends), AbsorbedEffect("", codes, slopes)))
    np.testing.assert_allclose(found, oracles.residualise(values, np.hstack(dummies) * roots[:, None]), atol=1e-6)
