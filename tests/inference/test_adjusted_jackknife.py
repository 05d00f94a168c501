"""The default errors against dense algebra and real refits, on simulated data."""

import pickle
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import gqr
from gqr.inference.adjusted import crossing, twin

pytestmark = pytest.mark.filterwarnings("ignore:So few clusters")


def dummies(codes):
    return np.eye(np.max(codes) + 1)[codes]


class Rule(NamedTuple):
    v: np.ndarray
    g: np.ndarray  # (rows, clusters), scaled
    df: float

    @classmethod
    def of(cls, v, g, unseen, weights, cluster):
        usual = np.average(weights, weights=(v - unseen) ** 2)
        b = 4 * np.bincount(cluster, unseen**2 * np.maximum(1, weights / usual))
        gram = g.T @ g
        df = (gram.trace() + b.sum()) ** 2 / ((gram**2).sum() + b @ b)
        wanted = min(gram.trace(), (1.15 + 2 / max(df - 1, 1e-12)) * (v @ v)) + b.sum()
        return cls(v, g * np.sqrt(wanted / gram.trace()), df)

    @classmethod
    def dense(cls, v, columns, weights, cluster):
        basis = linalg.orth(columns)
        left = np.eye(len(v)) - basis @ basis.T
        blocks = left * (cluster[:, None] == cluster)
        a = linalg.pinvh(blocks, atol=1e-8) @ v
        return cls.of(v, left @ (dummies(cluster) * a[:, None]), v - blocks @ a, weights, cluster)

    def error(self, y):
        return np.linalg.norm(self.g.T @ y, axis=0)

    def p_value(self, y):
        return 2 * stats.t.sf(np.abs(self.v @ y) / self.error(y), self.df)


def panel(treated=3, states=14, years=6, seed=0):
    random = np.random.default_rng(seed)
    state, year = np.divmod(np.arange(states * years), years)
    frame = pd.DataFrame({"state": state, "year": year, "d": 1.0 * (state < treated) * (year >= 3)})
    frame[["c", "z", "z2", "z3", "q0.25", "q0.75"]] = random.normal(size=(len(frame), 6))
    frame["x"] = frame.z + frame["q0.25"] + random.normal(size=len(frame))
    frame["w"] = random.lognormal(size=len(frame))
    frame["region"] = state % 4
    return frame.drop(index=[7, 20, 21]).reset_index(drop=True)


def regression(frame, terms, effects=(), cluster="state", combination=None):
    """The rule for the first term, or a combination, and the weighted outcomes."""
    roots = np.sqrt(frame[["w"]].to_numpy())
    columns = roots * np.column_stack([frame[terms], np.ones(len(frame)), *effects])
    v = np.array(combination or np.eye(len(terms))[0]) @ np.linalg.pinv(columns)[: len(terms)]
    codes = pd.factorize(frame[cluster])[0]
    return Rule.dense(v, columns, frame.w.to_numpy(), codes), roots * frame[["q0.25", "q0.75"]].to_numpy()


def fitted(formula, frame, cluster="state", **options):
    return gqr.second_stage(formula, frame, cluster=cluster, group_weights="w", **options)


def assert_follows(rows, rule, y, rtol=1e-7):
    np.testing.assert_allclose(rows.std_error, rule.error(y), rtol=rtol)
    np.testing.assert_allclose(rows.df, rule.df, rtol=rtol)


EFFECTS = {
    "": lambda f: [],
    " + fe(state)": lambda f: [dummies(f.state)],
    " + fe(year)": lambda f: [dummies(f.year)],
    " + fe(state, year)": lambda f: [dummies(f.state), dummies(f.year)],
    " + C(state) + C(year)": lambda f: [dummies(f.state), dummies(f.year)],
    " + fe(state, region:year)": lambda f: [dummies(f.state), dummies(f.region * 6 + f.year)],
    " + fe(state[year], year)": lambda f: [
        dummies(f.state),
        dummies(f.year),
        dummies(f.state) * f[["year"]].to_numpy(),
    ],
}


