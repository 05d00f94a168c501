"""The steps under "Adding an estimator" in docs/architecture.md, followed for one that is not linear."""

import pickle
from dataclasses import dataclass
from typing import Annotated, TypedDict

import dask.dataframe as dd
import numpy as np
import oracles
import pytest
import textbook
from matplotlib import pyplot
from scipy import optimize

import gqr
from gqr import api
from gqr.fitting.estimator import GroupEffectEstimator
from gqr.fitting.keywords import Option
from gqr.formula.columns import Column
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences
from gqr.report.record import Fit
from gqr.stage2.cells import Cells
from gqr.stage2.linear.stacking import between_system
from gqr.stage2.solution import Solution

QUANTILES = [0.25, 0.5, 0.75]


# Step 1
class RobustKeywords(TypedDict, total=False):
    bandwidth_scale: Annotated[float, Option(2.0, "float", "Where a residual stops pulling harder.")]


@dataclass(frozen=True, kw_only=True)
class Robust(GroupEffectEstimator):
    """Solves Σ tanh((α̂ − x'b) / scale) x = 0 over groups, so that no outlying group can pull far."""

    scale: float

    keywords = (RobustKeywords,)

    @classmethod
    def read(cls, values, settings):
        return cls(scale=values["bandwidth_scale"])

    @property
    def name(self):
        return "Robust"

    # Step 2
    def fit(self, summaries, clusters):
        point = self.effect.point(summaries)
        alpha = summaries.effects(point.vector)
        system = between_system(summaries, alpha, np.ones(len(alpha)), fixed_effects=())
        x, to_terms = system.x.q, system.x.to_terms
        values, influences = [], []
        for outcome in system.y.T:
            b = x.T @ outcome
            for _ in range(30):
                scores = np.tanh((outcome - x @ b) / self.scale)
                inverse_jacobian = np.linalg.inv(x.T * (1 - scores**2) @ x / self.scale)
                b = b + inverse_jacobian @ x.T @ scores
            values.append(to_terms @ b)
            influences.append(scores[:, None] * x @ inverse_jacobian @ to_terms.T)
        return Solution(
            title="a robust regression across groups",
            terms=system.terms,
            cells=Cells.of(summaries.quantiles),
            values=np.stack(values, axis=-1),
            clusters=clusters,
            influences=clusters.sums(np.stack(influences, axis=-1)),
            observations=len(alpha),
            point=point.text,
        )

    # Step 3
    def check(self, spec, quantiles):
        if spec.endogenous:
            raise gqr.OptionError("The robust regression takes no instruments.")


# Step 4
def robust(formula, data, **options):
    return api._fit(
        Robust,
        formula,
        data,
        {"bias_correction": False, "group": "g", "cluster": "state", "quantiles": QUANTILES, **options},
    )


# Step 5
def test_it_equals_a_direct_calculation(people):
    groups = people.groupby("g").agg({"y": "median", "d": "first", "c": "first", "state": "first"})
    x = oracles.design(groups, ["d", "c"])
    b = optimize.root(lambda b: x.T @ np.tanh((groups.y - x @ b) / 2), [0, 1, 0], tol=1e-13).x
    scores = np.tanh((groups.y.to_numpy() - x @ b) / 2)
    influences = oracles.moments(scores, x, groups.state) @ np.linalg.inv(x.T * (1 - scores**2) @ x / 2)
    fit = robust("y ~ 1 | d + c", people)
    np.testing.assert_allclose(fit.params[0.5], b, rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors[0.5], oracles.errors(influences) * np.sqrt(30 / 29 * 119 / 117))


def test_it_refuses_common_slopes_since_it_does_not_carry_their_error(people):
    with pytest.raises(gqr.OptionError, match="does not allow for the error"):
        robust("y ~ x | d + c", people, slopes="common")


def test_it_gets_tables_bands_tests_and_figures(people):
    fit = pickle.loads(pickle.dumps(robust("y ~ x | d + c", people)))
    clp = gqr.clp("y ~ x | d + c", people, group="g", cluster="state", quantiles=QUANTILES, bias_correction=False)
    assert f"{fit.params.loc['d', 0.5]:.3f}" in gqr.table([fit, clp]).to_latex()
    assert "Robust" in gqr.table([fit, clp]).to_text()
    assert (fit.uniform_band("d").conf_low.to_numpy() < fit.conf_int()["conf_low"].loc["d"].to_numpy()).all()
    assert fit.test("d").p_value < 0.001
    assert (gqr.difference(fit, clp).std_errors < clp.std_errors).all(axis=None)
    assert any(np.array_equal(line.get_ydata(), fit.params.loc["d"]) for line in fit.plot("d").lines)
    pyplot.close("all")


def test_it_joins_compare(people, monkeypatch):
    monkeypatch.setitem(api.METHODS, "robust", Robust)
    options = {"group": "g", "cluster": "state", "quantiles": QUANTILES}
    fits = textbook.compare("y ~ x | d", people, methods=["clp", "robust"], bandwidth_scale=2.0, **options)
    oracles.assert_same_fit(fits["robust"], robust("y ~ x | d", people))


def test_it_runs_on_dask(people):
    oracles.assert_same_fit(robust("y ~ x | d", dd.from_pandas(people, 3)), robust("y ~ x | d", people))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.wild_bootstrap("d"),
        lambda fit: fit.anderson_rubin("d"),
        lambda fit: fit.j_test(),
        lambda fit: fit.to_linearmodels(0.5),
    ],
)
def test_what_needs_linearity_refuses_it(people, call):
    with pytest.raises(gqr.NotApplicableError, match="needs a linear second stage"):
        call(robust("y ~ x | d", people))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | d", {"small_sample": "jackknife"}, "cannot be refitted"),
        ("y ~ x | d + fe(year)", {}, "does not take fe"),
        ("y ~ x | d", {"group_weights": "gw"}, "does not take group_weights"),
        ("y ~ x | d ~ z", {}, "no instruments"),
    ],
)
def test_what_it_did_not_provide_for_is_refused_and_not_ignored(people, formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        robust(formula, people, **options)


def test_estimates_alone_make_results():
    influences = np.random.default_rng(0).normal(size=(40, 1, 3)) / 40
    terms = (Column.plain("effect", "derived"),)
    fit = gqr.Results(Fit(Estimates(terms, Cells.of(QUANTILES), np.ones((1, 3)), (Influences({}, influences),))))
    np.testing.assert_allclose(fit.std_errors, oracles.errors(influences))
    assert "1.000***" in fit.summary()
    assert fit.test("effect").p_value < 0.001
