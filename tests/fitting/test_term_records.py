"""What a term is comes from its record, whatever its name looks like."""

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import leveraged
from matplotlib import pyplot

import gqr

OPTIONS = {"group": "g", "quantiles": [0.25, 0.75]}


@pytest.mark.parametrize("name", ["mean(x)", "within(x)"])
@pytest.mark.parametrize("model", ["within", "between", "random", "mean_group"])
def test_a_column_may_be_named_like_an_internal_instrument(people, name, model):
    named = textbook.md(f"y ~ x | `{name}` + d", people.rename(columns={"c": name}), model=model, **OPTIONS)
    oracles.assert_same_fit(named, textbook.md("y ~ x | c + d", people, model=model, **OPTIONS))
    np.testing.assert_allclose(named.to_linearmodels(0.25).params[name], named.params.loc[name, 0.25])


@leveraged
def test_a_variable_stands_for_its_own_dummies_only(people):
    fit = textbook.md("y ~ x | c + i(year, ref=2001) + i(year, ref=2001):c", people, **OPTIONS)
    own = ["year::2000", "year::2002", "year::2003"]
    assert fit.uniform_band("year").term.unique().tolist() == own
    assert fit.test("year") == fit.test(own)
    assert gqr.table(fit, keep="year", statistics=[]).to_frame().index.unique("term").tolist() == own
    assert len(fit.plot("year").get_xticks()) == 4
    pyplot.close("all")
    assert fit.test("year::*:c") == fit.test("i(year, ref=2001):c") == fit.test([f"{term}:c" for term in own])


def test_a_column_named_like_a_dummy_is_none(people):
    fit = textbook.md("y ~ x | i(year, ref=2001) + `year::9`", people.rename(columns={"c": "year::9"}), **OPTIONS)
    assert "year::9" not in fit.uniform_band("year").term.tolist()


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@leveraged
def test_each_states_quadratic_trend_in_calendar_years_is_kept(unit):
    random = np.random.default_rng(0)
    cells = pd.DataFrame({"state": np.arange(144) // 6, "year": 2000 + np.arange(144) % 6})
    cells = cells.assign(d=random.normal(size=144), y=random.normal(size=144), t=unit * cells.year)
    formula = "~ d + C(state):t + C(state):I(t^2) + fe(state) + fe(year)"
    fit = textbook.second_stage(formula, cells, outcomes={"mean": "y"})
    assert len(fit.params) == 1 + 2 * 23  # The year effects span the first state's two.
    states, years = pd.get_dummies(cells.state).to_numpy(float), cells.year.to_numpy()[:, None] - 2002
    dummies = np.hstack([states, states * years, states * years**2, pd.get_dummies(cells.year)])
    d, y = oracles.residualise(cells[["d", "y"]].to_numpy(), dummies).T
    assert fit.params.loc["d", "mean"] == pytest.approx(d @ y / (d @ d), rel=1e-6)


def test_an_unused_option_at_its_default_may_have_any_type(people):
    options = {"methods": "md", "group_quantiles": np.array([0.25, 0.5, 0.75]), "bandwidth_scale": 1}
    assert list(textbook.compare("y ~ x | d", people, **options, **OPTIONS)) == ["md"]


def test_only_an_event_time_is_said_to_lose_never_treated_units(people):
    people["c"] = people.c.where(people.state > 0)
    people["rel"] = (people.year - 2002).where(people.state > 0)
    with pytest.warns(gqr.SampleWarning, match=r"state = 0 \(missing c\). To keep them"):
        textbook.md("y ~ x | c", people, cluster="state", **OPTIONS)
    with pytest.raises(gqr.DataError, match="never treated, make the event time"):
        textbook.md("y ~ x | i(rel, ref=-1)", people, cluster="state", **OPTIONS)
