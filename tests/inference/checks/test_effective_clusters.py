import numpy as np
import oracles
import pandas as pd
import pytest
import textbook

import gqr

OPTIONS = {"group": "g", "cluster": "state", "quantiles": [0.25, 0.75]}
TWO_WAY = " + fe(state) + fe(year)"


def effective(weights, clusters):
    by_cluster = pd.Series(weights**2).groupby(np.asarray(clusters)).sum()
    return by_cluster.sum() ** 2 / (by_cluster**2).sum()


def with_policy(people, treated):
    return people.assign(policy=1 * ((people.state < treated) & (people.year > 2001)))


@pytest.mark.parametrize("method", [textbook.clp, textbook.md, textbook.chen])
def test_it_follows_from_each_groups_weight_in_the_estimate(people, method):
    groups = people.groupby("g").first()
    x, z = oracles.design(groups, ["c", "d"]), oracles.design(groups, ["c", "z", "z2"])
    weighted = z.T * groups.gw.to_numpy()
    projected = x.T @ weighted.T @ np.linalg.solve(weighted @ z, weighted)
    weights = np.linalg.solve(projected @ x, projected)
    fit = method("y ~ 1 | c | d ~ z + z2", people, group_weights="gw", **OPTIONS)
    np.testing.assert_allclose(fit.effective_clusters, [effective(row, groups.state) for row in weights])
    assert fit.effective_clusters.index.tolist() == ["Intercept", "c", "d"]
    total = fit.combine({"sum": {"c": 1, "d": 2}}).effective_clusters["sum"]
    assert total == pytest.approx(effective(weights[1] + 2 * weights[2], groups.state))
    assert f"d {fit.effective_clusters['d']:.1f}" in fit.summary()


def test_under_gmm_it_is_the_smallest_over_quantiles(people):
    def count(quantiles):
        return textbook.clp("y ~ 1 | d ~ z + z2", people, group="g", gmm=True, quantiles=quantiles).effective_clusters[
            "d"
        ]

    assert count([0.25, 0.5, 0.75]) == pytest.approx(min(count(0.25), count(0.5), count(0.75)))
    assert count(0.25) != pytest.approx(count(0.75))


@pytest.mark.parametrize("treated", [1, 2, 6])
def test_few_treated_states_are_pointed_out(people, treated):
    with pytest.warns(gqr.InferenceWarning, match=r"stand behind policy \(.*permutation_test") as caught:
        fit = textbook.clp("y ~ x | policy" + TWO_WAY, with_policy(people, treated), **OPTIONS)
    others = 30 - treated  # In a balanced panel each treated state's L is 1/treated², and each other's 1/others².
    assert fit.effective_clusters["policy"] == pytest.approx(
        (1 / treated + 1 / others) ** 2 / (treated**-3 + others**-3)
    )
    assert " ".join(str(caught[0].message).split()) in " ".join(fit.summary().split())


def test_an_instrumented_term_is_sent_to_the_wild_bootstrap(people):
    people = with_policy(people, 2).assign(dose=lambda rows: 5 * rows.policy + 0.1 * rows.c)
    with pytest.warns(gqr.InferenceWarning, match=r"stand behind dose \(.*wild_bootstrap") as caught:
        textbook.md("y ~ x | fe(state) + fe(year) | dose ~ policy", people, **OPTIONS)
    assert "permutation" not in str(caught[0].message)


def test_dummies_of_the_clusters_are_passed_over_and_other_terms_counted(people):
    textbook.md("y ~ x | d + C(state) + C(state):I(year - 2000)", people, **OPTIONS)  # No warning.
    with pytest.warns(gqr.InferenceWarning, match=r"C\(pair\)\[T.1\] .* and 11 more") as caught:
        textbook.md("y ~ x | d + C(pair)", people.assign(pair=people.state // 2), **OPTIONS)
    assert len(caught) == 1


def test_the_jackknife_does_not_send_one_treated_state_back_to_the_usual_errors(people):
    with pytest.raises(gqr.IdentificationError, match="permutation_test") as caught:
        textbook.md("y ~ x | policy" + TWO_WAY, with_policy(people, 1), small_sample="jackknife", **OPTIONS)
    assert "small_sample=True" not in str(caught.value)
