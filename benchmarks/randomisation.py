"""Experiments on few treated clusters and on trials, which benchmarks/inference.py runs. All data are simulated.

python -m benchmarks.randomisation [draws] [permutation] [sensitivity] gives the coverage and power of those intervals.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from tabulate import tabulate

import gqr

STATES, YEARS, STATE_SIZE = 50, 10, 30
BLOCKS, SCHOOLS_PER_BLOCK, TREATED_PER_BLOCK = 10, 4, 1
# Effects for the rows on power, in standard deviations of a state's yearly shock and of a school's effect.
POLICY_EFFECT, TRIAL_EFFECT = 2.0, 1.2
INTERVAL_STATES, ADOPTION = 40, YEARS // 2
SENSITIVITY_EFFECT, TREND_STEP = 2.0, 4.0
PANELS_AT_ONCE = 50
PANEL = {"quantiles": (np.arange(PANELS_AT_ONCE) + 0.5) / PANELS_AT_ONCE, "bias_correction": False, "threads": 1}
ROLLOUT = {"unit": "state", "time": "year", "adopted": "adopted", **PANEL}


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


def rollouts(seed: int, treated: int) -> pd.DataFrame:
    """Many independent panels in one. A group's rows lie far apart, so each is a quantile with shocks of its own."""
    random = np.random.default_rng([11, treated, seed])
    shocks = random.normal(size=(INTERVAL_STATES, YEARS, PANELS_AT_ONCE))
    for year in range(1, YEARS):
        shocks[:, year] = 0.6 * shocks[:, year - 1] + 0.8 * shocks[:, year]
    state, year, panel = np.indices(shocks.shape).reshape(3, -1)
    adopted = np.where(state < treated, ADOPTION, np.nan)
    data = pd.DataFrame({"state": state, "year": year, "adopted": adopted, "y": 100 * panel + shocks.ravel()})
    return data.assign(policy=1.0 * (year >= adopted))


def judged(case: str, rows: pd.DataFrame, effect: float) -> pd.DataFrame:
    low, high = rows.conf_low, rows.conf_high
    covers = (low <= effect) & (effect <= high)
    return pd.DataFrame({"": case, "Covers": covers, "Power": low > 0, "Median width": high - low})


def permutation(seed: int) -> Iterator[pd.DataFrame]:
    for treated in (1, 5):
        data = rollouts(seed, treated)
        data["y"] += POLICY_EFFECT * data.policy
        formula = "y ~ 1 | policy + fe(state) + fe(year)"
        fits = {
            "md": gqr.md(formula, data, group=["state", "year"], **PANEL),
            "imputation": gqr.did("y ~ 1", data, **ROLLOUT),
            "never": gqr.did("y ~ 1", data, method="never", **ROLLOUT),
        }
        for name, fit in fits.items():
            test = fit.permutation_test("policy" if name == "md" else "ATT", draws=199, seed=seed, threads=1)
            yield judged(f"Permutation, {name}, {treated} of {INTERVAL_STATES}", test, POLICY_EFFECT)


def sensitivity(seed: int) -> Iterator[pd.DataFrame]:
    """A hard case for a bound of 1: one earlier step stands out, and the step at adoption is as large."""
    for treated in (1, 2, 5, 20):
        data = rollouts(seed, treated)
        gap = TREND_STEP * (data.state < treated) * (1.0 * (data.year >= 2) + (data.year >= ADOPTION))
        data["y"] += SENSITIVITY_EFFECT * data.policy + gap
        rows = gqr.did("y ~ 1", data, method="never", by="event", **ROLLOUT).sensitivity("event::0", 1)
        yield judged(f"Sensitivity, {treated} of {INTERVAL_STATES}", rows, SENSITIVITY_EFFECT)


def main(draws: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", gqr.GqrWarning)  # Most of these designs have few effective clusters.
    for experiment in (permutation, sensitivity):
        if not names or experiment.__name__ in names:
            rows = pd.concat(frame for seed in range(draws // PANELS_AT_ONCE) for frame in experiment(seed))
            rates = rows.groupby("", sort=False).agg({"Covers": "mean", "Power": "mean", "Median width": "median"})
            print(tabulate(rates, "keys", "github", floatfmt=("", ".1%", ".1%", ".2f")), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, sys.argv[2:])
