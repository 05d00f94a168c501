from itertools import product

import numpy as np
import oracles
import pytest
import textbook
from expected import warnings_matching
from linearmodels import IV2SLS
from oracles import design
from scipy import stats

import gqr


@pytest.fixture
def groups(people):
    return people.groupby("g").first().assign(**{"q0.5": people.groupby("g").y.median()})


def wald(y, groups, controls, instruments):
    z = design(groups, [*controls, *instruments])
    estimates, influences = oracles.gmm(np.asarray(y), z, z, groups.state)
    own = slice(-len(instruments), None)
    return estimates[own] @ np.linalg.solve((influences.T @ influences)[own, own], estimates[own])


def test_strength_is_that_of_the_row_level_regression(people):
    fit = textbook.md("y ~ x | c | d + d2 ~ z + z2 + z3", people, group="g", cluster="state", small_sample=False)
    frame, instruments = people.assign(one=1.0), ["z", "z2", "z3"]
    expected = (
        IV2SLS(frame.y, frame[["one", "x", "c"]], frame[["d", "d2"]], frame[instruments])
        .fit(cov_type="clustered", clusters=frame.state)
        .first_stage.diagnostics
    )
    found = fit.instrument_strength()
    np.testing.assert_allclose(
        found.f_statistic, [wald(people[name], people, "xc", instruments) / 3 for name in ("d", "d2")]
    )
    np.testing.assert_allclose(found.partial_r_squared, expected["partial.rsquared"].astype(float))
    left = IV2SLS(frame.d, frame[["one", "x", "c"]], frame.d2, frame[instruments]).fit().resids
    assert found.conditional_f[0] == pytest.approx(wald(left, people, "xc", instruments) / 2)


def test_a_weak_instrument_warns(groups):
    with pytest.warns(gqr.InferenceWarning, match="weak"):
        fit = textbook.second_stage("~ 1 | d ~ z3", groups)
    assert "weak" in fit.summary()


@pytest.mark.parametrize(
    ("instruments", "spoil", "shapes"),
    [
        (["z"], 0, {"bounded"}),
        (["z", "z2"], 0, {"bounded"}),
        (["z3"], 0, {"whole line", "unbounded"}),
        (["z3"], 3, {"unbounded"}),
        (["z", "z2"], 9, {"empty"}),
    ],
)
def test_anderson_rubin_sets_hold_the_values_that_the_test_keeps(groups, instruments, spoil, shapes):
    groups["q0.5"] += spoil * groups[instruments[-1]]
    with warnings_matching("instruments for d are weak" if instruments == ["z3"] else None):
        fit = textbook.second_stage(f"~ c | d ~ {' + '.join(instruments)}", groups, cluster="state", small_sample=False)
    found = fit.anderson_rubin("d", value=0.5)
    limit = stats.chi2.ppf(0.95, len(instruments))

    def statistic(value):
        return wald(groups["q0.5"] - value * groups.d, groups, "c", instruments)

    assert set(found["shape"]) <= shapes
    assert found.p_value[0] == pytest.approx(stats.chi2.sf(statistic(0.5), len(instruments)))
    for value in np.sinh(np.linspace(-7, 7, 81)):
        assert ((found.conf_low <= value) & (value <= found.conf_high)).any() == (statistic(value) <= limit)
    for end in found[["conf_low", "conf_high"]].to_numpy().ravel():
        assert not np.isfinite(end) or statistic(end) == pytest.approx(limit)


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize("effect", [None, "region", "state"])
def test_the_wild_bootstrap_equals_refitting_every_draw(people, instrumented, effect):
    people["state"] %= 7
    dummies = np.eye(7)[people[effect]][:, 1 : people[effect].max() + 1] if effect else np.zeros((len(people), 0))
    controls, d = np.hstack([design(people, "xc"), dummies]), people.d.to_numpy()
    z = np.column_stack([controls, people[["z", "z2"]]])
    y = oracles.fitted_values(people, "x", 0.4).to_numpy() - 0.9 * d

    def t_value(y, d):
        x = np.column_stack([controls, d])
        estimates, influences = oracles.gmm(y, x, z if instrumented else x, people.state)
        return abs(estimates[-1] / oracles.errors(influences)[-1])

    errors = oracles.residualise(y, controls)
    noise = (d - z @ np.linalg.lstsq(np.column_stack([z, errors]), d)[0][:-1]) * instrumented
    signs = np.array(list(product([1, -1], repeat=7)))[:, people.state]
    expected = np.mean(
        [t_value(y + (sign - 1) * errors, d + (sign - 1) * noise) >= t_value(y, d) - 1e-9 for sign in signs]
    )
    formula = f"y ~ x | c{f' + fe({effect})' if effect else ''} {'| d ~ z + z2' if instrumented else '+ d'}"
    with pytest.warns(gqr.InferenceWarning, match="only 7 clusters"):
        fit = textbook.md(formula, people, group="g", cluster="state", quantiles=0.4)
    assert fit.wild_bootstrap("d", value=0.9, distribution="rademacher").p_value[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"method": "chen"}, "wild_bootstrap", "not to Chen"),
        ({"method": "chen"}, "anderson_rubin", "not to Chen"),
        ({"gmm": True}, "wild_bootstrap", "gmm=False"),
        ({"cluster": ["state", "year"]}, "wild_bootstrap", "one-way"),
    ],
)
def test_they_say_where_they_do_not_apply(groups, options, call, message):
    two_way = ["only 4 clusters", "not positive semi-definite"] if "cluster" in options else []
    with warnings_matching(*two_way):
        fit = textbook.second_stage("~ c | d ~ z + z2", groups, **options)
    with pytest.raises(gqr.NotApplicableError, match=message):
        getattr(fit, call)("d")
