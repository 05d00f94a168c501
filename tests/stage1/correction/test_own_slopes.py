"""The correction of own slopes, against a dense calculation and its invariances, on simulated data."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from conftest import simulate
from numpy.testing import assert_allclose
from oracles import assert_same_fit, check_loss
from scipy import stats

import gqr
from gqr.stage1.correction.plain_quantiles import corrections

FORMULA = "y ~ x + female + x2 | c + d"
OPTIONS = {"group": "g", "quantiles": [0.25, 0.5, 0.8]}


@pytest.fixture
def rows():
    data = simulate(sizes=(6, 70))
    return data.assign(y=data.y + data.female * np.random.default_rng(1).normal(size=len(data)))


def best_line(y, z, weights, quantile):
    """Of those through two rows."""
    x = np.column_stack([np.ones(len(z)), z])
    pairs = np.array(list(combinations(range(len(z)), 2)))
    lines = np.linalg.solve(x[pairs], y[pairs, None])[:, :, 0]
    return min(lines, key=lambda line: check_loss(y - x @ line, weights, quantile))


def test_a_groups_correction_is_that_of_dense_refits_under_some_order_of_its_rows():
    count, n, quantile, step = 40, 5, 0.27, 1e-7
    random = np.random.default_rng(0)
    z, weights = random.uniform(-1, 1, (count, n)), random.uniform(1, 2, (count, n))
    z -= z.mean(axis=1, keepdims=True)
    y = z + (1 + 0.3 * z) * random.normal(size=z.shape)
    data = pd.DataFrame({"g": np.arange(count).repeat(n), "y": y.ravel(), "z": z.ravel(), "w": weights.ravel()})
    found = gqr.first_stage("y ~ z", data, group="g", weights="w", quantiles=quantile).coefficients.to_numpy()

    medians = np.array([best_line(*group, 0.5) for group in zip(y, z, weights, strict=True)])
    fitted = medians[:, :1] + medians[:, 1:] * z
    reach = 10 * np.sort(np.abs(y - fitted))[:, [3]]  # The median of the three that are not zero.
    given, y = y, y.clip(fitted - reach, fitted + reach)
    makers = np.array([np.eye(n) - 1 / n - np.outer(own, own) / (own @ own) for own in z])
    r, m, df = np.einsum("gij,gj->gi", makers, y), np.einsum("gii->gi", makers), n - 2
    u = (z * (df * r**2 / (r**2).sum(axis=1, keepdims=True) - m)).sum(axis=1)
    j = 2 * (df * np.einsum("gi,gij,gj->g", z, makers**2, z) - (z * m).sum(axis=1) ** 2) / (df + 2)
    pooled = u.sum() / j.sum()
    own_spreads = pooled + (u - j * pooled) / (j + j.mean() / 4)
    for g in range(2):
        spread = 1 + pooled * z[g]
        e = y[g] - z[g] * (z * y).sum() / (z * z).sum()
        e *= np.linalg.norm(r[g]) / stats.chi.mean(df) / (np.linalg.norm(e - e.mean()) / stats.chi.mean(n - 1))
        e = np.sort((e - np.median(e)) / spread)
        q = e[1] + corrections(e, None, np.array([0, n]), np.array([quantile])).item()
        tilted = spread + step * (own_spreads[g] - pooled) * z[g]
        plain, candidates = best_line(given[g], z[g], weights[g], quantile), []
        for order in permutations(range(1, n)):
            shuffles = [np.roll(e, -turn)[[0, *order]] for turn in range(n)]
            level, moved = (
                np.mean([best_line(shuffle * sigma, z[g], weights[g], quantile) for shuffle in shuffles], axis=0)
                for sigma in (spread, tilted)
            )
            candidates.append(plain - (level + (moved - level) / step - q * np.array([1, own_spreads[g]])))
        assert np.abs(np.array(candidates) - found[g]).max(axis=1).min() < 1e-6


@pytest.mark.parametrize("size", [12, 60, 260])  # Each has another number of shuffles.
def test_a_slope_in_the_tail_loses_its_bias(size):
    random = np.random.default_rng(0)
    group = np.arange(120_000 // size).repeat(size)
    z = random.exponential(size=len(group))
    data = pd.DataFrame({"g": group, "z": z, "y": (1 + z) * random.normal(size=len(group))})
    fit = gqr.md("y ~ z", data, group="g", model="within", quantiles=0.9)
    assert abs(fit.params.loc["z"].item() - stats.norm.ppf(0.9)) < 3 * fit.std_errors.loc["z"].item()


@pytest.mark.parametrize("is_heaped", [False, True])
@pytest.mark.filterwarnings("ignore:.*On such a mass point:gqr.InferenceWarning")
def test_the_order_of_rows_labels_threads_and_other_quantiles_change_nothing(rows, is_heaped):
    if is_heaped:
        rows[["y", "x", "x2", "w"]] = rows[["y", "x", "x2", "w"]].round().clip(lower=[-99, -99, -99, 1])
    fit = gqr.md(FORMULA, rows, weights="w", threads=1, **OPTIONS)
    other = rows.sample(frac=1, random_state=0).assign(g=lambda data: (data.g * 7 % 120).astype(str))
    assert_same_fit(fit, gqr.md(FORMULA, other, weights="w", threads=2, progress=True, **OPTIONS))
    alone = gqr.md(FORMULA, rows, group="g", weights="w", quantiles=0.8)
    assert_allclose(alone.params[0.8], fit.params[0.8])


def test_units_origins_and_the_order_of_terms_change_nothing(rows):
    options = {"group": "g", "weights": "w", "quantiles": [0.25, 0.8], "model": "within"}
    fit = gqr.md(FORMULA, rows, **options)
    moved = rows.assign(y=100 * rows.y + 1e6 * rows.g, x=1e4 * rows.x + 2000, female=1 - rows.female)
    other = gqr.md("y ~ x2 + female + x | c + d", moved, **options)
    for term, factor in {"x": 0.01, "x2": 100, "female": -100}.items():
        assert_allclose(other.params.loc[term], factor * fit.params.loc[term], rtol=1e-6)
        assert_allclose(other.std_errors.loc[term], abs(factor) * fit.std_errors.loc[term], rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x | d", "y ~ 1 | d"])
def test_a_code_among_the_outcomes_counts_as_any_far_value(formula):
    data = simulate(sizes=(25, 40))
    is_code = (data.groupby("g").cumcount() == 0) & ((data.x - data.centre).abs() < 1)
    near, far = (gqr.md(formula, data.assign(y=data.y.mask(is_code, code)), **OPTIONS) for code in (1e4, 999_999_999))
    assert_same_fit(near, far)


@pytest.mark.filterwarnings("ignore:.*On such a mass point:gqr.InferenceWarning")
def test_fits_on_a_mass_point_perfect_ones_and_those_of_large_groups_are_left_alone(rows):
    large = simulate(seed=1, groups=1, sizes=(1001, 1002)).assign(g=500)
    data = pd.concat([rows.assign(y=rows.y.clip(lower=0).mask(rows.g == 0, 50 + rows.x)), large.assign(y=large.y + 50)])
    with pytest.warns(gqr.InferenceWarning, match="rows for each coefficient"):
        plain = gqr.first_stage("y ~ x + x2", data, bias_correction=False, **OPTIONS).coefficients
    corrected = gqr.first_stage("y ~ x + x2", data, **OPTIONS).coefficients
    is_left = (plain.abs() < 1e-12).all(axis=1) | plain.index.get_level_values("g").isin([0, 500])
    assert is_left.sum() > 50
    assert_allclose(corrected[is_left], plain[is_left], atol=1e-12)
    assert (corrected[~is_left] != plain[~is_left]).any(axis=1).mean() > 0.9


def test_every_kind_of_error_carries_that_of_the_pooled_spread():
    """In groups this small, most of a slope in the tail is the correction's, and so is most of its error."""
    random = np.random.default_rng(0)
    group = np.arange(400).repeat(5)
    options = {"group": "g", "model": "within", "quantiles": 0.8}

    def fit(**more):
        z, y = random.normal(size=(2, len(group)))
        return gqr.md("y ~ z", pd.DataFrame({"g": group, "z": z, "y": y}), **options, **more)

    spread = np.std([fit(small_sample=False).params.loc["z"].item() for _ in range(100)])
    for one in (fit(), fit(small_sample=False), fit(small_sample="jackknife"), fit().bootstrap(draws=199)):
        assert 0.8 < one.std_errors.loc["z"].item() / spread < 1.25
