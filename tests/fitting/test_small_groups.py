"""slopes="common" and bias_correction=True with every other option, and the warnings that lead to them."""

import pickle
from itertools import product

import common_slopes_oracles as oracles
import numpy as np
import pandas as pd
import pytest
import textbook
from expected import warnings_matching
from numpy.testing import assert_allclose
from scipy import stats

import gqr
from gqr.cli import main
from gqr.stage1.correction.plain_quantiles import corrections

MICRO = ["x", "x2"]
COMMON = {"group": "g", "slopes": "common", "quantiles": [0.25, 0.6]}
IV = "y ~ x + x2 | c | d ~ z + z2"


class ByHand:
    """The two stages at one quantile, with dense algebra."""

    def __init__(self, small_groups, quantile, weights=None, at=(0, 0), corrected=False):
        y, z, group = small_groups.y.to_numpy(), small_groups[MICRO].to_numpy(), small_groups.g.to_numpy()
        w = small_groups[weights].to_numpy() if weights else np.ones(len(y))
        self.slopes = oracles.highs_slopes(y, z, group, w, quantile)
        self.slope_influences = oracles.slope_influences(y, z, group, w, quantile, self.slopes)
        residuals = y - z @ self.slopes
        self.effects = oracles.intercepts(residuals, group, w, quantile) + self.slopes @ at
        if corrected:
            starts = np.append(0, np.cumsum(np.bincount(group)))
            self.effects += corrections(residuals, w, starts, np.array([quantile]))[:, 0]
        self.shifts = at - pd.DataFrame(z - oracles.within(z, group, w)).groupby(group).first().to_numpy()
        self.groups = small_groups.groupby("g").first().assign(Intercept=1.0, size=np.bincount(group, w), equal=1.0)

    def columns(self, names, dummies=None):
        absorbed = pd.get_dummies(self.groups[dummies], drop_first=True) if dummies else self.groups[[]]
        return np.column_stack([self.groups[names], absorbed]).astype(float)

    def regress(self, regressors, instruments, weights="equal", dummies=None, gmm=False):
        """The estimates and each group's influence, for the regressors and then the slopes."""
        x, z = self.columns(regressors, dummies), self.columns(instruments, dummies)
        weighted = z * self.groups[weights].to_numpy()[:, None]

        def estimator(variance):
            sensitivity = x.T @ weighted @ np.linalg.inv(variance)
            return np.linalg.solve(sensitivity @ weighted.T @ x, sensitivity @ weighted.T)

        v = estimator(weighted.T @ z)
        if gmm:
            moments = weighted * (self.effects - x @ v @ self.effects)[:, None]
            v = estimator(moments.T @ moments)
        values = v @ self.effects
        influences = v.T * (self.effects - x @ values)[:, None] + self.slope_influences @ (v @ self.shifts).T
        count = len(regressors)
        return np.append(values[:count], self.slopes), np.hstack([influences[:, :count], self.slope_influences])

    def covariance(self, influences, cluster):
        def one_way(keys):
            sums = pd.DataFrame(influences).groupby([self.groups.reset_index()[key] for key in keys]).sum().to_numpy()
            return sums.T @ sums

        return one_way(cluster) if len(cluster) == 1 else one_way(cluster[:1]) + one_way(cluster[1:]) - one_way(cluster)


@pytest.mark.parametrize("method", ["clp", "md"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "bias_correction": True},
        {"group_weights": "gw", "cluster": ["state"]},
        {"cluster": ["state", "pair"]},
        {"gmm": True},
        {"absorb": "region", "cluster": ["state"], "bias_correction": True},
    ],
    ids=str,
)
def test_estimates_and_errors_equal_dense_algebra(small_groups, method, options):
    small_groups["pair"] = small_groups.g // 2
    options = dict(options)
    absorb = options.pop("absorb", None)
    point = {"at": {"x": 2.0, "x2": -1.0}} if method == "clp" else {}
    formula = IV.replace("| c", f"| c + fe({absorb})") if absorb else IV
    fit = getattr(textbook, method)(formula, small_groups, small_sample=False, **COMMON, **point, **options)
    weighting = options.get("group_weights", {"clp": "equal", "md": "size"}[method])
    for quantile in COMMON["quantiles"]:
        at = (2.0, -1.0) if point else (0, 0)
        hand = ByHand(small_groups, quantile, options.get("weights"), at, options.get("bias_correction"))
        regressors, instruments = ["Intercept", "c", "d"], ["Intercept", "c", "z", "z2"]
        values, influences = hand.regress(regressors, instruments, weighting, absorb, options.get("gmm"))
        errors = np.sqrt(np.diag(hand.covariance(influences, options.get("cluster", ["g"]))))
        expected = pd.DataFrame({"value": values, "error": errors}, [*regressors, *MICRO]).loc[fit.params.index]
        assert_allclose(fit.params[quantile], expected.value, rtol=1e-8)
        assert_allclose(fit.std_errors[quantile], expected.error, rtol=1e-7)
    assert len(fit.params) == 3 - bool(absorb) + 2 * (method == "md")


