"""Each model against a dense regression on the micro rows."""

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import warnings_matching
from linearmodels import IV2SLS, IVGMM, BetweenOLS, PanelOLS, PooledOLS
from linearmodels.datasets import munnell, wage_panel
from oracles import design

import gqr

TAU = 0.3


def md(formula, data, **options):
    return textbook.md(formula, data, **{"group": "g", "quantiles": TAU, "small_sample": False} | options)


def assert_equal(fit, estimates, errors):
    np.testing.assert_allclose(fit.params.iloc[:, 0], estimates, rtol=1e-7)
    np.testing.assert_allclose(fit.std_errors.iloc[:, 0], errors, rtol=1e-7)


@pytest.fixture(scope="module")
def rows(_people):
    data = _people.assign(fitted=oracles.fitted_values(_people, ["x", "x2"], TAU), one=1.0)
    for name in ("x", "x2"):
        data[f"bar_{name}"] = data.groupby("g")[name].transform("mean")
        data[f"dot_{name}"] = data[name] - data[f"bar_{name}"]
    return data


@pytest.mark.parametrize(("model", "prefix"), [("pooled", ""), ("within", "dot_"), ("between", "bar_")])
@pytest.mark.parametrize(
    ("third", "endogenous", "external"), [("", [], []), ("| d + d2 ~ z + z2 + z3", ["d", "d2"], ["z", "z2", "z3"])]
)
def test_2sls_models(rows, model, prefix, third, endogenous, external):
    x, z = (design(rows, ["x", "x2", "c", *endogenous]), design(rows, [f"{prefix}x", f"{prefix}x2", "c", *external]))
    estimates, influences = oracles.gmm(rows.fitted.to_numpy(), x, z, rows.state)
    assert_equal(
        md(f"y ~ x + x2 | c {third}", rows, model=model, cluster="state"), estimates, oracles.errors(influences)
    )


@pytest.mark.parametrize("gmm", [False, True])
@pytest.mark.parametrize("effects", [[], ["region"], ["state", "year", "region"]])
def test_the_second_stage_is_a_row_level_linearmodels_fit(people, gmm, effects):
    people["fitted"] = oracles.fitted_values(people, ["x"], TAU, "w")
    roots = np.sqrt(people.w * people.gw / people.groupby("g").w.transform("sum"))
    frame = people.assign(Intercept=1.0)[["fitted", "Intercept", "x", "c", "d", "z", "z2"]].mul(roots, axis=0)
    if effects:
        dummies = pd.get_dummies(people[effects].astype(str)).to_numpy(float) * roots.to_numpy()[:, None]
        frame = frame.drop(columns="Intercept").apply(lambda column: oracles.residualise(column.to_numpy(), dummies))
    parts = frame.fitted, frame.filter(["Intercept", "x", "c"]), frame[["d"]], frame[["z", "z2"]]
    model = IVGMM(*parts, weight_type="clustered", clusters=people.state) if gmm else IV2SLS(*parts)
    expected = model.fit(cov_type="clustered", clusters=people.state)
    formula = f"y ~ x | {' + '.join(['c', *(f'fe({name})' for name in effects)])} | d ~ z + z2"
    fit = md(formula, people, gmm=gmm, cluster="state", weights="w", group_weights="gw")
    assert_equal(fit, expected.params, expected.std_errors)
    own = fit.to_linearmodels(TAU)
    assert_equal(fit, own.params, own.std_errors)
    if gmm:
        assert fit.j_test().iloc[0, 1:].tolist() == pytest.approx([expected.j_stat.stat, 1, expected.j_stat.pval])


@pytest.mark.parametrize(
    ("model", "formula", "level", "between"),
    [
        ("random", "y ~ x + x2 | c", ["c"], ["c", "bar_x", "bar_x2"]),
        ("random", "y ~ x + x2 | c | d ~ z + z2", ["c", "d"], ["c", "bar_x", "bar_x2", "z", "z2"]),
        ("hausman_taylor", "y ~ x | c | x2 + d ~ z", ["c", "d"], ["c", "bar_x", "z"]),
        ("hausman_taylor", "y ~ x + x2 | d ~ 0", ["d"], ["bar_x", "bar_x2"]),
    ],
)
def test_gmm_starts_from_the_within_estimator(rows, model, formula, level, between):
    y, micro, dots = (rows.fitted.to_numpy(), rows[["x", "x2"]].to_numpy(), rows[["dot_x", "dot_x2"]].to_numpy())
    left = y - micro @ np.linalg.lstsq(dots, y)[0]
    residuals = left - design(rows, level) @ oracles.gmm(left, design(rows, level), design(rows, between), rows.g)[0]
    x, z = np.hstack([micro, design(rows, level)]), np.hstack([dots, design(rows, between)])
    moments = oracles.moments(residuals, z, rows.g)
    weight = np.linalg.inv(moments.T @ moments)
    estimates, influences = oracles.gmm(y, x, z, rows.g, weight)
    order = ["x", "x2", "Intercept", *level]
    total = z.T @ (y - x @ estimates)
    # The groups' means of x and x2 have nothing to do with d.
    with warnings_matching("instruments for d are weak" if formula.endswith("d ~ 0") else None):
        fit = md(formula, rows, model=model)
    np.testing.assert_allclose(fit.params.loc[order, TAU], estimates, rtol=1e-7)
    np.testing.assert_allclose(fit.std_errors.loc[order, TAU], oracles.errors(influences), rtol=1e-7)
    assert fit.j_test().loc[0, ["statistic", "df"]].tolist() == pytest.approx(
        [total @ weight @ total, z.shape[1] - x.shape[1]]
    )
    np.testing.assert_allclose(fit.to_linearmodels(TAU).params[order], estimates, rtol=1e-7)


