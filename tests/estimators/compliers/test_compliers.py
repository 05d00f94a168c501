import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from expected import warnings_matching
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import gqr
from gqr.cli import main

MODEL = "y ~ x | fe(block) | takes ~ z"
QUANTILES = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def rows():
    """The weak take part more often, and gain more. In the first groups no one does."""
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(100), 40)
    x, noise, reluctance = random.normal(size=(3, len(g)))
    untreated = 0.3 * random.normal(size=100)[g] + 0.5 * x + noise
    z = 1 * (g >= 50)
    takes = 1 * (reluctance + 0.7 * untreated < np.where(z, 0.6, -2)) * (g >= 35)
    y = np.where(takes, 0.8 * untreated + 0.5, untreated)
    return pd.DataFrame({"g": g, "block": g % 5, "x": x, "z": z, "takes": takes, "y": y, "w": 1.0 + (x > 0)})


@pytest.fixture(scope="module")
def fit(rows):
    return gqr.compliers(MODEL, rows, group="g", weights="w", quantiles=[*QUANTILES, "mean"])


def controls(rows):
    return pd.get_dummies(rows.block, dtype=float).assign(x=rows.x).rename(columns=str)


def test_it_inverts_the_shares_of_2sls_over_all_rows(rows, fit):
    """At every value of the outcome, where gqr interpolates on a grid."""
    x, w = controls(rows).to_numpy(), rows.w.to_numpy()
    instrument = w * (rows.z - x @ np.linalg.solve(x.T @ (w[:, None] * x), x.T @ (w * rows.z)))
    levels = []
    for state in (rows.takes == 0, rows.takes == 1):
        weights = instrument[state].groupby(rows.y).sum()
        levels.append(weights.index[np.searchsorted(np.sort(weights.cumsum() / weights.sum()), QUANTILES)])
    assert_allclose(fit.params[QUANTILES], [levels[0], levels[1] - levels[0]], atol=0.02)


def test_the_mean_is_2sls(rows):
    fit = gqr.compliers(MODEL, rows, group="g", quantiles="mean", small_sample=False)
    expected = IV2SLS(rows.y, controls(rows), rows.takes, rows.z).fit(cov_type="clustered", clusters=rows.g)
    assert_allclose(fit.params.loc["takes"], expected.params["takes"])
    assert_allclose(fit.std_errors.loc["takes"], expected.std_errors["takes"])


def test_its_errors_are_near_those_of_refitting(rows):
    fit = gqr.compliers(MODEL, rows, group="g", quantiles=QUANTILES, small_sample=True)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bootstrap(99, threads=1).std_errors, fit.std_errors, rtol=0.2)


def test_dask_gives_the_same_where_no_one_in_a_partition_takes_part(rows, fit):
    options = {"group": "g", "weights": "w", "quantiles": [*QUANTILES, "mean"], "whole_groups": True}
    pd.testing.assert_frame_equal(gqr.compliers(MODEL, dd.from_pandas(rows, 4), **options).tidy(), fit.tidy())


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_it_follows_the_outcomes_scale(rows, fit, scale):
    scaled = gqr.compliers(MODEL, rows.assign(y=scale * rows.y), group="g", weights="w", quantiles=QUANTILES)
    assert_allclose(scaled.std_errors, scale * fit.std_errors[QUANTILES])


def test_two_way_clusters_and_the_outputs(rows, fit):
    two_way = gqr.compliers(MODEL, rows.assign(a=rows.g % 49, b=rows.g % 47), group="g", cluster=["a", "b"])
    assert two_way.std_errors.notna().all(axis=None)
    assert "Effects on the quantiles of all compliers" in " ".join(gqr.table(fit).to_text().split())
    assert fit.uniform_band("takes").conf_low.notna().all()
    assert fit.instrument_strength().f_statistic[0] > 100


def test_a_quantile_on_a_mass_point_has_no_error_and_shares_do(rows):
    floored = rows.assign(y=rows.y.clip(lower=0))
    with warnings_matching("no standard error .* at the quantile 0.1: .* below="):
        fit = gqr.compliers(MODEL, floored, group="g", quantiles=[0.1, 0.9])
    assert fit.params[0.1].tolist() == [0, 0]
    assert fit.std_errors[0.9].notna().all()
    shares = gqr.compliers(MODEL, floored, group="g", below=0.5)
    expected = IV2SLS(1.0 * (rows.y < 0.5), controls(rows), rows.takes, rows.z).fit()
    assert_allclose(shares.params.loc["takes"], expected.params["takes"])


@pytest.mark.parametrize("takes", ["takes", "I(takes == 1)", "C(takes)"])
def test_the_remedy_that_md_offers_works(rows, takes):
    formula = f"y ~ x | 1 | {takes} ~ z"
    with pytest.raises(gqr.IdentificationError, match=r"use gqr\.compliers"):
        gqr.md(formula, rows, group="g")
    assert gqr.compliers(formula, rows, group="g").std_errors.notna().all(axis=None)


def test_md_does_not_offer_it_for_a_dose(rows):
    dosed = rows.assign(takes=rows.takes * np.where(rows.x > 1, 0.5, 1))
    with pytest.raises(gqr.IdentificationError) as refusal:
        gqr.md(MODEL, dosed[dosed.z == 1].assign(z=dosed.g % 2), group="g")
    assert "compliers" not in str(refusal.value)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | z", "needs the choice and the assignment"),
        ("y ~ 1 | 1 | I(2 * takes) ~ z", "must be 1 for those who take part"),
        ("y ~ x | 1 | takes + takes:x ~ z + z:x", "one binary choice"),
        ("y ~ 1 | 1 | takes ~ x", "assigned to whole groups"),
        ("y ~ 1 | 1 | I(0 * takes) ~ z", "No one takes"),
    ],
)
def test_other_designs_are_refused(rows, formula, message):
    with pytest.raises(gqr.GqrError, match=message):
        gqr.compliers(formula, rows, group="g")


def test_people_may_be_groups_of_one(rows):
    fit = gqr.compliers(MODEL, rows.assign(person=rows.index), group="person", cluster="g", quantiles=QUANTILES)
    assert_allclose(fit.params, gqr.compliers(MODEL, rows, group="g", quantiles=QUANTILES).params)


def test_the_command_line_fits_it(rows, tmp_path, capsys):
    rows.to_parquet(tmp_path / "rows.parquet")
    words = ["fit", MODEL, str(tmp_path / "rows.parquet"), "--group", "g", "--method", "compliers"]
    assert main(words) == 0
    assert "Abadie" in capsys.readouterr().out
    assert main([*words, "--slopes", "common"]) != 0