def test_pooled_and_within_agree_and_compare_equals_the_single_fits(small_groups):
    options = COMMON | {"bias_correction": True}
    fits = textbook.compare(IV, small_groups, **options)
    for name, fit in fits.items():
        pd.testing.assert_frame_equal(fit.tidy(), getattr(textbook, name)(IV, small_groups, **options).tidy())
    pd.testing.assert_frame_equal(fits["md"].tidy(), textbook.md(IV, small_groups, model="within", **options).tidy())
    assert list(fits["md"].params.index) == ["Intercept", "x", "x2", "c", "d"]
    assert "First stage: common slopes, bias-corrected." in " ".join(fits.summary().split())
    table = gqr.table({"A": fits["md"], "B": textbook.md("y ~ 1 | c", small_groups, group="g", quantiles=0.25)})
    assert "First stage: common slopes, bias-corrected (A); plain (B)." in " ".join(table.to_text().split())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fits["md"])).tidy(), fits["md"].tidy())


def test_chen_takes_the_unsmoothed_effects_and_the_slopes_error(small_groups):
    hand = ByHand(small_groups, 0.25, at=(3.0, 0.0))
    options = {"group_quantiles": 0.5, "bandwidth": 0.8, "small_sample": False}
    fit = textbook.chen("y ~ x + x2 | c + d", small_groups, at={"x": 3, "x2": 0}, **COMMON, **options)
    x = hand.columns(["Intercept", "c", "d"])
    gaps = (x @ fit.params.iloc[:, 0].to_numpy() - hand.effects) / 0.8
    scores = x * (0.5 - stats.norm.cdf(gaps))[:, None]
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    weighted = x.T * stats.norm.pdf(gaps) / 0.8
    influences = np.linalg.solve(weighted @ x, scores.T + weighted @ hand.shifts @ hand.slope_influences.T)
    assert_allclose(fit.std_errors.iloc[:, 0], np.linalg.norm(influences, axis=1), rtol=1e-6)


def test_the_mean_is_within_least_squares_and_needs_no_correction(small_groups):
    options = {"group": "g", "quantiles": "mean", "weights": "w", "cluster": "state", "model": "within"}
    own = textbook.md("y ~ x + x2 | c + d", small_groups, **options)
    fit = textbook.md("y ~ x + x2 | c + d", small_groups, slopes="common", bias_correction=True, **options)
    pd.testing.assert_frame_equal(fit.tidy(), own.tidy(), rtol=1e-8)
    assert_allclose(fit.effective_clusters[MICRO], own.effective_clusters[MICRO])


@pytest.mark.parametrize("formula", ["y ~ x + x2 | c + d", "y ~ x + x2 | d + fe(region)", "y ~ x + x2 | fe(region)"])
def test_for_the_mean_the_jackknife_and_the_bootstrap_move_the_slopes_as_a_refit_does(small_groups, formula):
    options = {"group": "g", "quantiles": "mean", "cluster": "state", "model": "within", "small_sample": "jackknife"}
    own, common = (textbook.md(formula, small_groups, slopes=slopes, **options) for slopes in ("own", "common"))
    for fit, refitted in ((common, own), (common.bootstrap(draws=99), own.bootstrap(draws=99))):
        assert_allclose(fit.std_errors.loc[MICRO], refitted.std_errors.loc[MICRO], rtol=1e-8)
        # The slopes' effect on the other terms is taken to first order.
        assert_allclose(fit.std_errors, refitted.std_errors, rtol=0.02)


