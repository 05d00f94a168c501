"""A test of one arm trades its units with the controls alone. The data are simulated."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import textbook

import gqr

pytestmark = pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")


def trial(arms, periods=1):
    random = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(len(arms)), range(periods)], names=["g", "t"]).to_frame(index=False)
    cells["arm"] = np.array(arms)[cells.g]
    cells["post"] = 1 * (cells.t == periods - 1)
    cells["y"] = cells.post * cells.arm.map({"cash": 1.0, "food": 5.0}).fillna(0) + random.normal(0, 0.5, len(cells))
    rows = cells.loc[cells.index.repeat(21)].reset_index(drop=True)
    rows["x"], noise = random.normal(size=(2, len(rows)))
    cash, food = 1 * (rows.arm == "cash"), 1 * (rows.arm == "food")
    return rows.assign(
        y=rows.y + noise,
        cash=cash,
        food=food,
        aid=cash + food,
        said_food=np.where(food, "yes", "no"),
        rations=food * (1.0 + rows.g),
        other=rows.arm.replace("cash", "control"),
        cash_now=cash * rows.post,
        food_now=food * rows.post,
    )


def two_arm_p_value(outcomes, arms, arm="cash", control="control"):
    """Of the robust t, over every split of the two arms' units."""
    outcomes, is_on = outcomes[arms.isin([arm, control])].to_numpy(), (arms[arms.isin([arm, control])] == arm)

    def t(on):
        one, other = outcomes[on], outcomes[~on]
        return abs(one.mean() - other.mean()) / np.sqrt(one.var() / len(one) + other.var() / len(other))

    splits = combinations(range(len(outcomes)), is_on.sum())
    return np.mean([t(np.isin(range(len(outcomes)), split)) >= t(is_on.to_numpy()) - 1e-9 for split in splits])


@pytest.mark.parametrize(
    ("terms", "tested", "control"),
    [
        ("cash + food", "cash", "control"),
        ("cash + said_food", "cash", "control"),
        ("cash + rations + food", "cash", "control"),
        ("cash + aid", "cash", "food"),
        ("C(arm, ref='control')", None, "control"),
        ("I(1 * (arm == 'cash')) + I(1 * (arm == 'food'))", None, "control"),
    ],
)
def test_one_arm_trades_with_its_comparison_alone(terms, tested, control):
    rows = trial(["control", "cash", "food"] * 4)
    fit = textbook.md(f"y ~ 1 | {terms}", rows, group="g", quantiles=0.5)
    test = fit.permutation_test(tested or fit.params.index[1])
    groups = rows.groupby("g").agg({"y": "median", "arm": "first"})
    assert (test.attrs["exact"], test.attrs["assignments"]) == (True, 70)
    assert test.attrs["held_in_place"]
    assert test.p_value.item() == pytest.approx(two_arm_p_value(groups.y, groups.arm, control=control))


@pytest.mark.parametrize(
    ("terms", "tested"), [("cash_now + food_now", "cash_now"), ("cash:post + food:post", "cash:post")]
)
def test_in_a_panel_the_other_arm_keeps_its_paths(terms, tested):
    rows = trial(["control", "cash", "food"] * 4, periods=2)
    fit = textbook.md(f"y ~ 1 | {terms} + fe(g, t)", rows, group=["g", "t"], cluster="g", quantiles=0.5)
    changes = rows.groupby(["g", "t"]).y.median().unstack().diff(axis=1)[1]
    expected = two_arm_p_value(changes, rows.groupby("g").arm.first())
    assert fit.permutation_test(tested).p_value.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (textbook.md, "y ~ x | cash + C(other)", {"slopes": "common"}),
        (textbook.clp, "y ~ x | cash + C(other)", {}),
        (textbook.chen, "y ~ 1 | cash + C(other)", {"group_quantiles": 0.5}),
    ],
)
def test_the_other_arms_may_be_a_factor(method, formula, options):
    fit = method(formula, trial(["control", "cash", "food", "loan"] * 3), group="g", quantiles=0.5, **options)
    assert fit.permutation_test("cash").attrs["assignments"] == 20


def test_a_whole_factor_and_crossed_treatments_trade_freely():
    rows = trial(["control", "cash", "food"] * 2 + ["both"] * 2)
    rows["both"] = 1 * (rows.arm == "both")
    rows["cash"], rows["food"] = rows.cash + rows.both, rows.food + rows.both

    def count(terms, tested):
        fit = textbook.md(f"y ~ 1 | {terms}", rows, group="g", quantiles=0.5)
        return fit.permutation_test(tested).attrs["assignments"]

    assert count("C(arm)", "C(arm)") == 2520
    assert count("cash + food", "cash") == 70
    assert count("cash + food + both", "cash") == 6
    with pytest.raises(gqr.NotApplicableError, match="nothing to reassign"):
        count("cash + food + both", "both")


def test_a_control_that_is_absorbed_is_no_arm():
    fit = textbook.md("y ~ 1 | cash + fe(food)", trial(["control", "cash", "food"] * 3), group="g", quantiles=0.5)
    assert fit.permutation_test("cash").attrs["assignments"] == 84
