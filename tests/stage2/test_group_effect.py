"""Group effects at the mean, which is the default. The data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gqr

OPTIONS = {"group": "g", "small_sample": True, "bias_correction": False}


@pytest.fixture
def rare(people):
    """Most groups lack the level c, and some lack a."""
    random = np.random.default_rng(0)
    kind = random.choice(list("abc"), len(people), p=[0.5, 0.495, 0.005])
    people["kind"] = np.where((people.g % 7 == 0) & (kind == "a"), "b", kind)
    return people.assign(y=people.y + 3 * (people.kind == "b") - 5 * (people.kind == "c"))


def test_every_method_takes_the_effect_inside_the_data(people):
    people["y"] = people.age * people.d / people.age.mean() + people.x2 - people.groupby("g").x2.transform("mean")
    fits = gqr.compare("y ~ age | d", people, quantiles=0.5, **OPTIONS)
    for fit in fits.values():
        assert np.allclose(fit.params.loc["d"], 1, atol=0.06)
    at_zero = gqr.clp("y ~ I(age - 18) | d", people, quantiles=0.5, at="zero", **OPTIONS)
    assert at_zero.params.loc["d", 0.5] == pytest.approx(18 / people.age.mean(), abs=0.06)
    assert "Evaluated at" in gqr.table(fits).to_text()


def test_a_slope_needs_no_point(people):
    slopes = people.groupby("g").apply(lambda rows: np.polyfit(rows.x, rows.y, 1)[0])
    fit = gqr.clp("y ~ x | d", people, quantiles="mean", effect="x", **OPTIONS)
    assert fit.params.loc["d", "mean"] == pytest.approx(np.polyfit(people.groupby("g").d.first(), slopes, 1)[0])
    with pytest.raises(gqr.OptionError, match='"mean", "zero", or values'):
        gqr.clp("y ~ x | d", people, at=None, **OPTIONS)


def test_a_group_that_lacks_a_level_borrows_the_pooled_slope(rare):
    """Against each group's ridge regression towards the pooled slopes, as its penalty vanishes."""
    columns = np.column_stack([rare.x, rare.kind == "b", rare.kind == "c"]).astype(float)
    within = columns - pd.DataFrame(columns).groupby(rare.g).transform("mean").to_numpy()
    pooled = np.linalg.lstsq(within, rare.y)[0]
    right = []
    for rows in rare.groupby("g").indices.values():
        z, y = within[rows], rare.y.to_numpy()[rows]
        slopes = pooled + np.linalg.solve(z.T @ z + 1e-10 * within.T @ within, z.T @ (y - y.mean() - z @ pooled))
        right.append(y.mean() + (columns.mean(axis=0) - columns[rows].mean(axis=0)) @ slopes)

    first = gqr.first_stage("y ~ x + kind", rare, group="g", quantiles="mean")
    assert first.to_frame().qmean.to_numpy() == pytest.approx(right, abs=1e-4)
    fit = gqr.clp("y ~ x + kind | d", rare, quantiles="mean", **OPTIONS)
    assert fit.params.loc["d", "mean"] == pytest.approx(np.polyfit(rare.groupby("g").d.first(), right, 1)[0], abs=1e-5)
    assert "borrow the pooled slopes" in " ".join(fit.summary().split())