@pytest.mark.parametrize("method", ["clp", "md", "chen"])
def test_the_jackknife_and_the_bootstrap_keep_the_slopes_error(small_groups, method):
    small_groups["x"] += 100 + 30 * small_groups.c  # So that nearly all of these errors come from the slopes.
    small_groups["y"] += 30 * small_groups.c
    point = {} if method == "md" else {"at": {"x": 150, "x2": 0}}

    def fit_with(**options):
        return getattr(textbook, method)("y ~ x + x2 | c + d", small_groups, **COMMON, **point, **options)

    fit = fit_with()
    for other, tolerance in ((fit_with(small_sample="jackknife"), 0.06), (fit.bootstrap(draws=150), 0.25)):
        assert_allclose(other.std_errors.drop("d"), fit.std_errors.drop("d"), rtol=tolerance)


def test_anderson_rubin_and_j_allow_for_the_slopes(small_groups):
    small_groups[["x", "y"]] += 10 * small_groups[["z2"]].to_numpy()
    fit = textbook.md(IV, small_groups, small_sample=False, group_weights="equal", **COMMON)
    hand = ByHand(small_groups, 0.25)
    x, z = hand.columns(["Intercept", "c", "d"]), hand.columns(["Intercept", "c", "z", "z2"])
    first_step = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], hand.effects)[0]
    moments = z * (hand.effects - x @ first_step)[:, None] + hand.slope_influences @ hand.shifts.T @ z
    root = np.linalg.cholesky(np.linalg.inv(moments.T @ moments)).T
    assert fit.j_test().statistic[0] == pytest.approx(np.linalg.lstsq(root @ z.T @ x, root @ z.T @ hand.effects)[1][0])

    hand.effects -= 0.8 * hand.groups.d.to_numpy()
    values, influences = hand.regress(["z", "z2", "c", "Intercept"], ["z", "z2", "c", "Intercept"])
    wald = values[:2] @ np.linalg.solve(influences[:, :2].T @ influences[:, :2], values[:2])
    assert fit.anderson_rubin("d", value=0.8).statistic[0] == pytest.approx(wald / 2)


def test_permutations_of_a_group_level_term_are_those_on_the_outcome_less_the_slopes(small_groups):
    options = {"group": "g", "quantiles": 0.25}
    fit = textbook.md("y ~ x + x2 | c + z3", small_groups, slopes="common", **options)
    net = small_groups.assign(y=small_groups.y - small_groups[MICRO] @ fit.params.loc[MICRO, 0.25])
    plain = textbook.md("y ~ 1 | c + z3", net, **options)
    found, expected = (each.permutation_test("z3", draws=199).p_value[0] for each in (fit, plain))
    assert 0.02 < found == expected


def test_the_wild_bootstrap_multiplies_the_slopes_error_with_the_residuals(small_groups):
    """Over all 1,024 patterns of signs of ten clusters."""
    small_groups["ten"] = small_groups.g % 10
    options = {"group": "g", "cluster": "ten", "quantiles": 0.25, "slopes": "common"}
    with warnings_matching("only 10 clusters"):
        fit = textbook.clp("y ~ x + x2 | c + z3", small_groups, **options)
    hand = ByHand(small_groups, 0.25)
    x, by_cluster = hand.columns(["z3", "c", "Intercept"]), np.eye(10)[hand.groups.ten].T
    errors = hand.effects - x[:, 1:] @ np.linalg.lstsq(x[:, 1:], hand.effects)[0]
    from_slopes = by_cluster @ hand.slope_influences @ hand.shifts.T @ x
    moments = by_cluster @ (x * errors[:, None]) + from_slopes - from_slopes.mean(axis=0)
    grams, inverse = np.einsum("cg,gi,gj->cij", by_cluster, x, x), np.linalg.inv(x.T @ x)

    drawn = np.array(list(product([1, -1], repeat=10)))[:, :, None] * moments
    distances = drawn.sum(axis=1) @ inverse
    influences = (drawn - np.einsum("cij,bj->bci", grams, distances)) @ inverse[0]
    t_values = np.abs(distances[:, 0]) / np.linalg.norm(influences, axis=1)
    found = fit.wild_bootstrap("z3", distribution="rademacher", draws=1024).p_value[0]
    assert 0.02 < found == (t_values >= t_values[0]).mean()


def test_what_would_hold_the_slopes_fixed_refuses(small_groups):
    small_groups["x"] += 100
    fit = textbook.md("y ~ x + x:c | c | d ~ z", small_groups, **COMMON)
    refusals = {
        "holds common slopes fixed": lambda: fit.wild_bootstrap("x"),
        "is a common slope": lambda: fit.permutation_test("x"),
        "would change the common slopes, through x:c": lambda: fit.permutation_test("c"),
        "for an endogenous term": lambda: fit.anderson_rubin("x"),
        "would take the common slopes as known": lambda: fit.to_linearmodels(0.25),
    }
    for message, call in refusals.items():
        with pytest.raises(gqr.NotApplicableError, match=message):
            call()


