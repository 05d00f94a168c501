"""gqr demo"""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import gqr

GROUPS = 2000
SIZE = 100
FORMULA = "wage ~ age | urban | policy ~ lottery"


def true_effect(quantile: Any) -> Any:
    return 1.5 - quantile


def simulate() -> pd.DataFrame:
    """A policy that helps the bottom most, and that better-off counties adopt more."""
    random = np.random.default_rng(0)
    county = np.repeat(np.arange(GROUPS), SIZE)
    lottery = random.uniform(0, 2, GROUPS)
    prosperity = random.uniform(-1, 1, GROUPS)
    policy = (1 + lottery + 0.8 * prosperity)[county]
    urban = random.integers(0, 2, GROUPS)[county]
    age = random.integers(20, 61, len(county))
    rank = random.random(len(county))
    wage: Any = 10 + 0.05 * age + urban + prosperity[county] + 6 * rank + true_effect(rank) * policy
    return pd.DataFrame(
        {"county": county, "wage": wage, "age": age, "urban": urban, "policy": policy, "lottery": lottery[county]}
    )


def run(_: Namespace) -> None:
    print(
        f"Simulated data: {GROUPS * SIZE:,} workers in {GROUPS:,} counties. A policy raises low wages most.\n"
        "Prosperous counties adopt more of it, so it is endogenous, and a lottery is its instrument.\n\n"
        f'    fits = gqr.compare("{FORMULA}", data, group="county")\n'
    )
    data = simulate()
    fits = gqr.compare(FORMULA, data, group="county")
    naive = gqr.md("wage ~ age | urban + policy", data, group="county")
    rows = []
    for quantile in naive.params:
        sources = [(fits["clp"], quantile), (fits["md"], quantile), (fits["chen"], (quantile, 0.5)), (naive, quantile)]
        estimates = [
            f"{fit.params.loc['policy', cell]:.3f} ({fit.std_errors.loc['policy', cell]:.3f})" for fit, cell in sources
        ]
        rows.append([f"{quantile:.2f}", f"{true_effect(quantile):.3f}", *estimates])
    print("The effect of the policy on each quantile of wages (standard errors):\n")
    print(
        tabulate(
            rows,
            ["Quantile", "True effect", "CLP", "MD", "Chen, median county", "MD, no instrument"],
            disable_numparse=True,
            stralign="right",
        )
    )
    print(
        f'\nIs it the same at every quantile?\n\n    fits["md"].test("policy", "constant")\n'
        f"    {fits['md'].test('policy', 'constant')}"
    )
