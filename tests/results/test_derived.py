import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import leveraged
from matplotlib import pyplot

import gqr

PLAIN = {"group": "g", "cluster": "state", "quantiles": [0.25, 0.5, 0.75], "small_sample": False}
SUBGROUPS = {"Men": {"d": 1}, "Women": {"d": 1, "female:d": 1}}


def assert_same_term(one, term, other, other_term=None):
    np.testing.assert_allclose(one.params.loc[term], other.params.loc[other_term or term], rtol=1e-7)
    np.testing.assert_allclose(one.vcov(term), other.vcov(other_term or term), rtol=1e-7)


@pytest.fixture
def people(people):
    random = np.random.default_rng(1)
    return people.assign(male=1 - people.female, y2=0.5 * people.y + people.c + random.normal(size=len(people)))


@pytest.mark.parametrize("options", [{}, {"small_sample": True}, {"small_sample": "jackknife"}, {"weights": "w"}])
def test_a_combination_equals_the_model_that_has_it_as_a_term(people, options):
    totals = textbook.md("y ~ x + female + female:d | d", people, **PLAIN | options).combine(SUBGROUPS)
    direct = textbook.md("y ~ x + female + female:d + male:d", people, **PLAIN | options)
    assert_same_term(totals, "Women", direct, "female:d")
    assert_same_term(totals, "Men", direct, "male:d")
    assert (totals.nobs, totals.n_groups, totals.n_clusters) == (direct.nobs, direct.n_groups, direct.n_clusters)


@leveraged
def test_it_does_so_where_a_two_way_covariance_is_repaired(people):
    options = PLAIN | {"cluster": ["year", "region"], "quantiles": 0.5}
    with pytest.warns(gqr.InferenceWarning) as caught:
        fit, direct = (
            textbook.clp(f"y ~ 1 | {terms} + z + z2", people, **options) for terms in ("d + c", "d + I(c - d)")
        )
    assert any("positive semi-definite" in str(warning.message) for warning in caught)
    assert_same_term(fit.combine({"d": {"d": 1, "c": 1}}), "d", direct)


def test_a_combination_of_chen_equals_its_contrasts(people):
    fit = textbook.chen("y ~ x | d + c", people, **PLAIN)
    row = fit.combine({"sum": {"d": 2, "c": -1}}).tidy().iloc[5]
    contrast = fit.contrast({("d", 0.5, 0.75): 2, ("c", 0.5, 0.75): -1})
    assert (row.estimate, row.std_error) == pytest.approx((contrast.estimate, contrast.std_error))


@pytest.mark.parametrize("cluster", [None, "state", ["state", "wave"]])
@pytest.mark.parametrize("small_sample", [False, True, "jackknife"])
def test_the_difference_of_two_outcomes_equals_the_regression_of_their_difference(people, cluster, small_sample):
    people["wave"] = people.g * 7 % 23
    options = {"group": "g", "cluster": cluster, "quantiles": "mean", "small_sample": small_sample}
    first, second, direct = (textbook.md(f"{y} ~ x | d ~ z", people, **options) for y in ("y", "y2", "I(y - y2)"))
    pd.testing.assert_frame_equal(gqr.difference(first, second).tidy(), direct.tidy(), rtol=1e-7)


def test_so_it_does_at_quantiles(people):
    groups = people.groupby("g").first()
    for name in ("y", "y2"):
        groups[name] = people.groupby("g")[name].median()
    direct = textbook.second_stage(
        "~ d + c", groups.assign(gap=groups.y - groups.y2), outcomes={0.5: "gap"}, cluster="state", small_sample=False
    )
    first = textbook.clp("y ~ 1 | d + c", people, **PLAIN)
    second = textbook.clp("y2 ~ 1 | c + d", people, **PLAIN | {"quantiles": [0.5, 0.6]})
    pd.testing.assert_frame_equal(gqr.difference(first, second).tidy(), direct.tidy(), rtol=1e-7)


def test_the_difference_of_subsamples_equals_the_interacted_model(people):
    """Some states have only women and some only men, so that positions among the clusters would not match."""
    people = people[np.where(people.female == 1, people.state > 3, people.state < 27)]
    people = people[people.groupby(["g", "female"]).y.transform("size") > 4]
    women, men = (textbook.clp("y ~ 1 | d + c", people[people.female == k], **PLAIN) for k in (1, 0))
    interacted = textbook.clp(
        "y ~ 1 | woman * (d + c)", people.assign(woman=people.female), **PLAIN | {"group": ["g", "female"]}
    )
    gap = gqr.difference(women, men)
    assert_same_term(gap, "d", interacted, "woman:d")
    assert (gap.n_clusters, gap.n_groups, gap.nobs) == (30, people.g.nunique(), None)


