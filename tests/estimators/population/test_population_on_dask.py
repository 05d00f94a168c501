"""On Dask, gqr.population gives what it gives in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gqr
from gqr.estimators.population import tally
from gqr.estimators.population.curves import route

pytestmark = pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
GROUPS = {"group": ["state", "year"], "cluster": "state"}
OFF = {"before": {"d": 0}}


@pytest.fixture(autouse=True)
def _synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def rows():
    """Shuffled, with missing values, a group that is too small, and a column that varies in one group alone."""
    random = np.random.default_rng(0)
    state, year = np.divmod(np.append(np.arange(72).repeat(40), 72), 3)
    rows = pd.DataFrame({"state": state, "year": year, "first": np.where(state % 3, state % 3, np.nan)})
    rows["x"], rows["w"] = random.normal(size=len(rows)), random.uniform(1, 3, len(rows))
    rows["d"], rows["dose"] = 1 * (rows.year >= rows["first"]), random.normal(size=73)[3 * state + year]
    rows["arm"] = np.where(rows.d, "new", "old")
    rows["rare"] = np.where(3 * state + year == 5, random.normal(size=len(rows)), rows.dose**2)
    rows["y"] = 10 + np.sin(state) + 0.3 * (rows.x + rows.d + rows.dose) + random.normal(size=len(rows))
    rows = rows.assign(
        rounded=np.round(2 * rows.y) / 2, zeros=(rows.y - 9.7).clip(0), points=rows.y.round().clip(8, 12)
    )
    return rows.assign(x=rows.x.mask(rows.index % 97 == 1)).sample(frac=1, random_state=0)


def assert_same(found, expected, tolerance=1e-8):
    assert found.route == expected.route
    assert_allclose(found.levels, expected.levels, atol=tolerance, rtol=0)
    for name in ("curve", "statistics"):
        own, other = (getattr(effects, name).tidy().select_dtypes("number") for effects in (found, expected))
        assert_allclose(own[["std_error", "conf_low"]], other[["std_error", "conf_low"]], atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("method", "formula", "options", "asked"),
    [
        (gqr.md, "y ~ x + rare + x:d | d + fe(year)", {"weights": "w"}, OFF | {"among": lambda p: p.w > 2}),
        (gqr.md, "y ~ x + rare | d", {"slopes": "common"}, OFF | {"among": "treated"}),
        (gqr.md, "y ~ x | mean(x)", {"model": "random_oi"}, {"after": {"x": lambda p: p.x.clip(lower=p.x.mean())}}),
        (gqr.clp, "rounded ~ x | arm + C(year)", {}, {"before": {"arm": "old"}}),
        (gqr.md, "zeros ~ x + rare | d + fe(state) + fe(year)", {"weights": "w"}, OFF | {"among": "treated"}),
        (gqr.md, "zeros ~ x + rare | dose", {"slopes": "common"}, {"after": {"dose": lambda p: p.dose + 0.1}}),
        (gqr.did, "points ~ 1", {}, {"after": {"first": lambda p: p["first"] + 1}}),
    ],
)
def test_it_equals_the_result_in_memory(rows, method, formula, options, asked):
    keys = {"unit": "state", "time": "year", "adopted": "first"} if method is gqr.did else GROUPS
    fit = method(formula, rows, quantiles=0.5, **keys, **options)
    asked = asked | {"below": 0.5 if "zeros" in formula else 10}
    found, expected = (gqr.population(fit, data, **asked) for data in (dd.from_pandas(rows, 4), rows))
    assert_same(found, expected)
    assert str(found) == str(expected)


@pytest.mark.parametrize("outcome", ["y", "zeros"])
def test_runs_of_values_leave_shares_and_the_mean_exact(rows, outcome, monkeypatch):
    for name, size in (("MOST_VALUES", 0), ("LEAST_OF_A_PART", 250), ("TAIL_VALUES", 5)):
        monkeypatch.setattr(tally, name, size)
    monkeypatch.setattr(route, "VALUES_FOR_GINI", 500)
    fit = gqr.md(f"{outcome} ~ 1 | d", rows, quantiles="mean", **GROUPS)
    asked = OFF | {"below": rows[outcome].quantile(0.63)}
    found, expected = (gqr.population(fit, data, **asked) for data in (dd.from_pandas(rows, 3), rows))
    exact = [0, 1, 2, 3, 4, 5, 8, 9, 10] if outcome == "y" else [5, 8, 9, 10]
    assert_allclose(found.levels.iloc[exact], expected.levels.iloc[exact], rtol=1e-9)
    assert_same(found, expected, tolerance=1 / 250)  # A run holds that share of a part.


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"before": {"arm": "Old"}}, "Did you mean 'old'"),
        ({"before": {"arm": ["old"]}}, "On Dask it takes one plain value, or a Dask Series"),
        ({"before": {"arm": "old"}, "among": lambda p: p.w}, "not values such as"),
    ],
)
def test_what_it_cannot_use_is_refused(rows, asked, message):
    with pytest.raises(gqr.OptionError, match=message):
        gqr.population(gqr.md("y ~ 1 | arm", rows, quantiles="mean", **GROUPS), dd.from_pandas(rows, 3), **asked)
