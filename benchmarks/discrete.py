"""Placebo tests on simulated outcomes with mass points, and the time that thresholds take.

python benchmarks/discrete.py placebos [draws]
python benchmarks/discrete.py rare [draws]
python benchmarks/discrete.py time
"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

import gqr
from gqr.arrays import Floats

GROUPS, SIZE = 60, 30
# Each outcome, from a standard normal and a shock to the group; and the thresholds at which to fit it.
OUTCOMES = {
    "five-point scale": (lambda y, shock: np.clip(np.round(3 + y), 1, 5), [2, 3, 4, 5]),
    "40% zeros": (lambda y, shock: np.maximum(y + 0.253, 0), [0.01, 0.5, 1, 1.5]),
    "top code": (lambda y, shock: np.minimum(y, 0.6), [-1, -0.5, 0, 0.6]),
    "each group's own top code": (lambda y, shock: np.minimum(y, 0.6 + 0.1 * shock), None),
}


def placebo(random: np.random.Generator, outcome: Callable[..., Floats], treated: int) -> pd.DataFrame:
    group = np.repeat(np.arange(GROUPS), SIZE)
    x, noise = random.normal(size=(2, len(group)))
    level, shock = random.normal(size=(2, GROUPS))[:, group]
    return pd.DataFrame(
        {"g": group, "x": x, "d": group < treated, "y": outcome(0.3 * (level + x) + 0.9 * noise, shock)}
    )


def placebos(draws: int | str = 1_000) -> None:
    print(f"Percent of {int(draws):,} placebos that reject at 5%, and that get no error")
    warnings.simplefilter("ignore", gqr.InferenceWarning)
    for treated in (10, 30):
        for name, (outcome, thresholds) in OUTCOMES.items():
            for below in [None, thresholds] if thresholds else [None]:
                random = np.random.default_rng(0)
                data = (placebo(random, outcome, treated) for _ in range(int(draws)))
                p_values = np.array(
                    [gqr.md("y ~ x | d", rows, group="g", below=below).pvalues.loc["d"] for rows in data]
                )
                rates = [(100 * found.mean(axis=0)).round(1) for found in (p_values < 0.05, np.isnan(p_values))]
                print(f"{treated} treated, {name}, {'shares' if below else 'quantiles'}:", *rates, flush=True)


def rare(draws: int | str = 250) -> None:
    shares = [0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.99]
    print(f"Percent of {int(draws):,} placebos that reject at 5%, under thresholds with about the shares {shares}")
    warnings.simplefilter("ignore", gqr.InferenceWarning)
    for treated in (3, 6, 12):
        random = np.random.default_rng(0)
        data = (placebo(random, lambda y, shock: y, treated) for _ in range(int(draws)))
        p_values = np.array(
            [gqr.md("y ~ x | d", rows, group="g", below=ndtri(shares)).pvalues.loc["d"] for rows in data]
        )
        print(f"{treated} treated:", (100 * (p_values < 0.05).mean(axis=0)).round(1), flush=True)


def timing() -> None:
    """At the size of the food-stamp study's sample of black mothers."""
    random = np.random.default_rng(0)
    sizes = random.lognormal(0, 1, 19_482)
    group = np.repeat(np.arange(len(sizes)), 25 + (sizes / sizes.sum() * 2_345_000).astype(int))
    age, male, married = random.normal(25, 5, len(group)), *random.integers(2, size=(2, len(group)))
    weight = np.round(3_000 + 5 * age + 100 * male + 550 * random.normal(size=len(group)))
    rows = pd.DataFrame({"y": weight, "age": age, "male": male, "married": married, "g": group, "d": group % 2})
    calls = {
        "20 thresholds": {"below": np.linspace(1_500, 4_350, 20)},
        "19 uncorrected quantiles": {"quantiles": np.arange(1, 20) / 20, "bias_correction": False},
    }
    for name, options in calls.items():
        for data in (rows[rows.g < 50], rows):  # The first compiles.
            start = time.process_time()
            gqr.md("y ~ age + I(age^2) + male + married | d", data, group="g", threads=1, **options)
        print(f"{name}, {len(rows):,} rows: {time.process_time() - start:.2f} CPU seconds")


if __name__ == "__main__":
    {"placebos": placebos, "rare": rare, "time": timing}[sys.argv[1]](*sys.argv[2:])
