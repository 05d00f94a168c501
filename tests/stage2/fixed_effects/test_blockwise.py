"""Cross-products of dummies that are factorised by blocks, against dense ones."""

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.expressions.codes import rank_codes
from gqr.stage2.fixed_effects import blockwise
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.fixed_effects.sparse_dummies import SparseDummies

COUNTY, TIME = np.divmod(np.flatnonzero(np.random.default_rng(0).random(120 * 8) < 0.9), 8)
STATE_YEAR = COUNTY % 10 * 2 + TIME // 4


def dummies_of(*keys, slopes=()):
    effects = [AbsorbedEffect("", rank_codes(key)[0], () if position else slopes) for position, key in enumerate(keys)]
    return SparseDummies.of(tuple(effects), np.full(len(COUNTY), 1 / len(COUNTY)))


@pytest.mark.parametrize(
    ("keys", "slopes", "kinds_present"),
    [
        ([COUNTY], (), [True, False, False]),
        ([COUNTY, TIME], (), [True, False, True]),
        ([COUNTY, STATE_YEAR], (), [True, True, False]),
        ([TIME, STATE_YEAR, COUNTY], (), [True, True, True]),
        ([COUNTY, TIME], (1.0 * TIME,), None),  # A county's slope shares groups with its dummy.
    ],
)
def test_blocks_solve_what_the_dense_product_does(monkeypatch, keys, slopes, kinds_present):
    monkeypatch.setattr(blockwise, "LEAST_ENTRIES", 0)
    dummies, random = dummies_of(*keys, slopes=slopes), np.random.default_rng(0)
    weights, sides = np.exp(2 * random.normal(size=len(COUNTY))), random.normal(size=(dummies.rank, 3))
    dense = dummies.matrix.toarray()
    expected = np.linalg.solve(dense.T * weights @ dense, sides)

    factors = dummies.factorise(weights)
    is_by_blocks = isinstance(factors, blockwise.BlockFactors)
    assert ([len(kind) > 0 for kind in factors.kinds] if is_by_blocks else None) == kinds_present
    assert factors.solve(sides) == pytest.approx(expected, rel=1e-8)
    assert factors.solve(sides[:, 0]) == pytest.approx(expected[:, 0], rel=1e-8)


def test_a_level_without_weight_is_singular(monkeypatch):
    monkeypatch.setattr(blockwise, "LEAST_ENTRIES", 0)
    with pytest.raises(np.linalg.LinAlgError):
        dummies_of(COUNTY, TIME).factorise(1.0 * (COUNTY != 5))


@pytest.mark.filterwarnings("ignore::gqr.GqrWarning")
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_chen_is_the_same_by_blocks(monkeypatch, kernel):
    random = np.random.default_rng(0)
    groups = pd.DataFrame({"county": COUNTY, "time": TIME, "state_year": STATE_YEAR})
    groups = groups.assign(d=random.normal(size=len(groups)), shock=random.normal(size=len(groups)))
    data = groups.loc[groups.index.repeat(3)]
    data = data.assign(y=data.d + data.shock + random.normal(size=len(data)))
    options = {"group": ["county", "time"], "quantiles": "mean", "kernel": kernel, "small_sample": True}
    tables = []
    for least in (0, np.inf):
        monkeypatch.setattr(blockwise, "LEAST_ENTRIES", least)
        tables.append(gqr.chen("y ~ 1 | d + fe(county) + fe(time) + fe(state_year)", data, **options).tidy())
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
