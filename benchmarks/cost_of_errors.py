"""What the default errors add to a fit, and how that grows with the clusters: python -m benchmarks.cost_of_errors

The data are simulated. With 3,000 counties they have the food-stamp study's 80,000 groups and its fixed effects.
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import gqr
from gqr.inference.infer import InferenceOptions, infer
from gqr.threads import ThreadOptions

PERIODS = 27
CONTROLS = [f"c{number}" for number in range(8)]
OPTIONS = {"small_sample": True, "bias_correction": False, "quantiles": np.arange(1, 20) / 20}


def births(counties: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    county, period = np.divmod(np.arange(counties * PERIODS), PERIODS)
    adopted = random.integers(3, PERIODS + 8, counties)[county]
    groups = pd.DataFrame({"county": county, "period": period, "state": county % 50, "year": period * 10 // PERIODS})
    groups = groups.assign(adopted=adopted, d=1.0 * (period >= adopted))
    groups[CONTROLS] = random.normal(size=(len(groups), len(CONTROLS)))
    rows = groups.loc[groups.index.repeat(random.integers(8, 12, len(groups)))].reset_index(drop=True)
    rows[["x1", "x2", "x3", "x4", "y"]] = random.normal(size=(len(rows), 5))
    return rows


def cost(fit: gqr.Results) -> str:
    arguments = fit._solution, InferenceOptions("auto", 0.95), ThreadOptions(count=1)
    start = time.process_time()
    infer(*arguments)
    seconds = time.process_time() - start
    tracemalloc.start()
    infer(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f} s of CPU, {peak / 1e6:.0f} MB"


def main() -> None:
    warnings.simplefilter("ignore", gqr.GqrWarning)
    formula = f"y ~ x1 + x2 + x3 + x4 | d + {' + '.join(CONTROLS)} + fe(county, state:year, period)"
    for counties in (300, 3_000):
        rows = births(counties)
        print(f"md, {counties:,} counties: {cost(gqr.md(formula, rows, group=['county', 'period'], **OPTIONS))}")
        for by in ("overall", "event"):
            fit = gqr.did("y ~ 1", rows, unit="county", time="period", adopted="adopted", by=by, **OPTIONS)
            print(f"did by {by}, {counties:,} counties: {cost(fit)}")


if __name__ == "__main__":
    main()