@pytest.fixture(scope="module")
def own_fits(rows):
    return [oracles.powell(group.y.to_numpy(), design(group, ["x", "x2"]), TAU) for _, group in rows.groupby("g")]


@pytest.mark.parametrize("model", ["mean_group", "within_efficient"])
def test_averages_of_slopes(rows, own_fits, model):
    slopes = np.array([coefficients[1:] for coefficients, _ in own_fits])
    weights = np.array(
        [np.eye(2) if model == "mean_group" else np.linalg.inv(variance[1:, 1:]) for _, variance in own_fits]
    )
    inverse = np.linalg.inv(weights.sum(axis=0))
    average = inverse @ np.einsum("gij,gj->i", weights, slopes)
    errors = oracles.errors(np.einsum("gij,gj->gi", weights, slopes - average) @ inverse)
    rest = oracles.gmm(
        rows.fitted.to_numpy() - rows[["x", "x2"]].to_numpy() @ average,
        design(rows, "cd"),
        design(rows, ["c", "z", "z2"]),
        rows.g,
    )[0]
    fit = md("y ~ x + x2 | c | d ~ z + z2", rows, model=model)
    np.testing.assert_allclose(fit.params.loc[["x", "x2", "Intercept", "c", "d"], TAU], [*average, *rest], rtol=1e-7)
    np.testing.assert_allclose(fit.std_errors.loc[["x", "x2"], TAU], errors, rtol=1e-7)


@pytest.mark.parametrize("absorbed", [False, True])
def test_optimal_instruments_follow_equation_34(rows, own_fits, absorbed):
    extra = pd.get_dummies(rows.region, drop_first=True).to_numpy(float)[:, : 3 * absorbed]
    y, x = rows.fitted.to_numpy(), np.hstack([design(rows, ["x", "x2", "c"]), extra])
    within = oracles.gmm(y, x, np.hstack([design(rows, ["dot_x", "dot_x2", "c"]), extra]), rows.g)[0]
    variance, z = pd.Series(y - x @ within).groupby(rows.g).mean().var(), np.zeros(x.shape)
    for (_, group), (_, own) in zip(rows.groupby("g"), own_fits, strict=True):
        micro = design(group, ["x", "x2"])
        z[group.index] = np.linalg.pinv(micro @ own @ micro.T + variance, rcond=1e-10) @ x[group.index]
    estimates, influences = oracles.gmm(y, x, z, rows.g)
    fit = md("y ~ x + x2 | c" + " + fe(region)" * absorbed, rows, model="random_oi")
    assert_equal(fit, estimates[int(absorbed) : 4], oracles.errors(influences)[int(absorbed) : 4])


def test_interactions_and_instruments_that_vary_within_groups(people):
    people = people.assign(dx=people.d * people.x, zx=people.z * people.x, outside=people.z2 + people.x2)
    y = oracles.fitted_values(people, ["x"], TAU).to_numpy()
    estimates, influences = oracles.gmm(
        y, design(people, ["x", "d", "dx"]), design(people, ["x", "z", "zx", "outside"]), people.g
    )
    fit = md("y ~ x | d + d:x ~ z + z:x + outside", people)
    assert_equal(fit, estimates, oracles.errors(influences))
    assert "Remark 4" in fit.summary()


def test_a_treatment_that_varies_within_a_few_groups_enters_their_first_stage(people):
    people["t"] = np.where(people.g < 5, people.x2, people.z)
    y, x = oracles.fitted_values(people, ["x", "t"], TAU).to_numpy(), design(people, ["x", "t"])
    estimates, influences = oracles.gmm(y, x, x, people.g)
    assert_equal(md("y ~ x | t", people), estimates, oracles.errors(influences))


