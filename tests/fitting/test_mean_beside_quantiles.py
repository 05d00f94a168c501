"""quantiles=[..., "mean"] gives in one fit what two fits give apart."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import textbook
from matplotlib import pyplot

import gqr
from gqr.cli import main

FORMULA = "y ~ x | c | d ~ z + z2"
QUANTILES = [0.25, 0.75]
MIXED = [0.75, "mean", 0.25]


def three_fits(method, data, formula=FORMULA, **options):
    return [method(formula, data, group="g", quantiles=chosen, **options) for chosen in (MIXED, QUANTILES, "mean")]


def assert_side_by_side(mixed, quantiles, mean):
    assert mixed.tidy()["quantile"].unique().tolist() == [*QUANTILES, "mean"]
    for name in ("params", "std_errors"):
        apart = np.hstack([getattr(quantiles, name), getattr(mean, name)])
        np.testing.assert_allclose(getattr(mixed, name), apart, rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (textbook.md, {"weights": "w"}),
        (textbook.md, {"model": "random"}),
        (textbook.md, {"slopes": "common", "bias_correction": True}),
        (textbook.clp, {"at": "mean", "small_sample": "jackknife", "cluster": "state"}),
        (textbook.clp, {"slopes": "common", "at": "mean"}),
        (textbook.chen, {"at": "mean"}),
    ],
)
def test_it_equals_the_two_fits(people, method, options):
    mixed, quantiles, mean = three_fits(method, people, **options)
    assert_side_by_side(mixed, quantiles, mean)
    assert "Mean" in str(mixed)


def test_bands_and_tests_over_quantiles_leave_the_mean_out(people):
    mixed, quantiles, mean = three_fits(textbook.md, people, "y ~ x | c + z3 + z3:c")
    pd.testing.assert_frame_equal(mixed.uniform_band("z3"), quantiles.uniform_band("z3"))
    for hypothesis in ("zero", "constant"):
        assert mixed.test("z3", hypothesis).p_value == quantiles.test("z3", hypothesis).p_value
    for test, terms in (("permutation_test", "z3"), ("wild_bootstrap", ["z3", "z3:c"])):
        found, expected = (getattr(fit, test)(terms, draws=499) for fit in (mixed, quantiles))
        assert found.p_value_uniform[0] == expected.p_value_uniform[0]
        assert found.p_value.notna().all()
    gap = mixed.contrast({("c", 0.75): 1, ("c", "mean"): -1}).estimate
    assert gap == pytest.approx(quantiles.params.loc["c", 0.75] - mean.params.loc["c", "mean"])


def test_the_figure_sets_the_mean_apart_with_a_bar(people):
    mixed, quantiles, _ = three_fits(textbook.md, people)
    ax = mixed.plot()
    handles, names = ax.get_legend_handles_labels()
    parts = dict(zip(names, handles, strict=True))
    band = quantiles.uniform_band("d")
    assert set(parts["95% uniform"].get_paths()[0].vertices[:, 1].round(9)) == {
        *band.conf_low.round(9),
        *band.conf_high.round(9),
    }
    assert (ax.get_xticklabels()[-1].get_text(), "95% pointwise interval" in parts) == ("Mean", True)
    pyplot.close("all")


@pytest.mark.parametrize("options", [{}, {"slopes": "common", "bias_correction": True}])
def test_a_first_stage_is_saved_and_reused_whole_or_in_part(people, options, tmp_path):
    textbook.first_stage("y ~ x", people, group="g", quantiles=MIXED, **options).save(tmp_path / "first.gqr")
    stage = gqr.FirstStage.load(tmp_path / "first.gqr")
    fresh = three_fits(textbook.md, people, **options)
    for reused, expected in zip(three_fits(textbook.md, people, first_stage=stage), fresh, strict=True):
        pd.testing.assert_frame_equal(reused.tidy(), expected.tidy())


def test_a_first_stage_gives_its_mean_to_a_second_stage(people):
    stage = textbook.first_stage("y ~ x", people, group="g", quantiles=MIXED)
    groups = stage.to_frame(at="zero").merge(people.groupby("g", as_index=False).first())
    _, quantiles, mean = three_fits(textbook.clp, people)
    for outcomes in (None, {"mean": "qmean", 0.75: "q0.75", 0.25: "q0.25"}):
        assert_side_by_side(textbook.second_stage("~ c | d ~ z + z2", groups, outcomes=outcomes), quantiles, mean)
    errors = stage.conf_int().std_error.unstack()
    assert (errors["mean"].isna().all(), errors[0.25].notna().all()) == (True, True)
    assert stage.fitted(people)["mean"].mean() == pytest.approx(people.y.mean())
    assert stage.plot()[1].lines[0].get_xdata().tolist() == QUANTILES
    pyplot.close("all")


def test_dask_and_the_command_line_take_it(people, tmp_path, capsys):
    _, quantiles, mean = three_fits(textbook.md, people)
    assert_side_by_side(textbook.md(FORMULA, dd.from_pandas(people, 2), group="g", quantiles=MIXED), quantiles, mean)
    people.to_csv(tmp_path / "p.csv")
    assert main(["fit", FORMULA, str(tmp_path / "p.csv"), "--group", "g", "--quantiles", "0.25,mean"]) == 0
    assert f"{mean.params.loc['d', 'mean']:.3f}" in capsys.readouterr().out


def test_a_model_that_weights_by_the_quantiles_variances_refuses_it(people):
    with pytest.raises(gqr.OptionError, match='"mean" in quantiles'):
        textbook.md("y ~ x", people, group="g", quantiles=MIXED, model="random_oi")


@pytest.mark.parametrize("cluster", [None, "state"])
def test_chens_tests_and_bands_over_quantiles_do_not_feel_the_mean(people, cluster):
    mixed = textbook.chen("y ~ x | d", people, group="g", cluster=cluster, quantiles=[*QUANTILES, "mean"])
    alone = textbook.chen("y ~ x | d", people, group="g", cluster=cluster, quantiles=QUANTILES)
    assert mixed.test("d", "constant").p_value == pytest.approx(alone.test("d", "constant").p_value, rel=1e-7)
    pd.testing.assert_frame_equal(mixed.uniform_band("d"), alone.uniform_band("d"), rtol=1e-7)
