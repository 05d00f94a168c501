"""The correction of a group's quantile."""

import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import stats

from gqr.stage1.correction.plain_quantiles import corrections

QUANTILES = np.array([0.1, 0.25, 0.5, 0.9])


def of_rows(samples, weights=None, quantiles=QUANTILES):
    """Each row is a group."""
    starts = np.arange(len(samples) + 1) * samples.shape[1]
    return corrections(samples.ravel(), None if weights is None else weights.ravel(), starts, quantiles)


def plain(samples):
    return np.quantile(samples, QUANTILES, axis=1, method="averaged_inverted_cdf").T


@pytest.mark.parametrize("size", [7, 13, 24, 111])
def test_it_is_unbiased_if_the_quantile_function_is_quadratic_in_the_normal_score(size):
    """It is linear in the order statistics, so its mean is its value at their means."""

    def curve(score):
        return 3 + 2 * score + 0.1 * score**2

    scores = np.linspace(-9, 9, 4001)
    ranks = np.arange(1, size + 1)[:, None]
    densities = stats.beta.pdf(stats.norm.cdf(scores), ranks, size + 1 - ranks) * stats.norm.pdf(scores)
    means = (densities @ curve(scores) / densities.sum(axis=1))[None]
    truth = curve(stats.norm.ppf(QUANTILES))
    assert np.abs(plain(means) - truth).max() > 0.01
    np.testing.assert_allclose((plain(means) + of_rows(means))[0], truth, atol=1e-7)


def test_it_removes_most_of_the_bias_for_a_skewed_outcome():
    samples = np.random.default_rng(0).exponential(size=(60_000, 13))
    errors = plain(samples) + np.log1p(-QUANTILES)
    before, after = (np.abs(each.mean(axis=0)).max() for each in (errors, errors + of_rows(samples)))
    assert before > 0.1
    assert after < 0.02


def test_equal_weights_are_no_weights_and_nearly_equal_ones_nearly_so():
    random = np.random.default_rng(0)
    samples = random.normal(size=(5, 13))
    np.testing.assert_allclose(of_rows(samples, np.full((5, 13), 0.3)), of_rows(samples), atol=1e-12)
    np.testing.assert_allclose(of_rows(samples, random.uniform(1, 1 + 1e-9, (5, 13))), of_rows(samples), atol=1e-4)


@pytest.mark.parametrize(("size", "spread"), [(6, 0.4), (15, 0.4), (15, 0.05), (10, 1.0)])
def test_it_removes_most_of_the_bias_under_unequal_weights(size, spread):
    random = np.random.default_rng(0)
    samples, weights = random.normal(size=(60_000, size)), random.lognormal(0, spread, (60_000, size))
    order = samples.argsort(axis=1)
    shares = np.take_along_axis(weights, order, axis=1).cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    errors = np.sort(samples)[np.arange(60_000), (shares < 0.1).sum(axis=1)] - stats.norm.ppf(0.1)
    assert errors.mean() > 0.02
    assert abs((errors + of_rows(samples, weights, QUANTILES[:1])[:, 0]).mean()) < errors.mean() / 3


def test_mass_points_and_large_groups_are_left_alone_but_rounding_is_not():
    random = np.random.default_rng(0)
    top_coded = of_rows(np.minimum(random.normal(size=(20, 40)), -0.2))
    assert not top_coded[:, 3].any()
    assert top_coded[:, 0].all()
    assert not of_rows(random.normal(size=(2, 1001))).any()
    assert of_rows(np.round(5 * random.normal(size=(20, 100)))).all()


def test_an_outlier_cannot_carry_it_away():
    samples = np.random.default_rng(0).normal(size=(20, 12))
    samples[:, 0] = -1e9
    assert np.abs(of_rows(samples)).max() < 5


def test_groups_of_many_sizes_get_their_own_and_follow_the_outcomes_units(small_groups):
    stage = textbook.first_stage("y ~ 1", small_groups, group="g", quantiles=QUANTILES, bias_correction=True)
    by_group = [rows.to_numpy()[None] for _, rows in small_groups.groupby("g").y]
    uncorrected = textbook.first_stage("y ~ 1", small_groups, group="g", quantiles=QUANTILES).to_frame().set_index("g")
    expected = uncorrected + np.vstack([of_rows(rows) for rows in by_group])
    pd.testing.assert_frame_equal(stage.to_frame().set_index("g"), expected)
    mirrored = small_groups.assign(y=7 - 3 * small_groups.y).sample(frac=1, random_state=0)
    other = textbook.first_stage("y ~ 1", mirrored, group="g", quantiles=1 - QUANTILES, bias_correction=True)
    np.testing.assert_allclose(other.to_frame().to_numpy()[:, :0:-1], 7 - 3 * expected, atol=1e-9)
