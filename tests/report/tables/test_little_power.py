"""A table says so where a test rests on almost no degrees of freedom."""

import pytest

import gqr


def note_of(fit, **options):
    return " ".join(gqr.table(fit, **options).to_text().split())


def test_one_treated_state_is_noted_only_where_its_term_is_shown():
    study = gqr.simulate.roll_out(adopters=1)
    with pytest.warns(gqr.InferenceWarning, match="few clusters"):
        fit = gqr.md(study.formula, study.data, group=["state", "year"], quantiles=0.5)
    assert "With degrees of freedom as low as 1.0, tests have little power." in note_of(fit)
    assert "little power" not in note_of(fit, keep="age")