def test_overlapping_samples_each_keep_their_own_factor(people):
    groups = people.groupby("g").agg({"y": "median", "d": "first", "state": "first"})
    influences, fits = [], []
    for low, high in ((0, 24), (8, 29)):
        part = groups[groups.state.between(low, high)]
        x, count = oracles.design(part, ["d"]), high - low + 1
        own = oracles.gmm(part.y.to_numpy(), x, x, part.state)[1][:, 1]
        own *= np.sqrt(count / (count - 1) * (len(part) - 1) / (len(part) - 2))
        influences.append(pd.Series(own, range(low, high + 1)))
        rows = people[people.state.between(low, high)].astype({"state": float if low else "int8"})
        fits.append(textbook.clp("y ~ 1 | d", rows, group="g", cluster="state", quantiles=0.5))
    gap = gqr.difference(*fits)
    expected = np.linalg.norm(influences[0].sub(influences[1], fill_value=0))
    assert gap.std_errors.loc["d", 0.5] == pytest.approx(expected)
    half_width = gap.conf_int()["conf_high"].loc["d", 0.5] - gap.params.loc["d", 0.5]
    assert half_width / expected == pytest.approx(2.04523, abs=1e-5)  # t(29)


@leveraged
def test_the_order_of_keys_and_of_interactions_does_not_matter(people):
    options = {"quantiles": "mean", "small_sample": False}
    first = textbook.md("y ~ 1 | d:c", people, group=["state", "year"], **options)
    second = textbook.md("y2 ~ 1 | c:d", people, group=["year", "state"], **options)
    assert_same_term(
        gqr.difference(first, second), "d:c", textbook.md("I(y - y2) ~ 1 | d:c", people, group="g", **options)
    )


def test_derived_estimates_go_wherever_a_fit_goes(people):
    first, second = (textbook.md(f"{y} ~ x + female + female:d | d", people, **PLAIN) for y in ("y", "y2"))
    gap = pickle.loads(pickle.dumps(gqr.difference(first.combine(SUBGROUPS), second.combine(SUBGROUPS))))
    assert_same_term(gap, "Women", gqr.difference(first, second).combine(SUBGROUPS))
    number = f"{gap.params.loc['Women', 0.5]:.3f}"
    assert number in gap.summary()
    assert number in gqr.table({"Gap": gap, "First": first}).to_latex()
    assert gap.test(["Men", "Women"]).p_value < 0.01
    assert len(gap.uniform_band("Women")) == 3
    assert any(np.array_equal(line.get_ydata(), gap.params.loc["Women"]) for line in gap.plot("Women").lines)
    pyplot.close("all")
    with pytest.raises(gqr.NotApplicableError, match="derived"):
        gap.wild_bootstrap("Women")


def test_combinations_named_like_events_are_an_event_study(people):
    fit = textbook.clp("y ~ 1 | i(year, ref=2000) + d", people, **PLAIN)
    later = fit.combine({f"since::{year}": {f"year::{year}": 1, "year::2001": -1} for year in (2002, 2003)})
    assert later.uniform_band("since").term.nunique() == 2


def test_dummies_from_different_references_are_refused(people):
    first, second = (textbook.clp("y ~ 1 | C(year)", rows, **PLAIN) for rows in (people, people[people.year > 2000]))
    with pytest.raises(gqr.NotApplicableError, match="from 2000 in the first fit and from 2001"):
        gqr.difference(first, second)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda rows: textbook.clp("y ~ 1 | d", rows, **PLAIN | {"cluster": None}), "same cluster="),
        (lambda rows: textbook.clp("y ~ 1 | d", rows, **PLAIN | {"small_sample": True}), "small_sample"),
        (lambda rows: textbook.clp("y ~ 1 | d", rows, **PLAIN | {"quantiles": 0.4}), "share no quantile"),
        (lambda rows: textbook.clp("y ~ 1 | c + fe(year)", rows, **PLAIN), "share no term"),
        (lambda rows: textbook.clp("y ~ 1 | d", rows.astype({"state": str}), **PLAIN), "numbers in one and text"),
        (lambda rows: textbook.chen("y ~ 1 | d", rows, **PLAIN), "none correspond"),
        (lambda rows: textbook.second_stage("~ d", rows, outcomes={0.5: "y"}), "without cluster= has none"),
        (lambda rows: textbook.compare("y ~ 1 | d", rows, **PLAIN), "choose one method"),
    ],
)
def test_a_difference_without_meaning_is_refused(people, other, message):
    with pytest.raises(gqr.GqrError, match=message):
        gqr.difference(textbook.clp("y ~ 1 | d", people, **PLAIN), other(people))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "takes a dict"),
        ({"d": 1}, "a dict of weights"),
        ({"new": {"dd": 1}}, "Did you mean 'd'"),
        ({"new": {"d": "1"}}, "is a number"),
        ({"new": {"d": 0}}, "all zero"),
        ({"new": {"year": 1}}, "several columns"),
    ],
)
def test_bad_combinations_are_refused(people, terms, message):
    with pytest.raises(gqr.OptionError, match=message):
        textbook.clp("y ~ 1 | d + C(year)", people, **PLAIN).combine(terms)