def test_a_difference_subtracts_the_slopes_influences(small_groups):
    other = small_groups.assign(y=small_groups.y + np.sin(1000 * small_groups.y))
    fits = [textbook.md("y ~ x + x2", data, small_sample=False, **COMMON) for data in (small_groups, other)]
    influences = ByHand(small_groups, 0.25).slope_influences - ByHand(other, 0.25).slope_influences
    assert_allclose(gqr.difference(*fits).std_errors.loc[MICRO, 0.25], np.linalg.norm(influences, axis=0), rtol=1e-7)


def test_groups_that_the_second_stage_drops_have_no_say_in_the_slopes(small_groups):
    small_groups.loc[small_groups.index[small_groups.g < 5][::2], "c"] += 1
    with warnings_matching("c varies within the group"):
        fits = textbook.compare(IV, small_groups, methods=["clp", "md"], bias_correction=True, **COMMON)
    for name, fit in fits.items():
        expected = getattr(textbook, name)(IV, small_groups[small_groups.g >= 5], bias_correction=True, **COMMON)
        pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-8)


def test_in_md_a_group_level_term_that_varies_gets_a_slope(small_groups):
    listed = (
        textbook.md("y ~ x | c + x2", small_groups, **COMMON)
        .tidy()
        .sort_values("term", kind="stable", ignore_index=True)
    )
    micro = (
        textbook.md("y ~ x + x2 | c", small_groups, **COMMON)
        .tidy()
        .sort_values("term", kind="stable", ignore_index=True)
    )
    pd.testing.assert_frame_equal(listed, micro)


def test_a_classical_panel_can_have_period_effects_and_a_group_needs_two_rows():
    random = np.random.default_rng(0)
    panel = pd.DataFrame({"unit": np.repeat(np.arange(300), 4), "year": np.tile(np.arange(4), 300)})
    panel["x"] = random.normal(size=1200) + panel.year
    panel["y"] = panel.x + panel.year**2 + random.normal(size=300)[panel.unit] + random.normal(size=1200)
    panel = panel.drop([0, 1, 2, 4, 5])
    for formula in ("y ~ x + C(year)", "y ~ x | fe(year)"):
        with pytest.raises(gqr.DataError, match=r'such as C\(year\) and pass slopes="common"'):
            textbook.md(formula, panel, group="unit")
    options = {"group": "unit", "slopes": "common", "quantiles": 0.5}
    fit = textbook.md("y ~ x + C(year)", panel, **options)
    assert (np.abs(fit.params[0.5].iloc[1:] - [1, 1, 4, 9]) < 3 * fit.std_errors[0.5].iloc[1:]).all()
    assert (fit.n_groups, textbook.md("y ~ x + C(year)", panel, min_df=2, **options).n_groups) == (299, 298)


def test_without_micro_terms_common_slopes_change_nothing(small_groups):
    for method in (textbook.clp, textbook.md):
        own, common = (
            method("y ~ 1 | c | d ~ z", small_groups, group="g", slopes=slopes) for slopes in ("own", "common")
        )
        pd.testing.assert_frame_equal(common.tidy(), own.tidy())


@pytest.mark.parametrize("method", ["clp", "md", "chen"])
def test_the_correction_alone_is_a_second_stage_on_the_corrected_quantiles(small_groups, method):
    options = {"group": "g", "weights": "w", "bias_correction": True}
    frame = (
        textbook.first_stage("y ~ 1", small_groups, **options)
        .to_frame()
        .merge(small_groups.groupby("g").first().reset_index())
    )
    fit = getattr(textbook, method)(
        "y ~ 1 | c | d ~ z", small_groups, group_weights="gw", small_sample=False, **options
    )
    second = {"method": method.replace("md", "clp"), "group_weights": "gw", "small_sample": False}
    pd.testing.assert_frame_equal(fit.tidy(), textbook.second_stage("~ c | d ~ z", frame, **second).tidy(), rtol=1e-6)


