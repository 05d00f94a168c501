import numpy as np
import oracles
import pyhdfe

from gqr.stage2.absorb import AbsorbedEffect, absorb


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
