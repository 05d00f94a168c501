import pickle
import tracemalloc

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import bootstrap_weights, leveraged
from scipy import stats

import gqr

OPTIONS = {"group": "g", "cluster": "state", "quantiles": [0.25, 0.75], "small_sample": False}
DRAWS = 99
RANDOM_COEFFICIENTS = {"random_coefficients": True, "draws": DRAWS}


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (textbook.clp, "y ~ x | c + fe(year) | d ~ z + z2", {}),
        (textbook.md, "y ~ x | d + fe(state) + fe(year)", {"weights": "w"}),
        (textbook.md, "y ~ x | d", {"model": "mean_group"}),
        (textbook.chen, "y ~ x | d + fe(region)", {"group_quantiles": 0.4}),
        (textbook.chen, "y ~ 1 | d ~ z", {"group_quantiles": 0.6, "bandwidth": (0.3, 0.5)}),
    ],
)
@leveraged
def test_it_equals_fitting_again_with_exponential_group_weights(people, method, formula, options):
    groups = people[people.state < 24]
    first = textbook.first_stage(
        formula.split("|")[0], groups, group="g", quantiles=[0.25, 0.75], weights=options.get("weights")
    )
    fit = method(formula, people[people.state < 24], group_weights="gw", **OPTIONS, **options)
    draws = []
    for multipliers in bootstrap_weights(24, seed=3, draws=DRAWS):
        rows = groups.assign(gw=groups.gw * multipliers[groups.state])
        draws.append(method(formula, rows, first_stage=first, group_weights="gw", **options).params.loc["d"])
    resampled = fit.bootstrap(DRAWS, seed=3)
    pd.testing.assert_frame_equal(resampled.params, fit.params)
    np.testing.assert_allclose(resampled.vcov("d"), np.cov(np.transpose(draws)), rtol=1e-6)
    assert resampled.n_clusters == 24


@pytest.mark.parametrize("model", ["random", "random_oi", "within_efficient"])
def test_estimated_weights_can_be_bootstrapped(people, model):
    fit = textbook.md("y ~ x | d", people, group="g", quantiles=0.5, model=model)
    np.testing.assert_allclose(fit.bootstrap(299).std_errors, fit.std_errors, rtol=0.2)


def test_it_is_a_fit_like_any_other(people, capsys):
    fit = textbook.md("y ~ x | d + c", people, **OPTIONS | {"small_sample": "jackknife"})
    resampled = pickle.loads(pickle.dumps(fit.bootstrap(DRAWS, threads=2, progress=True)))
    assert "bootstrap" in capsys.readouterr().err
    oracles.assert_same_fit(resampled, fit.bootstrap(DRAWS, threads=1), rtol=1e-14)
    assert not resampled.std_errors.equals(fit.bootstrap(DRAWS, seed=1).std_errors)
    note = " ".join(gqr.table(resampled).to_text().split())
    assert "bootstrap with 99 draws" in note
    assert "jackknife" not in note
    total = resampled.combine({"sum": {"d": 1, "c": 1}}).std_errors.loc["sum", 0.25]
    assert total == pytest.approx(resampled.contrast({("d", 0.25): 1, ("c", 0.25): 1}).std_error)
    assert resampled.test("d").p_value < 0.001
    for other in (fit, resampled):
        with pytest.raises(gqr.NotApplicableError, match="before bootstrap"):
            gqr.difference(resampled, other)


def test_the_weights_are_independent_standard_exponentials():
    weights = bootstrap_weights(300, seed=0, draws=300)
    assert stats.kstest(weights.ravel(), "expon").pvalue > 0.01
    other_seed = bootstrap_weights(300, seed=1, draws=300)
    for one, other in ((weights[1:], weights[:-1]), (weights[:, 1:], weights[:, :-1]), (weights, other_seed)):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 3 / 300
    for axis in (0, 1):
        assert weights.mean(axis=axis).var() == pytest.approx(1 / 300, rel=3 * (2 / 300) ** 0.5)


