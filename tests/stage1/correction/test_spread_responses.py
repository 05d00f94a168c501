"""The corrected fits' response to the pooled spread, against its numerical derivative, on simulated data."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import simulate
from numpy.testing import assert_allclose

import gqr
from gqr.stage1.correction import fitter
from gqr.stage1.correction.own_slopes import own_slopes_bias

# So short that no shuffle changes its basis, and no residual its rank.
STEP = 1e-7


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("spread", [0.05, 0.9], ids=["mild", "shrunk to stay positive"])
def test_the_response_is_the_numerical_derivative(monkeypatch, weights, spread):
    data = simulate(sizes=(5, 70))
    data["female"] = data.female.where(data.g % 3 > 0, 0)  # These groups lack a column.
    compared = []

    def beside_differences(regressions, fits, is_exempt, moments, outcomes, pooled):
        def bias_at(slopes):
            moved = replace(pooled, of_spread=slopes)
            return own_slopes_bias(regressions, fits, is_exempt, moments, outcomes.copy(), moved)

        slopes = spread * np.array([1.0, -0.7, 0.4])
        bias = bias_at(slopes)
        changes = [bias_at(slopes - step).values - bias_at(slopes + step).values for step in STEP * np.eye(3)]
        compared.append((bias.responses[..., 1:], np.stack(changes, axis=-1) / (2 * STEP)))
        return bias

    monkeypatch.setattr(fitter, "own_slopes_bias", beside_differences)
    gqr.first_stage("y ~ x + female + x2", data, group="g", weights=weights, quantiles=[0.1, 0.5, 0.75])
    ((responses, numerical),) = compared
    assert np.abs(numerical).mean() > 0.01
    assert_allclose(responses, numerical, atol=1e-5)


def test_nothing_responds_where_every_group_is_too_large_to_correct():
    data = simulate(groups=3, sizes=(1001, 1002))
    corrected, plain = (gqr.first_stage("y ~ x", data, group="g", bias_correction=each) for each in (True, False))
    assert_allclose(corrected.coefficients, plain.coefficients)
