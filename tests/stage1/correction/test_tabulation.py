"""Weights that count rows, beside sampling weights that are whole numbers too. The data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import assert_same_fit

import gqr

pytestmark = pytest.mark.filterwarnings("ignore:Of .* groups, the quantile")


def people(size, step):
    """The treatment widens the outcome, which is rounded to a step."""
    random = np.random.default_rng(0)
    g = np.arange(60).repeat(size)
    y = 0.3 * random.normal(size=60)[g] + (1 + g % 2) * random.normal(size=len(g))
    return pd.DataFrame({"g": g, "d": g % 2, "female": random.integers(0, 2, len(g)), "y": step * np.round(y / step)})


def table(rows):
    return rows.value_counts().rename("n").reset_index()


@pytest.mark.parametrize(("micro", "size", "step"), [("1", 80, 0.25), ("female", 130, 0.25), ("1", 80, 0.5)])
@pytest.mark.parametrize("fit", [gqr.md, gqr.clp])
def test_a_table_of_large_groups_gives_the_fit_of_its_rows(fit, micro, size, step):
    rows, formula = people(size, step), f"y ~ {micro} | d"
    counts = table(rows if micro == "female" else rows.drop(columns="female"))
    of_table, of_rows = fit(formula, counts, group="g", weights="n"), fit(formula, rows, group="g")
    assert_allclose(of_table.params, of_rows.params, atol=1e-12)
    assert_allclose(of_table.std_errors, of_rows.std_errors, atol=1e-12)
    assert "with the weights as counts" in " ".join(str(of_table.summary()).split())


def test_a_table_with_few_rows_keeps_the_quantiles_that_its_counts_reach(tmp_path):
    rows = people(200, 1.5).drop(columns="female")
    counts = table(rows.assign(y=rows.y + 1.5 * (rows.g % 5)))  # So that no quantile is stuck on one step.
    options = {"group": "g", "weights": "n"}
    fit = gqr.md("y ~ 1 | d", counts, **options)
    assert list(fit.params) == [0.1, 0.25, 0.5, 0.75, 0.9]
    assert_same_fit(fit, gqr.md("y ~ 1 | d", dd.from_pandas(counts, npartitions=2), **options))
    gqr.first_stage("y ~ 1", counts, **options).save(tmp_path / "stage.gqr")
    assert_same_fit(fit, gqr.md("y ~ 1 | d", counts, first_stage=gqr.FirstStage.load(tmp_path / "stage.gqr")))


@pytest.mark.parametrize(("size", "weight", "unused"), [(30, 1, ["female"]), (80, 1 / 80, ["female"]), (80, 1, [])])
def test_a_table_of_small_groups_or_of_shares_or_with_repeats_is_refused(size, weight, unused):
    data = table(people(size, 0.25).drop(columns=unused))
    weighted, options = data.assign(n=data.n * weight), {"group": "g", "weights": "n"}
    with pytest.raises(gqr.DataError, match=r"data.loc\[data.index.repeat\(data.n\)\]"):
        gqr.md("y ~ 1 | d", weighted, **options)
    expanded = gqr.md("y ~ 1 | d", data.loc[data.index.repeat(data.n)], group="g", bias_correction=False)
    assert_allclose(gqr.md("y ~ 1 | d", weighted, bias_correction=False, **options).params, expanded.params, atol=1e-12)
    assert gqr.md("y ~ 1 | d", weighted, bias_correction=True, **options).n_groups == 60
    assert gqr.md("y ~ 1 | d", weighted, quantiles="mean", **options).n_groups == 60


@pytest.mark.parametrize("step", [1e-9, 0.1, 0.5])
@pytest.mark.parametrize(("micro", "most"), [("1", 3), ("female", 300), ("year", 300)])
def test_whole_survey_weights_are_corrected(micro, most, step):
    rows = people(20, step).assign(year=np.tile(np.arange(20), 60))  # No row of a panel repeats another.
    rows["w"] = np.random.default_rng(1).integers(1, most + 1, len(rows))
    formula, options = f"y ~ {micro} | d", {"group": "g", "weights": "w"}
    assert_same_fit(gqr.md(formula, rows, **options), gqr.md(formula, rows, bias_correction=True, **options))


def test_a_population_does_not_correct_a_table_as_if_it_were_small():
    counts = table(people(200, 0.2).drop(columns="female"))
    fits = [gqr.md("y ~ 1 | d", counts, group="g", weights="n", bias_correction=value) for value in ("auto", False)]
    default = gqr.population(fits[0], counts, before={"d": 0})
    with pytest.warns(gqr.InferenceWarning, match="few for its outer quantiles"):
        plain = gqr.population(fits[1], counts, before={"d": 0})
    assert_allclose(default.statistics.params, plain.statistics.params)