@leveraged
@pytest.mark.parametrize("first_state", [0, 4, 24])
def test_a_difference_pairs_the_draws_by_the_clusters_labels(first_state):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"state": np.arange(192) // 4, "d": random.normal(size=192), "a": random.normal(size=192)})
    frame["b"], frame["z"] = np.array([frame.a, frame.d]) + 0.3 * random.normal(size=(2, 192))
    samples = {"a": frame[frame.state < 24], "b": frame[frame.state.between(first_state, first_state + 23)]}
    options = {"cluster": "state", "small_sample": False}
    one = textbook.second_stage("~ 1 | d ~ z", samples["a"], outcomes={0.5: "a"}, **RANDOM_COEFFICIENTS, **options)
    other = textbook.second_stage("~ d", samples["b"].astype({"state": float}), outcomes={0.5: "b"}, **options)
    gap = gqr.difference(one, other.bootstrap(DRAWS))

    gaps = [
        one._solution.refit(weights[samples["a"].state])[one.params.index.get_loc("d"), 0]
        - np.polyfit(samples["b"].d, samples["b"].b, 1, w=weights[samples["b"].state] ** 0.5)[0]
        for weights in bootstrap_weights(48, seed=0, draws=DRAWS)
    ]
    assert gap.std_errors.loc["d", 0.5] == pytest.approx(np.std(gaps, ddof=1))
    assert gap.n_clusters == 24 + first_state
    assert "bootstrap with 99 draws, clustered by state" in " ".join(gqr.table(gap).to_text().split())
    with pytest.raises(gqr.NotApplicableError, match="the second's draws=99 and seed=1"):
        gqr.difference(one, other.bootstrap(DRAWS, seed=1))
    with pytest.raises(gqr.NotApplicableError, match=r"bootstrap\(draws=99, seed=0\) on the other"):
        gqr.difference(one, other)


def test_two_way_clusters_are_refused(people):
    fit = textbook.clp("y ~ 1 | d", people.assign(wave=people.g * 7 % 23), **OPTIONS | {"cluster": ["state", "wave"]})
    with pytest.raises(gqr.NotApplicableError, match="one-way"):
        fit.bootstrap()


def test_the_wild_bootstrap_of_several_terms_equals_refitting_under_every_sign(people):
    groups = people[people.state < 8].groupby("g").first().assign(low=lambda rows: rows.shock, high=lambda rows: rows.x)
    with pytest.warns(gqr.InferenceWarning):  # Eight clusters, so that all signs can be tried.
        fit = textbook.second_stage(
            "~ d + c + z + fe(year)", groups, outcomes={0.1: "low", 0.9: "high"}, cluster="state"
        )
    test = fit.wild_bootstrap(["c", "z"], distribution="rademacher")
    others = np.column_stack([groups.d, pd.get_dummies(groups.year)]).astype(float)
    x = np.column_stack([groups.c, groups.z, others])

    def largest_t(y):
        estimates, influences = oracles.gmm(y, x, x, groups.state)
        return np.abs(estimates / oracles.errors(influences))[:2].max()

    signs = 1 - 2 * (np.arange(256)[:, None] >> groups.state.to_numpy() & 1)
    residuals = oracles.residualise(groups[["low", "high"]].to_numpy(), others).T
    drawn = np.array([[largest_t(sign * errors) for errors in residuals] for sign in signs])
    observed = drawn[0] * (1 - 1e-9)
    np.testing.assert_allclose(test.p_value_joint, np.tile((drawn >= observed).mean(axis=0), 2))
    np.testing.assert_allclose(test.p_value_uniform, (drawn.max(axis=1) >= observed.max()).mean())
    singly = pd.concat([fit.wild_bootstrap(term, distribution="rademacher") for term in "cz"], ignore_index=True)
    pd.testing.assert_frame_equal(test[singly.columns], singly)


def test_the_jackknife_holds_a_few_clusters_cross_products_at_a_time():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(1200, 102))).add_prefix("c").rename(columns={"c0": "q0.5"})
    frame["d"] = frame.c1 + random.normal(size=1200)
    formula = "~ " + " + ".join(f"c{k}" for k in range(2, 102)) + " | d ~ c1"
    tracemalloc.start()
    fit = textbook.second_stage(formula, frame, small_sample="jackknife")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1200 * 102**2 * 8  # One array of all clusters' cross-products.
    controls = [f"c{k}" for k in range(2, 102)]
    x, z, y = oracles.design(frame, [*controls, "d"]), oracles.design(frame, [*controls, "c1"]), frame["q0.5"].values
    levers = z @ np.linalg.inv(z.T @ x).T
    changes = levers[:, -1] * (y - x @ (levers.T @ y)) / (1 - (levers * x).sum(axis=1))
    assert fit.std_errors.loc["d", 0.5] == pytest.approx(np.sqrt(1199 / 1200) * np.linalg.norm(changes))