@pytest.mark.parametrize("treated", [1, 5])
@pytest.mark.parametrize("effects", EFFECTS)
def test_errors_and_df_follow_the_dense_rule(effects, treated):
    frame = panel(treated)
    rows = fitted("~ d + c" + effects, frame).tidy().query("term == 'd'")
    rule, y = regression(frame, ["d", "c"], EFFECTS[effects](frame))
    assert_follows(rows, rule, y)
    np.testing.assert_allclose(rows.p_value, rule.p_value(y), rtol=1e-7)
    np.testing.assert_allclose(rows.conf_high - rows.estimate, stats.t.isf(0.025, rule.df) * rule.error(y), rtol=1e-6)


@pytest.mark.parametrize("treated", [1, 5])
def test_random_projections_stand_in_for_many_effects(monkeypatch, treated):
    monkeypatch.setattr(crossing, "MOST_COLUMNS", 0)
    frame = panel(treated, states=40)
    rows = fitted("~ d + c + fe(state, year)", frame).tidy().query("term == 'd'")
    assert_follows(rows, *regression(frame, ["d", "c"], EFFECTS[" + fe(state, year)"](frame)), rtol=0.1)


def test_one_large_treated_cluster_among_many_effects_has_its_exact_error(monkeypatch):
    random = np.random.default_rng(0)
    county, year = np.divmod(np.arange(3000), 30)
    frame = pd.DataFrame({"county": county, "year": year, "state": county // 10, "c": random.normal(size=3000)})
    frame = frame.assign(d=1.0 * ((county < 10) & (year > 14)), w=random.uniform(1, 2, 3000))
    frame["q0.5"] = random.normal(size=3000)

    def error():
        with pytest.warns(gqr.InferenceWarning, match="little power"):
            fit = gqr.second_stage("~ d + c + fe(county, year)", frame, cluster="state", group_weights="w")
        return fit.std_errors.loc["d"].item()

    exact = error()
    monkeypatch.setattr(crossing, "MOST_COLUMNS", 0)
    assert error() == pytest.approx(exact, rel=0.05)


def test_within_rows_stand_for_the_people():
    random = np.random.default_rng(1)
    group = np.arange(24).repeat(random.integers(5, 12, 24))
    people = pd.DataFrame({"g": group, "state": group // 3, "d": 1.0 * (group < 9)})
    people[["x", "y"]] = random.normal(size=(len(people), 2))
    rows = gqr.md("y ~ x | d", people, group="g", cluster="state", quantiles="mean").tidy().set_index("term")
    columns = np.column_stack([people.x, people.d, np.ones(len(people))])
    for term, v in zip(["x", "d"], np.linalg.pinv(columns), strict=False):
        rule = Rule.dense(v, columns, np.ones(len(v)), people.state.to_numpy())
        assert_follows(rows.loc[term], rule, people.y.to_numpy())


def test_a_common_slope_of_the_mean_is_the_within_regression():
    random = np.random.default_rng(2)
    people = pd.DataFrame({"g": np.arange(12).repeat(6), "d": np.arange(12).repeat(6) % 2})
    people[["x", "y"]] = random.lognormal(size=(72, 2))
    fit = gqr.md("y ~ x | d", people, group="g", quantiles="mean", slopes="common")
    columns = np.column_stack([people.x, dummies(people.g)])
    rule = Rule.dense(np.linalg.pinv(columns)[0], columns, np.ones(72), people.g.to_numpy())
    assert_follows(fit.tidy().query("term == 'x'"), rule, people.y.to_numpy())


def test_combinations_and_contrasts_have_their_own_df():
    frame = panel(2)
    fit = fitted("~ d + c + fe(state, year)", frame)
    rule, y = regression(frame, ["d", "c"], EFFECTS[" + fe(state, year)"](frame), combination=[1, 4])
    assert_follows(fit.combine({"sum": {"d": 1, "c": 4}}).tidy(), rule, y)
    weights = {("d", 0.75): 1, ("c", 0.75): 4, ("d", 0.25): -1, ("c", 0.25): -4}
    assert_follows(fit.contrast(weights), rule, y @ [-1, 1])
    assert fit.wald(weights).p_value == pytest.approx(rule.p_value(y @ [-1, 1]))


def test_a_difference_subtracts_scaled_influences_and_takes_the_smaller_df():
    frames = panel(3), panel(6, seed=1)
    (one, y), (other, other_y) = (regression(frame, ["d"]) for frame in frames)
    rows = gqr.difference(*(fitted("~ d", frame) for frame in frames)).tidy().query("term == 'd'")
    np.testing.assert_allclose(rows.std_error, np.linalg.norm(one.g.T @ y - other.g.T @ other_y, axis=0))
    np.testing.assert_allclose(rows.df, min(one.df, other.df))


def test_two_way_errors_are_the_largest_of_three():
    frame = panel(7).assign(both=lambda f: f.index)
    fit = fitted("~ d + c", frame, cluster=["state", "year"])
    by_way = [regression(frame, ["d", "c"], cluster=way) for way in ("state", "year", "both")]
    v1, v2, v12 = (rule.error(y) ** 2 for rule, y in by_way)
    rows = fit.tidy().query("term == 'd'")
    np.testing.assert_allclose(rows.std_error**2, np.max([v1, v2, v1 + v2 - v12], axis=0))
    np.testing.assert_allclose(rows.df, min(rule.df for rule, _ in by_way[:2]))
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov("d"))), rows.std_error)
    assert np.linalg.eigvalsh(fit.vcov())[0] > -1e-12


def test_wald_is_hotellings_test_or_else_the_largest_t():
    frame = panel(states=90)
    both = [{("c", 0.25): 1}, {("c", 0.75): 1}]
    rule, y = regression(frame, ["c", "d"])
    fit = fitted("~ c + d", frame)
    statistic = (rule.v @ y) @ np.linalg.solve(y.T @ rule.g @ rule.g.T @ y, rule.v @ y)
    eta = rule.df * 3 / 4
    assert fit.wald(both).p_value == pytest.approx(stats.f.sf(statistic * (eta - 1) / (2 * eta), 2, eta - 1))
    assert fit.wald([{("d", 0.25): 1}, {("d", 0.75): 1}]).p_value == fit.test("d").p_value


@pytest.mark.parametrize("cluster", ["state", ["state", "year"]])
def test_one_instrument_gives_anderson_and_rubins_test_and_interval(cluster):
    frame = panel(states=30, years=12)
    fit = fitted("~ c | x ~ z", frame, cluster)
    rows, sets = fit.tidy().query("term == 'x'"), fit.anderson_rubin("x")
    for column in ("p_value", "conf_low", "conf_high"):
        np.testing.assert_allclose(rows[column], sets[column], rtol=1e-6)
    if cluster == "state":
        rule, y = regression(frame, ["z", "c"])
        x = (np.sqrt(frame.w) * frame.x).to_numpy()[:, None]
        np.testing.assert_allclose(rows.p_value, rule.p_value(y))
        np.testing.assert_allclose(rule.p_value(y - x * rows.conf_low.to_numpy()), 0.05)
        gap = fit.contrast({("x", 0.75): 2, ("x", 0.25): -2})
        assert rule.p_value(y @ [-2, 2] - gap.conf_high * x[:, 0]) == pytest.approx(0.05)
        assert fit.instrument_strength().p_value[0] == pytest.approx(rule.p_value(x).item())


def test_an_irrelevant_instrument_gives_the_whole_line():
    fit = fitted("~ c | x ~ z2", panel(states=30))
    for rows in (fit.tidy().query("term == 'x'"), fit.uniform_band("x"), fit.combine({"2x": {"x": 2}}).tidy()):
        assert (rows.conf_low == -np.inf).all()
        assert (rows.conf_high == np.inf).all()


def test_several_weak_instruments_must_pass_the_joint_test_too():
    fit = fitted("~ c | x ~ z + z2 + z3", panel(states=40).assign(z=lambda f: f.z + 1.2 * f.c.to_numpy()[::-1]))
    assert fit.instrument_strength().f_statistic[0] < 15
    rows, sets = fit.tidy().query("term == 'x'"), fit.anderson_rubin("x").groupby("quantile")
    assert (rows.p_value.to_numpy() >= sets.p_value.first() - 1e-12).all()
    assert (rows.conf_low.to_numpy() <= sets.conf_low.min() + 1e-9).all()
    assert (rows.conf_high.to_numpy() >= sets.conf_high.max() - 1e-9).all()


@pytest.mark.filterwarnings("ignore:Few effective clusters")
def test_gmm_repeats_both_steps_without_each_cluster():
    frame = panel(states=25)
    formula = "~ c + fe(state) | x ~ z + z2 + z3"
    default, refitted = (fitted(formula, frame, gmm=True, small_sample=kind) for kind in ("auto", "jackknife"))
    twin = fitted(formula, frame).tidy()
    np.testing.assert_allclose(default.tidy().df, twin.df)
    ratios = (default.std_errors / refitted.std_errors * np.sqrt(24 / 25)).to_numpy()
    np.testing.assert_allclose(ratios[:, 0], ratios[:, 1])  # s, which is the same at each quantile
    assert ratios.max() == pytest.approx(1)
    assert ratios.min() > 0.8


@pytest.mark.parametrize("method", ["imputation", "not_yet"])
def test_did_follows_refits_of_each_groups_weight(method):
    random = np.random.default_rng(3)
    unit, time = np.divmod(np.arange(35), 5)
    adopted = np.array([2, 3, 3, 4, np.nan, np.nan, np.nan])[unit]
    groups = pd.DataFrame({"unit": unit, "time": time, "adopted": adopted, "w": random.lognormal(size=7)[unit]})
    # Rows that make a group's quantile k equal to one only if it is the group k, beside a staircase that all share.
    people = groups.loc[groups.index.repeat(35)].assign(k=np.tile(np.arange(35), 35))
    people["y"] = 2.0 * people.k + (people.k == people.index)
    options = {"unit": "unit", "time": "time", "adopted": "adopted", "group_weights": "w", "bias_correction": False}
    options |= {"method": method, "by": "event", "leads": 1 if method == "imputation" else 0}

    def weights(rows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gqr.GqrWarning)
            return gqr.did("y ~ 1", rows, quantiles=(np.arange(35) + 0.5) / 35, small_sample=True, **options).params

    full, refits = weights(people), [weights(people[people.unit != c]) for c in range(7)]
    q, roots = random.normal(size=35), np.sqrt(groups.w.to_numpy())
    fit = gqr.did("y ~ 1", people.assign(y=q[people.index] + people.k - 17), quantiles=0.5, **options)
    for term, row in fit.tidy().set_index("term").iterrows():
        v = full.loc[term].to_numpy() / roots
        is_lost = np.array([term not in refit.index for refit in refits])
        g = np.column_stack([0 * v if term not in own.index else v - own.loc[term] / roots for own in refits])
        assert_follows(row, Rule.of(v, g, v * is_lost[unit], roots**2, unit), q * roots)
    leads = [name for name in fit.params.index if "-" in name]
    assert fit.pretrend_test().p_value == fit.test(leads).p_value


@pytest.mark.parametrize("formula", ["~ d", "~ 1 | x ~ z"])
def test_chen_takes_its_twins_df_and_errors_from_refits(formula):
    frame = panel(6, states=25).drop(columns="q0.75").assign(x=lambda f: f.x + 2 * f.z)
    chen = fitted(formula, frame, method="chen", group_quantiles=0.5, bandwidth=0.3)
    np.testing.assert_allclose(chen.tidy().df, fitted(formula, frame).tidy().df)
    # The default's refits stop at 1% of their first miss, and bootstrap() solves each afresh.
    np.testing.assert_allclose(chen.std_errors, chen.bootstrap(199).std_errors, rtol=0.02)


def test_a_band_holds_the_intervals_and_agrees_with_the_test():
    fit = fitted("~ d + c", panel(4))
    band, rows = fit.uniform_band(["d", "c"]), fit.tidy().set_index("term").loc[["d", "c"]]
    assert (band.conf_low.to_numpy() < rows.conf_low).all()
    p_value = fit.test("d").p_value
    for level, excludes in ((1 - p_value - 0.01, True), (1 - p_value + 0.01, False)):
        band = fit.uniform_band("d", level=level)
        assert (band.conf_low * band.conf_high > 0).any() == excludes


def test_one_treated_state_earns_a_warning_of_low_power():
    with pytest.warns(gqr.InferenceWarning, match=r"behind d \(df 1\.\d\).*little power.*permutation_test"):
        fitted("~ d + fe(state, year)", panel(1))


def test_a_large_chen_fit_is_refitted_only_if_few_groups_stand_behind_a_term(monkeypatch):
    def chen(treated):
        frame = pd.DataFrame({"state": np.arange(1000) // 50, "d": 1 * (np.arange(1000) % 50 < treated)})
        frame["q0.5"] = np.random.default_rng(0).normal(size=1000)
        return gqr.second_stage("~ d", frame, method="chen", group_quantiles=0.5, cluster="state")

    full = chen(2).tidy()
    monkeypatch.setattr(twin, "MOST_REFITTED", 0)
    assert "refits" not in gqr.table(chen(25)).to_text()
    fewer = chen(2)
    assert "49 weighted refits" in " ".join(gqr.table(fewer).to_text().split())
    np.testing.assert_allclose(1 / fewer.tidy().df, 1 / full.df + 1 / 48)
    np.testing.assert_allclose(fewer.tidy().std_error, full.std_error, rtol=0.3)


def people_in(frame):
    people = frame.loc[frame.index.repeat(50)].reset_index(drop=True)
    return people.assign(y=people["q0.25"] + np.random.default_rng(4).normal(size=len(people)))


def test_a_population_effect_has_the_df_of_the_terms_that_change():
    people = people_in(panel(5))
    fit = gqr.md("y ~ 1 | d + c", people, group=["state", "year"], quantiles=0.5)
    effects = gqr.population(fit, people, before={"d": 0})
    np.testing.assert_allclose(effects.curve.tidy().df, fit.tidy().query("term == 'd'").df.item())


def test_dask_and_pickle_keep_the_errors_and_the_summary_names_them():
    dask = pytest.importorskip("dask.dataframe")
    people = people_in(panel(5))
    options = {"group": ["state", "year"], "quantiles": 0.5}
    fit = gqr.md("y ~ 1 | d + fe(year)", people, **options)
    pd.testing.assert_frame_equal(
        gqr.md("y ~ 1 | d + fe(year)", dask.from_pandas(people, 3), **options).tidy(), fit.tidy()
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), fit.tidy())
    assert "from the adjusted jackknife, clustered by state" in " ".join(fit.summary().split())


def test_the_usual_interval_covers_with_twelve_clusters():
    state = np.floor(12 * (np.arange(200) / 200) ** 2).astype(int)  # From 4% to 29% of the groups each.
    misses = 0
    for seed in range(400):
        random = np.random.default_rng(seed)
        policy, shock = random.normal(size=(2, 12))[:, state]
        groups = pd.DataFrame({"state": state, "d": policy, "q0.5": shock + random.normal(size=200)})
        misses += gqr.second_stage("~ d", groups, cluster="state").pvalues.loc["d", 0.5] < 0.05
    assert misses <= stats.binom.isf(0.001, 400, 0.05)
