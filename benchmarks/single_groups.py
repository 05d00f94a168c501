"""What holds for one simulated group's quantile: python -m benchmarks.single_groups

The coverage of `FirstStage.conf_int`, and the bias that is left where weights move with the outcome.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import gqr
from benchmarks.small_group_designs import QUANTILES, SCORES

GROUPS = 4_000


def intervals(random: np.random.Generator) -> None:
    print(f"| Errors | Rows | small_sample | Percent of {GROUPS:,} intervals that cover, at {QUANTILES} |")
    for errors in (stats.norm, stats.expon):
        for size in (10, 25, 100, 400):
            rows = pd.DataFrame({"g": np.arange(GROUPS).repeat(size), "x": random.normal(size=GROUPS * size)})
            rows["y"] = rows.x + errors.rvs(size=len(rows), random_state=random)
            stage = gqr.first_stage("y ~ x", rows, group="g", threads=1)
            for small_sample in (True, False):
                found = stage.conf_int(at="zero", small_sample=small_sample).reset_index()
                truth = errors.ppf(found["quantile"])
                covers = ((found.conf_low <= truth) & (truth <= found.conf_high)).groupby(found["quantile"]).mean()
                print(f"| {errors.name} | {size} | {small_sample} | {(100 * covers).round().tolist()} |", flush=True)


def weights(random: np.random.Generator) -> None:
    """Weights of exp(b·y) shift a standard normal outcome by b."""
    print("| Rows | b | Largest bias, plain | Corrected |")
    for size in (10, 25):
        for tilt in (0.25, 0.5, 1):
            rows = pd.DataFrame({"g": np.arange(GROUPS).repeat(size), "y": random.normal(size=GROUPS * size)})
            rows["w"] = np.exp(tilt * rows.y)
            options = {"group": "g", "weights": "w", "group_weights": "equal", "threads": 1}
            fits = (gqr.md("y ~ 1", rows, bias_correction=choice, **options) for choice in (False, "auto"))
            biases = (f"{np.abs(fit.params.iloc[0] - tilt - SCORES).max():.2f} |" for fit in fits)
            print(f"| {size} | {tilt} |", *biases, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gqr.GqrWarning)
    intervals(np.random.default_rng(0))
    weights(np.random.default_rng(1))
