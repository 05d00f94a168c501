import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import textbook
from oracles import assert_same_fit

import gqr
from gqr.stage1.regressions import Regressions

FORMULA = "y ~ x + female | c | d ~ z + z2"


def test_its_columns_are_the_single_calls_on_the_common_sample(people):
    people.loc[people.g < 4, "female"] = 1
    at = {"female": 0}
    shared = {"group": "g", "cluster": "state", "weights": "w"}
    with pytest.warns(gqr.SampleWarning, match="4 whole groups.*too little variation in female"):
        fits = textbook.compare(FORMULA, people, at=at, model="within", gmm=True, kernel="epanechnikov", **shared)
    common = people[people.g >= 4]
    assert_same_fit(fits["clp"], textbook.clp(FORMULA, common, at=at, gmm=True, **shared))
    assert_same_fit(fits["md"], textbook.md(FORMULA, common, model="within", gmm=True, **shared))
    assert_same_fit(fits["chen"], textbook.chen(FORMULA, common, at=at, kernel="epanechnikov", **shared))
    assert fits.dropped.loc[("md", "another method cannot use the group")].tolist() == [(people.g < 4).sum(), 4]
    assert "Dropped (MD within)" in fits.summary()
    assert fits.tidy().groupby("method").size().to_dict() == {"clp": 15, "md": 25, "chen": 45}


def test_the_exact_first_stage_is_solved_once(people, monkeypatch):
    calls, exact = [], Regressions.exact
    monkeypatch.setattr(Regressions, "exact", lambda self: calls.append(len(self.groups)) or exact(self))
    textbook.compare(FORMULA, people, group="g")
    assert calls == [120]


def test_an_option_that_no_chosen_method_has_is_refused(people):
    with pytest.raises(gqr.OptionError, match="option of chen"):
        textbook.compare(FORMULA, people, group="g", methods=["clp", "md"], bandwidth=1.0)


def test_the_summary_opens_with_how_the_formula_was_read(people):
    head = " ".join(
        textbook.md("y ~ x + c + fe(region) | g | d ~ z", people, cluster="state").summary().split("==")[0].split()
    )
    assert "Groups g: 120 groups" in head
    assert "Micro terms x Group-level c Endogenous d, instrumented by z Absorbed region Clusters state (30)" in head


def test_results_are_immutable_picklable_and_hold_no_micro_rows():
    sizes = []
    for rows in (50, 500):
        simulated = gqr.simulate.clp_design(40, rows)
        with pytest.warns(gqr.InferenceWarning, match="instruments for x are weak"):
            fits = textbook.compare("y ~ f(z) | x ~ w", simulated.data, group="group", context={"f": lambda z: z - 1})
        sizes.append(len(pickle.dumps(fits)))
    assert sizes[1] < sizes[0] + 200
    fit = pickle.loads(pickle.dumps(fits))["md"]
    edited = fit.params
    edited.iloc[:, :] = 0.0
    pd.testing.assert_frame_equal(fit.tidy(), fits["md"].tidy())
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 0


def test_all_three_take_event_study_dummies():
    random = np.random.default_rng(0)
    data = pd.DataFrame([(unit, t) for unit in range(60) for t in range(6) for _ in range(30)], columns=["unit", "t"])
    data["rel"] = np.where(data.unit < 30, data.t - 3, -1)
    data["y"] = 2.0 * (data.rel >= 0) + 0.3 * data.t + data.unit / 20 + random.normal(size=len(data))
    formula = "y ~ 1 | i(rel, ref=-1) + fe(unit) + fe(t)"
    fits = textbook.compare(formula, data, group=["unit", "t"], cluster="unit", quantiles=0.5, group_quantiles=0.5)
    for fit in fits.values():
        assert fit.params.index.tolist() == ["rel::-3", "rel::-2", "rel::0", "rel::1", "rel::2"]
        assert (np.abs(fit.params.iloc[:, 0] - [0, 0, 2, 2, 2]) < 3.5 * fit.std_errors.iloc[:, 0]).all()
        assert len(fit.uniform_band("rel")) == 5
