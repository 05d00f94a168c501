"""Experiments on few treated clusters and on trials, which benchmarks/inference.py runs. All data are simulated."""

import numpy as np
import pandas as pd

import gqr

STATES, YEARS, STATE_SIZE = 50, 10, 30
BLOCKS, SCHOOLS_PER_BLOCK, TREATED_PER_BLOCK = 10, 4, 1
# Effects for the rows on power, in standard deviations of a state's yearly shock and of a school's effect.
POLICY_EFFECT, TRIAL_EFFECT = 2.0, 1.2


def state_panel(random: np.random.Generator, treated: int) -> pd.DataFrame:
    """Serially correlated shocks, and a policy that starts halfway in some states and has no effect."""
    shocks = random.normal(size=(STATES, YEARS))
    for year in range(1, YEARS):
        shocks[:, year] = 0.6 * shocks[:, year - 1] + 0.8 * shocks[:, year]
    state, year = np.divmod(np.repeat(np.arange(STATES * YEARS), STATE_SIZE), YEARS)
    policy = 1.0 * ((state < treated) & (year >= YEARS // 2))
    y = shocks[state, year] + random.normal(size=len(state))
    return pd.DataFrame({"state": state, "year": year, "policy": policy, "y": y})


def few_treated(seed: int, *_: int) -> dict[str, object]:
    found: dict[str, object] = {}
    for treated in (1, 2, 6):
        data = state_panel(np.random.default_rng([9, treated, seed]), treated)
        case = f"{treated} of 50 states treated"
        for kind, effect in (("Size", 0.0), ("Power", POLICY_EFFECT)):
            fit = gqr.md(
                "y ~ 1 | policy + fe(state) + fe(year)",
                data.assign(y=data.y + effect * data.policy),
                group=["state", "year"],
                cluster="state",
                quantiles=[0.25, 0.5, 0.75],
                small_sample=True,
                bias_correction=False,
                threads=1,
            )
            test = fit.permutation_test("policy", draws=199, seed=seed, threads=1)
            found[f"{kind}: Permutation test, {case}"] = test.p_value <= 0.05
            found[f"{kind}: Permutation test over all quantiles, {case}"] = test.p_value_uniform[0] <= 0.05
            if kind == "Size":
                found[f"Size: Usual t-test, {case}"] = fit.pvalues.loc["policy"] <= 0.05
                found[f"Warns: of effective clusters, {case}"] = "Few effective clusters" in fit.summary()
    return found


def trial(seed: int, *_: int) -> dict[str, object]:
    """Schools of uneven size, randomised within blocks that differ in level and in spread."""
    random = np.random.default_rng([10, seed])
    block = np.repeat(np.arange(BLOCKS), SCHOOLS_PER_BLOCK)
    is_treated = random.random((BLOCKS, SCHOOLS_PER_BLOCK)).argsort(axis=1).ravel() < TREATED_PER_BLOCK
    effects = 2 * random.normal(size=BLOCKS)[block] + np.linspace(0.5, 1.5, BLOCKS)[block] * random.normal(
        size=len(block)
    )
    school = np.repeat(np.arange(len(block)), random.integers(30, 120, len(block)))
    data = pd.DataFrame({"school": school, "block": block[school], "treat": 1.0 * is_treated[school]})
    data["x"] = random.normal(size=len(school))
    untreated = effects[school] + data.x + random.normal(size=len(school))
    found: dict[str, object] = {}
    for kind, effect in (("Size", 0.0), ("Power", TRIAL_EFFECT)):
        rows = data.assign(y=untreated + effect * data.treat)
        fit = gqr.md(
            "y ~ x | treat + fe(block)", rows, group="school", small_sample=True, bias_correction=False, threads=1
        )
        test = fit.permutation_test("treat", strata="block", draws=199, seed=seed, threads=1)
        found[f"{kind}: Permutation test, stratified trial"] = test.p_value <= 0.05
        found[f"{kind}: Permutation test over all quantiles, stratified trial"] = test.p_value_uniform[0] <= 0.05
    return found