@pytest.mark.parametrize(
    "model", ["pooled", "within", "between", "random", "random_oi", "within_efficient", "mean_group"]
)
def test_slopes_do_not_change_when_a_micro_regressor_is_shifted(people, model):
    a, b = (
        md("y ~ x + x2 | c", data, model=model, quantiles=[0.2, 0.6])
        for data in (people, people.assign(x=people.x + 1000))
    )
    pd.testing.assert_frame_equal(a.params.drop("Intercept"), b.params.drop("Intercept"), rtol=1e-7)
    pd.testing.assert_frame_equal(a.std_errors.drop("Intercept"), b.std_errors.drop("Intercept"), rtol=1e-7)


def test_the_group_mean_as_a_regressor_gives_the_within_slope(people):
    assert md("y ~ x | mean(x)", people).params.loc["x", TAU] == pytest.approx(
        md("y ~ x", people, model="within").params.loc["x", TAU]
    )


def real_panel(name):
    if name == "wages":  # Unbalanced, by leaving out some rows.
        frame = (
            wage_panel.load()
            .sample(frac=0.95, random_state=0)
            .rename(columns={"nr": "g", "lwage": "y", "hours": "a", "expersq": "b", "union": "z"})
        )
    else:
        frame = munnell.load().rename(columns={"STATE": "g", "YR": "year", "UNEMP": "a"})
        frame = frame.assign(y=np.log(frame.GSP), b=np.log(frame.EMP), z=np.log(frame.P_CAP))
    return frame.set_index(["g", "year"]).sort_index().assign(Intercept=1.0)


@pytest.mark.parametrize("name", ["wages", "states"])
def test_with_a_least_squares_first_stage_it_is_the_one_step_estimator(name):
    """Propositions 5 and 7."""
    panel, clustered = real_panel(name), {"cov_type": "clustered", "debiased": False}
    x, units = panel[["Intercept", "a", "b"]], pd.factorize(panel.index.get_level_values("g"))[0]
    pooled = PooledOLS(panel.y, x).fit(cluster_entity=True, **clustered)
    assert_equal(md("y ~ a + b", panel, quantiles="mean"), pooled.params, pooled.std_errors)
    within = PanelOLS(panel.y, x[["a", "b"]], entity_effects=True).fit(
        cluster_entity=True, auto_df=False, count_effects=False, **clustered
    )
    assert_equal(md("y ~ a + b | fe(g)", panel, quantiles="mean"), within.params, within.std_errors)
    fit = md("y ~ a + b", panel, quantiles="mean", model="within")
    np.testing.assert_allclose(
        [fit.params["mean"].iloc[1:], fit.std_errors["mean"].iloc[1:]], [within.params, within.std_errors], rtol=1e-7
    )
    between = BetweenOLS(panel.y, x).fit(cov_type="robust", debiased=False)
    assert_equal(
        md("y ~ a + b", panel, quantiles="mean", model="between", group_weights="equal"),
        between.params,
        between.std_errors,
    )
    panel["mean_z"] = panel.groupby("g").z.transform("mean")
    iv = IV2SLS(panel.y, x[["Intercept", "a"]], panel.b, panel.mean_z).fit(clusters=units, **clustered)
    with warnings_matching("instruments for b are weak" if name == "wages" else None):
        fit = md("y ~ a | b ~ mean(z)", panel, quantiles="mean")
    assert_equal(fit, iv.params, iv.std_errors)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (
            "y ~ x + x2 | c | d ~ z + z2",
            {"model": "random", "cluster": "region"},
            gqr.IdentificationError,
            "4 clusters and 8 moments",
        ),
        (
            "y ~ x | d + d2 ~ 0",
            {"model": "hausman_taylor"},
            gqr.IdentificationError,
            "2 endogenous group-level terms.*1 exogenous micro",
        ),
        ("y ~ x | d + d2 ~ z", {}, gqr.IdentificationError, "4 regressors.*3 independent instruments"),
        ("y ~ x | d ~ 0", {}, gqr.IdentificationError, "0 instruments"),
        ("y ~ I(x - mean(x)) | c", {"model": "between"}, gqr.IdentificationError, "not identified"),
        (
            "y ~ x | C(state)",
            {"model": "random", "cluster": "state"},
            gqr.IdentificationError,
            "30 clusters and 32 moments",
        ),
        ("y ~ x", {"model": "fixed"}, gqr.OptionError, "within"),
        ("y ~ x", {"model": "hausman_taylor"}, gqr.OptionError, "third"),
        ("y ~ x", {"model": "mean_group", "gmm": True}, gqr.OptionError, "does not apply"),
        ("y ~ x", {"model": "random_oi", "group_weights": "gw"}, gqr.OptionError, "group_weights"),
        ("y ~ x", {"model": "random", "cluster": ["state", "year"]}, gqr.OptionError, "one-way"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(people, formula, options, error, message):
    with pytest.raises(error, match=message):
        md(formula, people, **options)
