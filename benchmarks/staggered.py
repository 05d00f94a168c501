"""Staggered adoption: coverage, the pre-trend test's size, and time and memory. All data are simulated.

python -m benchmarks.staggered coverage [--draws 2000] [--processes 2]
python -m benchmarks.staggered speed [--share 1.0]
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

import gqr
from benchmarks.speed import designs

UNITS, PERIODS, GROUP_SIZE = 50, 10, 25
COHORTS = np.array([4, 6, 8, np.inf])
QUANTILES = (0.25, 0.5, 0.75)
LEADS = 3
# The treatment widens a group by this share of its effect on the median.
SPREAD = 0.5


def roll_out(random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Serially correlated shocks, and effects that grow over time and are larger for earlier cohorts.

    With it, the overall effect at each quantile in the population that the units are drawn from.
    """

    def effect(adopted: np.ndarray, period: np.ndarray) -> np.ndarray:
        start = np.minimum(adopted, PERIODS)
        return (period >= start) * (0.2 + 0.1 * (period - start)) * (PERIODS - start) / 4

    shocks = random.normal(size=(UNITS, PERIODS))
    for period in range(1, PERIODS):
        shocks[:, period] = 0.6 * shocks[:, period - 1] + 0.8 * shocks[:, period]
    unit, period = np.divmod(np.repeat(np.arange(UNITS * PERIODS), GROUP_SIZE), PERIODS)
    adopted = random.choice(COHORTS, UNITS)[unit]
    own = random.normal(size=len(unit))
    untreated = random.normal(size=UNITS)[unit] + 0.1 * period + 0.3 * shocks[unit, period] + own
    y = untreated + effect(adopted, period) * (1 + SPREAD * own)
    data = pd.DataFrame({"unit": unit, "period": period, "adopted": adopted, "d": 1.0 * (period >= adopted), "y": y})

    by_cell = effect(COHORTS[:, None], np.arange(PERIODS))
    scores = np.array([NormalDist().inv_cdf(quantile) for quantile in QUANTILES])
    return data, by_cell[by_cell > 0].mean() * (1 + SPREAD * scores)


def one_draw(seed: int) -> list[dict[str, object]]:
    data, truth = roll_out(np.random.default_rng([16, seed]))
    dating = {"unit": "unit", "time": "period", "adopted": "adopted", "quantiles": QUANTILES}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.InferenceWarning)  # Some draws have a cohort of few units.
        fits = {
            "imputation": gqr.did("y ~ 1", data, leads=LEADS, **dating),
            "not_yet": gqr.did("y ~ 1", data, method="not_yet", **dating),
            "never": gqr.did("y ~ 1", data, method="never", **dating),
            "two-way effects": gqr.clp(
                "y ~ 1 | d + fe(unit) + fe(period)", data, group=["unit", "period"], cluster="unit", quantiles=QUANTILES
            ),
        }
    rows = []
    for method, fit in fits.items():
        is_two_way = "d" in fit.params.index
        estimates = fit.tidy().set_index("term").loc["d" if is_two_way else "ATT"]
        rejects = np.nan if is_two_way else float(fit.pretrend_test(draws=2_000, seed=seed).p_value <= 0.05)
        for estimate, true in zip(estimates.itertuples(), truth, strict=True):
            rows.append(
                {
                    "method": method,
                    "quantile": estimate.quantile,
                    "truth": true,
                    "bias": estimate.estimate - true,
                    "coverage": estimate.conf_low <= true <= estimate.conf_high,
                    "standard error": estimate.std_error,
                    "pre-trend size": rejects,
                }
            )
    return rows


def coverage(arguments: argparse.Namespace) -> None:
    with ProcessPoolExecutor(arguments.processes) as pool:
        rows = [row for draw in pool.map(one_draw, range(arguments.draws), chunksize=20) for row in draw]
    print(pd.DataFrame(rows).groupby(["method", "quantile"], sort=False).mean().round(3).to_string())


def timed(name: str, work: Callable[[], Any]) -> Any:
    start = time.process_time()
    result = work()
    print(f"{name:42}{time.process_time() - start:8.2f} s", flush=True)
    return result


def speed(arguments: argparse.Namespace) -> None:
    """CPU seconds of the first stage and of whole fits; then the time and memory of all that follows a first stage."""
    data = designs.births(arguments.share)
    adopted = data.time.where(data.d == 1).groupby(data.county).transform("min")
    data["adopted"] = adopted.where(data.county % 10 > 0)
    micro = f"y ~ {' + '.join(designs.BIRTH_MICRO)}"
    formula = f"{micro} | {' + '.join(f'c{k}' for k in range(8))} + fe(state:year)"
    shared = {"quantiles": designs.QUANTILES, "threads": 1}
    did = partial(gqr.did, unit="county", time="time", adopted="adopted", **shared)
    warnings.simplefilter("ignore", gqr.GqrWarning)  # of always-treated counties and small groups
    did(formula, data[data.county < 100])  # Loads the kernels and SciPy.

    timed("first stage alone", partial(gqr.first_stage, micro, data, group=["county", "time"], **shared))
    fit = timed("imputation, whole fit", partial(did, formula, data))
    print(f"{fit.nobs:,} rows in {fit.n_groups:,} groups")
    not_yet = timed("not_yet, whole fit", partial(did, micro, data, method="not_yet"))
    for name, fitted in (("imputation", fit), ("not_yet", not_yet)):
        for by in ("overall", "event"):
            timed(f"{name}, aggregate({by!r})", partial(fitted.aggregate, by))
            tracemalloc.start()
            terms = len(fitted.aggregate(by).params)
            print(f"    {terms:,} terms, {tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB at the peak")
            tracemalloc.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["coverage", "speed"])
    parser.add_argument("--draws", type=int, default=2_000)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--share", type=float, default=1.0, help="of the food-stamp study's size")
    chosen = parser.parse_args()
    (coverage if chosen.what == "coverage" else speed)(chosen)