@pytest.mark.parametrize(
    ("terms", "other_terms", "message"),
    [
        ("scale(d)", "scale(d)", r"define scale\(d\) differently"),
        ("bs(c, df=5)", "bs(c, df=5)", "differently"),
        ("C(region, Sum)", "C(region, Sum)", "differently"),
        ("i(year, ref=2000)", "i(year, ref=2000, bin=(2000, 2002))", "define year::2002 differently"),
        ("i(year, ref=2000)", "i(year, ref=[2000, 2001])", "measured from 2000 in the first"),
    ],
)
@leveraged
def test_one_name_for_two_things_is_refused(people, terms, other_terms, message):
    whole = textbook.clp(f"y ~ 1 | {terms}", people, **PLAIN)
    part = textbook.clp(f"y2 ~ 1 | {other_terms}", people[people.region > 0], **PLAIN)
    with pytest.raises(gqr.NotApplicableError, match=message):
        gqr.difference(whole, part)
    gqr.difference(*(fit.combine({"level": {"Intercept": 1}}) for fit in (whole, part)))


def test_two_outcomes_on_one_sample_define_their_terms_alike(people):
    fits = [textbook.clp(f"{y} ~ x | scale(d) + C(region, Sum)", people, at="mean", **PLAIN) for y in ("y", "y2")]
    assert "each fit's mean" not in str(gqr.difference(*fits))


def test_cluster_codes_that_differ_only_in_spelling_are_refused(people):
    codes = people.state.astype(str)
    plain = textbook.clp("y ~ 1 | d", people.assign(state=codes), **PLAIN)
    padded = textbook.clp("y2 ~ 1 | d", people.assign(state=codes.str.zfill(2)), **PLAIN)
    with pytest.raises(gqr.NotApplicableError, match="'0' in the first fit and '00' in the second"):
        gqr.difference(plain, padded)


def test_a_difference_says_where_its_fits_differ(people):
    one = textbook.clp("y ~ x | d + fe(region)", people, at="mean", **PLAIN)
    other = textbook.clp("y2 ~ x | d", people[people.female == 1], at="mean", **PLAIN | {"group": ["state", "year"]})
    gap = gqr.difference(one, other)
    assert gap.n_groups is None
    assert {"Yes / No", "each fit's mean"} <= set(gqr.table(gap).to_frame().to_numpy().ravel())
    with pytest.raises(gqr.NotApplicableError, match="level"):
        gqr.difference(one, textbook.clp("y ~ 1 | d", people, level=0.9, **PLAIN))


def test_weights_may_be_a_series(people):
    fit = textbook.clp("y ~ 1 | d + c", people, **PLAIN)
    total = fit.combine({"sum": pd.Series({"d": 1, "c": 1})})
    np.testing.assert_allclose(total.params.loc["sum"], fit.params.loc[["d", "c"]].sum())


@leveraged
def test_a_repair_that_a_difference_loses_is_pointed_out(people):
    with pytest.warns(gqr.InferenceWarning):
        fits = [
            textbook.clp(f"{y} ~ 1 | d + c + z + z2", people, group="g", cluster=["state", "year"]) for y in ("y", "y2")
        ]
    parts = [fit.combine({"d": {"d": 1}}) for fit in fits]
    with pytest.warns(gqr.InferenceWarning) as caught:
        gqr.difference(*parts)
    assert any("loses that repair" in str(warning.message) for warning in caught)