def test_on_dask_the_correction_works(small_groups):
    frame = pytest.importorskip("dask.dataframe").from_pandas(
        small_groups.sample(frac=1, random_state=0), npartitions=3
    )
    in_memory, on_dask = (
        textbook.md("y ~ 1 | c + d", data, group="g", bias_correction=True) for data in (small_groups, frame)
    )
    pd.testing.assert_frame_equal(on_dask.tidy(), in_memory.tidy())


def test_the_command_line_takes_both(small_groups, tmp_path, capsys):
    small_groups.to_csv(tmp_path / "people.csv", index=False)
    flags = ["--group", "g", "--method", "md", "--slopes", "common", "--bias-correction"]
    assert not main(["fit", IV, str(tmp_path / "people.csv"), *flags])
    assert capsys.readouterr().out.strip() == str(
        gqr.md(IV, small_groups, group="g", slopes="common", bias_correction=True)
    )


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (textbook.md, IV, {"slopes": "shared"}, "slopes"),
        (textbook.md, IV, {"bias_correction": "yes"}, "bias_correction"),
        (textbook.md, IV, {"slopes": "common", "model": "random"}, 'Use model="pooled" or "within"'),
        (textbook.md, "y ~ x | 1 | x2 ~ z", {"slopes": "common"}, "endogenous x2 varies within groups"),
        (textbook.clp, IV, {"slopes": "common", "effect": "x"}, "every group has the same slope"),
        (textbook.chen, IV, {"slopes": "common", "effect": "x"}, "every group has the same slope"),
        (textbook.chen, IV, {"slopes": "common", "bandwidth": (0.1, 0.2)}, "not a pair"),
        (textbook.chen, "y ~ 1 | c", {"bias_correction": True, "bandwidth": (0.1, 0.2)}, "not a pair"),
    ],
)
def test_refusals(small_groups, function, formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        function(formula, small_groups, group="g", **options)


def test_own_slopes_warn_under_fifteen_rows_a_coefficient_and_the_remedy_is_silent():
    small, large = (gqr.simulate.clp_design(100, size) for size in (29, 30))
    with warnings_matching("14.5 rows for each coefficient.*bias_correction=True"):
        fit = textbook.md(small.formula, small.data, group="group")
    assert "14.5 rows for each coefficient" in fit.summary()
    textbook.md(small.formula, small.data, group="group", slopes="common")
    textbook.md(small.formula, small.data, group="group", bias_correction=True)
    textbook.md(small.formula, small.data, group="group", quantiles="mean")
    textbook.md(large.formula, large.data, group="group")


def test_the_default_removes_the_tilt_of_a_term_that_moves_with_the_size_of_small_groups():
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(4000), np.tile([15, 24], 2000))
    data = pd.DataFrame({"g": group, "d": group % 2, "c": random.normal(size=4000)[group]})
    data["y"] = random.normal(size=len(data))
    plain = textbook.clp("y ~ 1 | d + c", data, group="g")
    assert plain.test("d", "constant").p_value < 0.001
    assert gqr.clp("y ~ 1 | d + c", data, group="g").test("d", "constant").p_value > 0.05


@pytest.mark.parametrize("interaction", ["I(x * c)", "i(region, x, ref=0)", "i(female, c, ref=0)"])
@pytest.mark.parametrize("at", ["mean", {"x2": 1}], ids=str)
def test_a_point_cannot_fix_an_interaction_with_a_group_level_variable(small_groups, interaction, at):
    with pytest.raises(gqr.OptionError, match=r"one value in all groups, whatever their (c|region),"):
        textbook.clp(f"y ~ x + x2 + {interaction} | c + fe(region)", small_groups, at=at, **COMMON)


def test_centring_an_interaction_gives_the_effect_at_that_value(small_groups):
    centred = textbook.clp("y ~ x + I(x - 0.5):c | c", small_groups, **COMMON)
    whole = textbook.md("y ~ x + x:c | c", small_groups, group_weights="equal", **COMMON)
    assert_allclose(centred.params.loc["c"], whole.params.loc["c"] + 0.5 * whole.params.loc["x:c"])


def test_slopes_that_ties_hold_at_zero_warn(small_groups):
    floored = small_groups.assign(y=(small_groups.x + small_groups.x2 - 0.5).clip(0) + small_groups.g)
    with warnings_matching(r"exactly zero at the quantile 0\.25, because the outcome ties", "own floor or ceiling"):
        fit = textbook.md("y ~ x", floored, group="g", slopes="common", quantiles=[0.25, 0.8, "mean"])
    assert list(fit.params.loc["x"] > 0) == [False, True, True]