@pytest.mark.parametrize("small_sample", [False, "jackknife"])
def test_the_errors_allow_for_the_borrowed_slope(people, small_sample):
    """Against the change in the estimate when each group's weight moves, with the point held fixed."""
    people["d"] = 1 * (people.g < 60)
    people["female"] *= 1 - people.d
    means = people.groupby("g")[["d", "female", "y"]].mean()
    within = people[["female", "y"]] - means.loc[people.g, ["female", "y"]].to_numpy()
    products, squares = ((within.female * within[name]).groupby(people.g).sum() for name in ("y", "female"))

    def estimate(weights):
        slopes = (products / squares).fillna(weights @ products / (weights @ squares))
        effects = means.y + (people.female.mean() - means.female) * slopes
        return np.polyfit(means.d, effects, 1, w=np.sqrt(weights))[0]

    influences = [(estimate(1 + 1e-6 * one) - estimate(np.ones(120))) / 1e-6 for one in np.eye(120)]
    fit = gqr.clp("y ~ female | d", people, quantiles="mean", **OPTIONS | {"small_sample": small_sample})
    # The jackknife differs from a derivative by the groups' leverage, which is 1/60.
    tolerance = 1 / 60 if small_sample else 1e-4
    assert fit.std_errors.loc["d", "mean"] == pytest.approx(np.linalg.norm(influences), rel=tolerance)


def test_borrowing_depends_on_no_coding_or_partition(rare):
    def effect(micro, data=rare):
        return gqr.clp(f"y ~ {micro} | d", data, quantiles="mean", **OPTIONS).params.to_numpy()

    assert effect("I(1e6 * x + 5) + C(kind, ref='c')") == pytest.approx(effect("x + kind"))
    assert effect("x + kind", dd.from_pandas(rare, npartitions=2)) == pytest.approx(effect("x + kind"))


@pytest.mark.parametrize("options", [{}, {"at": {"x": 1}}, {"slopes": "common"}, {"bias_correction": "default"}])
def test_no_group_is_lost_to_a_rare_level(rare, options):
    options = {name: value for name, value in (OPTIONS | options).items() if value != "default"}
    for fit in gqr.compare("y ~ x + kind | d", rare, quantiles=0.5, **options).values():
        assert fit.n_groups == 120
        assert np.isfinite(fit.std_errors.to_numpy()).all()


def test_did_and_a_first_stages_intervals_keep_every_group(rare):
    rare["start"] = np.where(rare.state < 15, 2002, np.nan)
    assert gqr.did("y ~ kind", rare, unit="state", time="year", adopted="start", quantiles=0.5).n_groups == 120
    first = gqr.first_stage("y ~ kind", rare, group="g", quantiles=0.5, bias_correction=False)
    assert first.conf_int().notna().all(axis=None)


def test_a_level_that_the_call_names_is_not_borrowed(rare):
    with pytest.warns(gqr.SampleWarning, match="18 whole groups"):
        gqr.clp("y ~ x + kind | d", rare, at={"kind": "a"}, quantiles=0.5, **OPTIONS)


@pytest.mark.parametrize("group_level", ["d", "I(2 * d)"])
def test_a_common_interaction_is_taken_at_the_mean_times_each_groups_own_value(people, group_level):
    people["centred"] = people.age - people.age.mean()
    options = {"slopes": "common", "quantiles": "mean", **OPTIONS}
    at_mean = gqr.clp(f"y ~ age + age:d | {group_level}", people, **options)
    centred = gqr.clp(f"y ~ centred + centred:d | {group_level}", people, at="zero", **options)
    assert at_mean.params.to_numpy() == pytest.approx(centred.params.to_numpy())
    assert at_mean.std_errors.to_numpy() == pytest.approx(centred.std_errors.to_numpy())


def test_a_group_level_term_with_slips_lends_no_slope(people):
    people["urban"] = 1 * (people.c > 0)
    people.loc[0, "urban"] = 1 - people.urban[0]
    options = {"quantiles": "mean", **OPTIONS}
    with pytest.raises(gqr.IdentificationError, match="urban is constant within 119 of 120 groups"):
        gqr.clp("y ~ urban | d", people, **options)
    with pytest.warns(gqr.SampleWarning, match="urban varies within the group"):
        gqr.clp("y ~ 1 | urban + d", people, **options)
    as_micro, as_group_level = (
        gqr.md(formula, people, **options) for formula in ("y ~ urban | d", "y ~ 1 | urban + d")
    )
    assert as_micro.params.to_numpy() == pytest.approx(as_group_level.params.to_numpy())
