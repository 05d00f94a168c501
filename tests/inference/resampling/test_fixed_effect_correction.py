import numpy as np
import oracles
import pytest

from gqr.inference.resampling import fixed_effect_correction
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.linear.system import SystemRows


@pytest.mark.parametrize("cluster_count", [12, 120])
@pytest.mark.parametrize("crossing", ["periods", "chain"])
@pytest.mark.parametrize("dense_speed", [0, 10**6])
def test_it_equals_absorbing_each_draw_again(cluster_count, crossing, dense_speed, monkeypatch):
    monkeypatch.setattr(fixed_effect_correction, "DENSE_SPEED", dense_speed)
    random, places = np.random.default_rng(0), np.arange(1200)
    cluster = places * cluster_count // 1200
    codes = [places // 5, places % 7 if crossing == "periods" else (places + 1) // 4]
    roots, trend = random.uniform(0.5, 2, 1200), random.normal(size=1200)
    nested, other = (np.eye(line.max() + 1)[line] * roots[:, None] for line in codes)
    dummies = np.hstack([nested, nested * trend[:, None], other])
    z, residuals = np.split(oracles.residualise(random.normal(size=(1200, 5)), dummies), [2], axis=1)
    multipliers = random.choice([-1.0, 1.0], (4, cluster_count))

    drawn = (multipliers.T[cluster, :, None] * residuals[:, None]).reshape(1200, -1)
    changes = (oracles.residualise(drawn, dummies) - drawn).reshape(1200, 4, 3)
    expected = np.einsum("gc,gl,gbs->bcls", np.eye(cluster_count)[cluster], z, changes, optimize=True)
    rows = SystemRows(roots, places, (AbsorbedEffect("a", codes[0], (trend,)), AbsorbedEffect("b", codes[1])))
    np.testing.assert_allclose(
        fixed_effect_correction.correction_for(rows, z, cluster)(residuals)(multipliers), expected, atol=1e-9
    )
