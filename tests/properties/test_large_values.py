"""A large value changes nothing that does not rest on it. All data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
import textbook

import gqr

CODE = 999_999_999
TWO_WAY = "fe(state) + fe(year)"
CELLS = {"group": ["state", "year"], "cluster": "state", "quantiles": [0.3, 0.5]}
ROLLOUT = {"unit": "state", "time": "year", "adopted": "start", "quantiles": [0.3, 0.5]}
# The results may move by this many units in the last place of the largest outcome.
LAST_PLACES = 20


def panel(seed, states=24, years=5, size=15):
    random = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(states), range(years)], names=["state", "year"]).to_frame(index=False)
    cells["start"] = np.array([2, 3, np.nan])[cells.state % 3]
    cells["policy"] = 1 * (cells.year >= cells.start)
    cells["z"], cells["z2"], cells["shock"] = random.normal(size=(3, len(cells)))
    cells["d"] = cells.z + cells.z2 + cells.shock
    rows = cells.loc[cells.index.repeat(random.integers(size, size + 6, len(cells)))].reset_index(drop=True)
    rows["x"], noise = random.normal(size=(2, len(rows)))
    rows["w"] = random.uniform(0.5, 2, len(rows))
    return rows.assign(y=rows.x + rows.policy + 0.3 * rows.shock + noise)


def results(method, formula, rows, /, **options):
    """The estimates and their errors, whatever the fit has to say of such odd data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.GqrWarning)
        fit = method(formula, rows, **options)
    found = np.array([fit.params, fit.std_errors])
    assert np.isfinite(found).all()
    return found


ABSORBING = {
    "md": (gqr.md, f"y ~ x | policy + {TWO_WAY}", CELLS),
    "md, mean": (gqr.md, f"y ~ x | policy + {TWO_WAY}", CELLS | {"quantiles": "mean", "weights": "w"}),
    "md, no micro terms": (gqr.md, f"y ~ 1 | policy + {TWO_WAY}", CELLS),
    "md, common slopes": (gqr.md, f"y ~ x | policy + {TWO_WAY}", CELLS | {"slopes": "common"}),
    "md, slopes alone": (gqr.md, "y ~ x | fe(state:year)", CELLS | {"slopes": "common"}),
    "md, trends": (gqr.md, "y ~ x | policy + fe(state[year]) + fe(year)", CELLS),
    "clp": (gqr.clp, f"y ~ x | policy + {TWO_WAY}", CELLS),
    "clp, of a slope": (gqr.clp, f"y ~ x | policy + {TWO_WAY}", CELLS | {"effect": "x"}),
    "clp, gmm": (gqr.clp, f"y ~ x | {TWO_WAY} | d ~ z + z2", CELLS | {"gmm": True}),
    "clp, jackknife": (gqr.clp, f"y ~ 1 | policy + {TWO_WAY}", CELLS | {"small_sample": "jackknife"}),
    "chen": (gqr.chen, f"y ~ 1 | policy + {TWO_WAY}", CELLS),
    "did": (gqr.did, "y ~ x", ROLLOUT),
    "did, never treated": (gqr.did, "y ~ 1", ROLLOUT | {"method": "never"}),
}


@pytest.mark.parametrize("name", ABSORBING)
def test_a_constant_added_to_an_absorbed_level_moves_nothing(name):
    method, formula, options = ABSORBING[name]
    rows = panel(list(ABSORBING).index(name))
    by_state = np.random.default_rng(0).normal(size=24)[rows.state]
    for shift in (1e8 * (rows.state == 0), -1e12 * (rows.state == 7), 1e9 * by_state, 1e10 * (rows.year == 1)):
        shifted = rows.y + shift
        expected = results(method, formula, rows.assign(y=shifted - shift), **options)  # with the same digits lost
        found = results(method, formula, rows.assign(y=shifted), **options)
        np.testing.assert_allclose(found, expected, rtol=0, atol=LAST_PLACES * np.spacing(shifted.abs().max()))


def test_an_estimate_is_judged_by_the_groups_that_it_rests_on():
    rows = panel(0).assign(region=lambda rows: rows.state % 2)
    formula, options = "y ~ 1 | C(region):d + fe(region)", CELLS | {"quantiles": "mean"}
    expected = results(gqr.md, formula, rows, **options)[:, 1]
    coded = rows.assign(y=rows.y.mask(rows.index == 0, CODE))
    in_other_units = rows.assign(y=rows.y * np.where(rows.region == 0, 1e9, 1))
    for changed in (coded, in_other_units):
        np.testing.assert_allclose(results(gqr.md, formula, changed, **options)[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize("shift", [0, 1e8, 1e12])
@pytest.mark.parametrize("method", [gqr.md, gqr.clp])
def test_a_perfect_fit_has_no_error_beside_a_large_level(method, shift):
    rows = panel(0)
    rows["y"] = 0.7 * rows.policy + np.log(2 + rows.year) + np.sqrt(rows.state) + shift * (rows.state == 0)
    with pytest.warns(gqr.GqrWarning):
        fit = method(f"y ~ 1 | policy + z + {TWO_WAY}", rows, **CELLS)
    np.testing.assert_allclose(fit.params.loc["policy"], 0.7, atol=1e-4)
    assert (fit.params.loc["z"] == 0).all()
    assert fit.std_errors.isna().all(axis=None)


@pytest.mark.parametrize("slopes", ["own", "common"])
@pytest.mark.parametrize(("method", "weights"), [(gqr.md, None), (gqr.clp, "w"), (gqr.chen, None), (textbook.md, "w")])
def test_no_quantile_fit_moves_when_an_outlier_goes_further_out(method, weights, slopes):
    rows = panel(1, size=25)
    # One row in most groups, and none so far out in x that a fit would pass through it.
    is_code = rows.x.abs().groupby([rows.state, rows.year]).rank().eq(1) & (rows.state % 5 > 0)
    options = CELLS | {"slopes": slopes, "weights": weights}
    near, *further = (
        results(method, f"y ~ x | policy + {TWO_WAY}", rows.assign(y=rows.y.mask(is_code, code)), **options)
        for code in (1e3, CODE, 9.99e37)
    )
    for far in further:
        np.testing.assert_allclose(far, near, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("method", "options"), [(gqr.chen, {}), (gqr.qq, {"draws": 99, "group_quantiles": 0.5})])
def test_no_quantile_across_groups_moves_when_a_whole_group_goes_further_out(method, options):
    rows = panel(2)
    is_code = (rows.state == 3) & (rows.year == 1)
    near, far = (
        results(method, "y ~ 1 | policy", rows.assign(y=rows.y.mask(is_code, code)), **CELLS, **options)
        for code in (1e3, CODE)
    )
    np.testing.assert_allclose(far, near, rtol=0, atol=LAST_PLACES * np.spacing(float(CODE)))


def test_instrumented_slopes_take_no_large_level_for_a_mass_point():
    rows = panel(1, states=12, years=3).eval("moved = x + w")
    shift = 1e12 * (rows.state == 7)
    found, expected = (
        results(gqr.md, f"y ~ 1 | policy + {TWO_WAY} | x ~ moved", rows.assign(y=y), **CELLS, slopes="instrumented")
        for y in (rows.y + shift, rows.y + shift - shift)
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=LAST_PLACES * np.spacing(1e12))
