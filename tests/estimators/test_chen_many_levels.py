"""Chen with the sparse dummies of a large fe(), against the same dummies written with C(), on simulated data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose

import gqr
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.fixed_effects.sparse_dummies import SparseDummies
from gqr.stage2.quantile import design, iv

pytestmark = [
    pytest.mark.filterwarnings("ignore:Dropped as collinear:gqr.SampleWarning"),
    pytest.mark.filterwarnings("ignore:Few effective clusters:gqr.InferenceWarning"),
]

EFFECTS = {
    "fe(county)": "C(county)",
    "fe(county) + fe(state:year) + fe(quarter)": "C(county) + C(state):C(year) + C(quarter)",
    "fe(county[quarter]) + fe(year)": "C(county) * quarter + C(year)",
}
MODELS = ["~ treated + c + {}", "~ c + {} | d ~ z + z2"]


def counties(count=64, quarters=20):
    """An unbalanced panel, with one county that is seen once."""
    random = np.random.default_rng(0)
    county, quarter = np.divmod(np.arange(count * quarters), quarters)
    z, z2, c, shock, noise = random.normal(size=(5, len(county)))
    frame = pd.DataFrame({"county": county, "quarter": quarter, "state": county % 4, "year": quarter // 4})
    frame = frame.assign(z=z, z2=z2, c=c, d=z + z2 + shock, gw=random.uniform(0.5, 3, len(county)))
    frame["treated"] = 1.0 * (quarter >= random.integers(0, quarters + 4, count)[county])
    frame["q"] = frame.treated + frame.d + c + shock + noise + random.normal(size=count)[county] + np.sin(quarter)
    return frame[np.where(county == 0, quarter == 0, random.random(len(county)) < 0.85)]


PANEL = counties()


def second(formula, data=PANEL, **options):
    return textbook.second_stage(formula, data, outcomes={0.5: "q"}, method="chen", **{"small_sample": False} | options)


def both(model, effects="fe(county)", **options):
    return second(model.format(effects), **options), second(model.format(EFFECTS[effects]), **options)


def assert_same(sparse, dense, rtol=1e-6):
    terms = list(sparse.params.index)
    assert_allclose(sparse.params, dense.params.loc[terms], rtol=rtol)
    assert_allclose(sparse.std_errors, dense.std_errors.loc[terms], rtol=rtol)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"group_weights": "gw", "cluster": "county"},
        {"bandwidth": "conquer", "bandwidth_scale": 2},
        {"bandwidth": 0.4, "cluster": "county"},
        {"bandwidth": 0.2, "kernel": "epanechnikov", "group_weights": "gw"},
    ],
    ids=str,
)
def test_sparse_dummies_equal_dense_ones(model, effects, options):
    # Several fe() would make the county the default cluster, and C() would not.
    assert_same(*both(model, effects, data=PANEL.assign(cell=PANEL.index), **{"cluster": "cell"} | options))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("width", [0, 1000])
def test_levels_with_no_group_near_the_fit_have_the_pseudo_inverses_errors(model, width, monkeypatch):
    monkeypatch.setattr(design, "PSEUDO_INVERSE_WIDTH", width)
    assert_same(*both(model, bandwidth=0.05, kernel="epanechnikov"))


def test_a_heaped_outcome_follows_the_tie_rule():
    assert_same(*both(MODELS[0], data=PANEL.assign(q=np.round(PANEL.q / 2))))


@pytest.mark.parametrize("model", MODELS)
def test_refits_and_diagnostics_equal_those_with_dense_dummies(model):
    sparse, dense = both(model, cluster="quarter", group_quantiles=0.4)
    sparse = pickle.loads(pickle.dumps(sparse))
    assert_same(sparse.bootstrap(draws=99), dense.bootstrap(draws=99))
    seen_often = PANEL[PANEL.county > 0]
    assert_same(*both(model, data=seen_often, cluster="quarter", group_quantiles=0.4, small_sample="jackknife"))
    assert_allclose(sparse.effective_clusters["c"], dense.effective_clusters["c"])
    if "d" in sparse.params.index:
        pd.testing.assert_frame_equal(sparse.instrument_strength(), dense.instrument_strength())


def test_the_permutation_test_equals_that_with_dense_dummies():
    data = PANEL.assign(offered=PANEL.z > 0)
    fits = both("~ offered + {}", data=data, group_quantiles=0.4, group_weights="gw")
    pd.testing.assert_frame_equal(*(fit.permutation_test("offered", draws=99) for fit in fits), rtol=1e-6)


def test_common_slopes_are_carried_as_with_dense_dummies():
    rows = PANEL.loc[PANEL.index.repeat(12)].reset_index(drop=True)
    x, noise = np.random.default_rng(1).normal(size=(2, len(rows)))
    rows = rows.assign(x=x + rows.treated, y=rows.q + x + noise)
    options = {"group": ["county", "quarter"], "slopes": "common", "quantiles": 0.4, "cluster": "county"}
    options |= {"small_sample": False}
    assert_same(*(textbook.chen(f"y ~ x | treated + {dummies}(county)", rows, **options) for dummies in ("fe", "C")))


def test_the_profile_search_finds_the_same_root(monkeypatch):
    formula, walk = MODELS[1].format("fe(county)"), iv.walk_down
    expected = second(formula, group_quantiles=0.4)
    monkeypatch.setattr(iv, "walk_down", lambda equations, start, free=None: free and walk(equations, start, free))
    assert_same(second(formula, group_quantiles=0.4), expected)


def test_a_perfect_fit_stays_exact():
    with pytest.warns(gqr.InferenceWarning, match="fits the groups exactly"):
        fit = second("~ treated + fe(county)", PANEL.assign(q=2 * PANEL.treated + PANEL.county))
    assert_allclose(fit.params, 2)


def test_a_term_that_the_effects_absorb_is_named():
    with pytest.warns(gqr.SampleWarning, match="absorbed by fe\\(\\): state"):
        second("~ treated + state + fe(county)")
    with pytest.raises(gqr.IdentificationError, match="No term"):
        second("~ state + fe(county)")


def test_the_rank_and_leverages_of_disconnected_effects_are_the_dense_ones():
    random, places = np.random.default_rng(0), np.arange(600)
    time = 2000.0 + places % 7
    codes = [places // 6, (places + 3) // 6 + places // 300, places % 7]
    effects = (AbsorbedEffect("a", codes[0], (time,)), AbsorbedEffect("b", codes[1]), AbsorbedEffect("c", codes[2]))
    weights = random.dirichlet(np.ones(600))
    dense = [np.eye(levels.max() + 1)[levels] for levels in codes]
    dense = np.sqrt(weights)[:, None] * np.hstack([*dense, dense[0] * (time[:, None] - 2003)])
    dummies = SparseDummies.of(effects, weights)
    assert dummies.rank == np.linalg.matrix_rank(dense)
    assert_allclose(dummies.leverages(), np.diagonal(dense @ np.linalg.pinv(dense, rcond=1e-10)), rtol=1e-7)


def test_a_thousand_levels_recover_the_truth():
    fit = second("~ c + fe(county) + fe(quarter) | d ~ z", counties(1000, 14), group_quantiles=0.5, cluster="county")
    assert (np.abs(fit.params - 1) < 3 * fit.std_errors).all(axis=None)
    assert (fit.std_errors < 0.03).all(axis=None)
