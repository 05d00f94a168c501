import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import FEW_ROWS, warnings_matching
from linearmodels import IV2SLS, IVGMM
from oracles import assert_same_fit, design

import gqr

TAU = 0.3


def clp(formula, data, **options):
    return textbook.clp(formula, data, **{"group": "g", "quantiles": TAU} | options)


@pytest.mark.parametrize("gmm", [False, True])
@pytest.mark.parametrize(
    ("options", "point"),
    [({}, [1, 0]), ({"effect": "x"}, [0, 1]), ({"at": {"x": 0.7}}, [1, 0.7]), ({"at": "mean"}, None)],
)
def test_it_is_linearmodels_on_one_coefficient_from_each_group(people, gmm, options, point):
    point = point or [1, np.average(people.x, weights=people.w)]
    groups = people.groupby("g").first().assign(Intercept=1.0)
    groups["effect"] = [
        oracles.highs(rows.y.to_numpy(), design(rows, "x"), rows.w.to_numpy(), TAU) @ point
        for _, rows in people.groupby("g")
    ]
    groups["mean_x2"] = (people.x2 * people.w).groupby(people.g).sum() / people.groupby("g").w.sum()
    parts = groups.effect, groups[["Intercept", "c"]], groups.d, groups[["z", "mean_x2"]]
    model = (
        IVGMM(*parts, weights=groups.gw, weight_type="clustered", clusters=groups.state)
        if gmm
        else IV2SLS(*parts, weights=groups.gw)
    )
    expected = model.fit(cov_type="clustered", clusters=groups.state)
    fit = clp(
        "y ~ x | c | d ~ z + mean(x2)",
        people,
        gmm=gmm,
        weights="w",
        group_weights="gw",
        cluster="state",
        small_sample=False,
        **options,
    )
    for found in (
        (fit.params[TAU], fit.std_errors[TAU]),
        (fit.to_linearmodels(TAU).params, fit.to_linearmodels(TAU).std_errors),
    ):
        np.testing.assert_allclose(found, [expected.params, expected.std_errors], rtol=1e-7)


@warnings_matching(FEW_ROWS)
def test_a_point_goes_through_transformations_and_levels(people):
    people["sex"] = np.where(people.female, "f", "m")
    moved = people.assign(age=people.age - 40, x=people.x - people.x.mean(), male=people.female * -1)
    expected = clp("y ~ age + I(age^2) + x + male + x:age | d", moved.assign(male=people.female))
    assert_same_fit(clp("y ~ age + I(age^2) + x + female + x:age | d", people, at={"age": 40, "female": 0}), expected)
    assert_same_fit(
        clp("y ~ poly(age, 2) + x + sex | d", people, at={"age": 40, "sex": "m"}),
        clp("y ~ age + I(age^2) + x + female | d", moved),
    )


def test_a_rare_level_does_not_stand_in_the_way_of_a_common_one(people):
    people["kind"] = np.where(people.female, "c", np.where(people.g == 0, "a", np.where(people.g == 1, "z", "b")))
    assert_same_fit(clp("y ~ kind | d", people, at={"kind": "c"}), clp("y ~ female | d", people, at={"female": 1}))


def test_a_point_outside_the_data_warns(people):
    with pytest.warns(gqr.SpecificationWarning, match='age = 0.*at="mean"'):
        fit = clp("y ~ age | d", people)
    assert "outside the data" in fit.summary()


def test_groups_that_cannot_give_the_effect_are_dropped_and_counted(people):
    people.loc[people.g < 3, "female"] = 1
    people.loc[people.g == 3, "female"] = 0  # The intercept is a man's, so this group still gives it.
    people.loc[people.g == 9, "c"] = people.x2
    with warnings_matching("1 whole group.*c varies within", "3 whole groups.*too little variation in female"):
        fit = clp("y ~ female | c", people)
    assert sorted(fit.dropped["groups"]) == [1, 3]
    assert_same_fit(fit, clp("y ~ female | c", people[~people.g.isin([0, 1, 2, 9])]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ female + female:d | d", {}, 'effect="female"'),
        ("y ~ female | d + female:d", {}, 'effect="female"'),
        ("y ~ x | x2", {}, "x2 varies within"),
        ("y ~ x | d", {"effect": "x", "at": {"x": 1}}, "one of them"),
        ("y ~ x | d", {"effect": "d"}, "does not vary"),
        ("y ~ age | d", {"effect": "agee"}, "Did you mean 'age'"),
        ("y ~ age | d", {"at": {"x": 1}}, "no micro term"),
        ("y ~ log(age) | d", {"at": {"age": -1}}, "no value at age=-1"),
        ("y ~ x | d", {"at": "median"}, "at is"),
        ("y ~ x | d", {"weights": "gw"}, "group_weights"),
    ],
)
def test_an_effect_that_cannot_be_had_says_why(people, formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        clp(formula, people, **options)


@pytest.mark.parametrize(("method", "quantiles"), [("clp", [0.05, 0.5]), ("clp", "mean"), ("chen", "mean")])
def test_the_two_stages_apart_give_the_same_fit(people, method, quantiles):
    people.loc[people.g < 3, "female"] = 1
    with pytest.warns(gqr.SampleWarning, match="NaN in 3 groups"):
        levels = textbook.first_stage("y ~ x + female", people, group="g", quantiles=quantiles).to_frame(
            at={"female": 0}
        )
    frame = levels.merge(people.groupby("g").first().reset_index())
    apart = textbook.second_stage("~ c + fe(region) | d ~ z", frame, method=method, cluster="state", group_weights="gw")
    with pytest.warns(gqr.SampleWarning, match="3 whole groups.*too little variation in female"):
        whole = getattr(textbook, method)(
            "y ~ x + female | c + fe(region) | d ~ z",
            people,
            group="g",
            quantiles=quantiles,
            at={"female": 0},
            cluster="state",
            group_weights="gw",
        )
    pd.testing.assert_frame_equal(apart.tidy(), whole.tidy(), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "outcomes="),
        ({"outcomes": {10: "y"}}, "fractions"),
        ({"outcomes": {0.1: "yy"}}, "Did you mean"),
        ({"outcomes": {0.1: "y"}, "kernel": "epanechnikov"}, "option of chen"),
        ({"outcomes": {0.1: "y"}, "method": "md"}, "clp, chen"),
    ],
)
def test_a_second_stage_refuses_what_it_cannot_use(people, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        textbook.second_stage("~ d", people, **options)
