"""The route by shares where groups start apart and drift alike, and where an outcome has many values and mild heaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import gqr

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
MARKS = np.sinh(np.linspace(-2, 2, 38)) + 0.03 * np.sin(2.0 * np.arange(38))
RECORDS = {
    "zeros": lambda y: np.maximum(y, 0),
    "top code": lambda y: 10 + np.minimum(y, 1),
    "marks": lambda y: 10 + MARKS[np.searchsorted((MARKS[1:] + MARKS[:-1]) / 2, y)],
}
FITS = {
    "md": lambda rows, **more: gqr.md("y ~ 1 | d + fe(unit) + fe(year)", rows, group=["unit", "year"], **more),
    "clp": lambda rows, **more: gqr.clp("y ~ 1 | d + adopts + C(year)", rows, group=["unit", "year"], **more),
    "did": lambda rows, **more: gqr.did("y ~ 1", rows, unit="unit", time="year", adopted="adopted", **more),
}


def placebo(record, units=40, size=200, shocks=0.0):
    """Adopters start 0.8 lower, all rise by 0.3 a year, and the policy does nothing. Only `shocks` are random."""
    rows = pd.MultiIndex.from_product([range(units), range(3), range(size)], names=["unit", "year", "person"])
    rows = rows.to_frame(index=False).assign(adopts=lambda p: p.unit % 2, d=lambda p: p.adopts * (p.year == 2))
    level = 0.5 * ndtri((rows.unit // 2 + 0.5) / (units // 2)) - 0.8 * rows.adopts + 0.3 * rows.year
    level += shocks * np.random.default_rng(0).normal(size=3 * units).repeat(size)
    y = record(level + ndtri((rows.person + 0.5) / size))
    return rows.assign(y=y, adopted=np.where(rows.adopts, 2, np.nan))


def treated(method, rows, options, **asked):
    scenario = {} if method == "did" else {"before": {"d": 0}}
    return gqr.population(FITS[method](rows, **options), rows, among="treated", **scenario, **asked)


@pytest.mark.parametrize(("name", "method"), [*(("zeros", m) for m in FITS), ("top code", "md"), ("marks", "md")])
def test_a_common_drift_is_no_effect_on_those_who_start_lower(name, method):
    rows = placebo(RECORDS[name])
    below = rows.y.quantile(0.7)
    found = treated(method, rows, {"quantiles": "mean"}, below=below)
    linear = treated(method, rows, {"below": below}, below=below)  # That is the user's own model of shares.
    assert found.route == "shares"
    assert "probit scale" in " ".join(str(found).split())
    assert np.abs(linear.curve.params).max(axis=None) > 0.1
    assert np.abs(found.curve.params).max(axis=None) < 0.025
    variances, others = found.levels.loc[["within", "between"]], found.levels.iloc[[5, 6, 7, 10]]
    assert_allclose(others.before, others.after, rtol=0.02)
    assert_allclose(variances.before, variances.after, atol=0.02 * variances.after.sum())


def test_the_drift_does_not_depend_on_how_the_treatment_is_coded():
    rows = placebo(lambda y: y).eval("c = (unit // 2 - 9.5) / 10").eval("law = 1 - d")
    untreated = rows.y.clip(0)
    rows["y"] = (rows.y + rows.d * (0.6 + 0.3 * rows.c)).clip(0)
    rows["arm"] = np.where(rows.d, "aid", "none")

    def effects(terms, **scenarios):
        fit = gqr.md(f"y ~ 1 | {terms} + fe(unit) + fe(year)", rows, group=["unit", "year"], quantiles="mean")
        return gqr.population(fit, rows, among=rows.d == 1, **scenarios).statistics.tidy().set_index("term")

    columns = ["estimate", "std_error"]
    plain, interacted = effects("d", before={"d": 0}), effects("d + d:c", before={"d": 0})
    for found, expected in [
        (effects("law", before={"law": 1}), plain),
        (effects("arm", before={"arm": "none"}), plain),
        (effects("d + d:I(5 - c)", before={"d": 0}), interacted),
    ]:
        assert_allclose(found[columns], expected[columns], rtol=1e-6)
    assert_allclose(effects("law", after={"law": 1}).estimate, -plain.estimate, rtol=1e-6)
    before, after = (y[rows.d == 1].groupby(rows.unit).mean().var(ddof=0) for y in (untreated, rows.y))
    assert_allclose(interacted.estimate["between"], after - before, rtol=0.1)


def test_a_drift_is_no_effect_on_the_variances_of_a_five_point_scale():
    rows = placebo(lambda y: np.round(3 + y).clip(1, 5))
    levels = treated("md", rows, {"quantiles": "mean"}).levels.loc[["within", "between"]]
    assert_allclose(levels.before, levels.after, rtol=0.05)


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
def test_the_errors_allow_for_the_estimated_drift():
    """They hold the cuts fixed, and so are nearly the derivatives in each cluster's weight."""
    rows = placebo(lambda y: RECORDS["marks"](y.clip(0)) + (y > 0) * np.floor(y * 9) / 99, 24, 40, shocks=0.2)
    options = {"quantiles": "mean", "weights": "w", "cluster": "area", "small_sample": False}

    def mean(area, step):
        changed = rows.assign(area=rows.unit % 7, w=lambda p: 1 + step * (p.area == area))
        return treated("md", changed, options, statistics="mean").statistics

    derivatives = np.array([mean(area, 1e-4).params - mean(area, 0).params for area in range(7)]) / 1e-4
    assert_allclose(mean(0, 0).std_errors, np.linalg.norm(derivatives), rtol=0.03)


def test_mild_heaps_give_mid_quantiles_with_errors_like_those_of_the_exact_scores():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(100).repeat(60)}).assign(arm=lambda p: p.g % 2)
    rows["exact"] = 0.3 * rows.arm + 0.4 * random.normal(size=100)[rows.g] + random.normal(size=len(rows))
    rows["y"] = RECORDS["marks"](rows.exact)
    found, exact = (
        gqr.population(
            gqr.md(f"{y} ~ 1 | arm", rows, group="g", quantiles="mean"), rows, before={"arm": 0}, after={"arm": 1}
        )
        for y in ("y", "exact")
    )
    for scenario, (_, arm) in zip(("before", "after"), rows.groupby("arm"), strict=True):
        shares = arm.y.value_counts(normalize=True).sort_index()
        windows = np.add.outer(QUANTILES, np.linspace(-0.05, 0.05, 2001))
        expected = np.interp(windows, shares.cumsum() - shares / 2, shares.index).mean(axis=1)
        assert_allclose(found.levels[scenario][:5], expected, atol=5e-4)  # gqr takes 21 points of a window.
    assert_allclose(found.curve.std_errors, exact.curve.std_errors, rtol=0.35)
