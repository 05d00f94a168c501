"""gqr.did with doses, and with controls for "not_yet": bias, coverage and power. All data are simulated.

python -m benchmarks.doses doses [--draws 1000]
python -m benchmarks.doses controls [--draws 200]
"""

import argparse
import warnings
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import pandas as pd

import gqr

UNITS, PERIODS, GROUP_SIZE = 40, 8, 50
QUANTILES = (0.25, 0.5, 0.75)
SCORES = np.array([NormalDist().inv_cdf(quantile) for quantile in QUANTILES])
# One unit of the treatment lifts the median by this much, and narrows the group by a quarter of that.
EFFECT = 0.4
TRUTH = EFFECT * (1 - SCORES / 4)
OPTIONS = {"unit": "unit", "time": "period", "quantiles": QUANTILES, "threads": 1}


def people(
    random: np.random.Generator, exposure: np.ndarray, trends: np.ndarray, **columns: np.ndarray
) -> pd.DataFrame:
    """With serially correlated shocks. Each array broadcasts to `(units, periods)`."""
    shocks = random.normal(size=(UNITS, PERIODS))
    for period in range(1, PERIODS):
        shocks[:, period] = 0.6 * shocks[:, period - 1] + 0.8 * shocks[:, period]
    level = random.normal(size=(UNITS, 1)) + trends * np.arange(PERIODS) + 0.2 * shocks
    unit, period, _ = np.indices((UNITS, PERIODS, GROUP_SIZE)).reshape(3, -1)
    own = random.normal(size=len(unit))
    y = level[unit, period] + own + EFFECT * exposure[unit, period] * (1 - own / 4)
    by_row = {name: np.broadcast_to(values, shocks.shape)[unit, period] for name, values in columns.items()}
    return pd.DataFrame({"unit": unit, "period": period, "y": y, **by_row})


def scores(fit: gqr.Results, design: str, **more: float) -> pd.DataFrame:
    found = fit.tidy()
    covers = (found.conf_low <= TRUTH) & (found.conf_high >= TRUTH)
    columns = {"bias": found.estimate - TRUTH, "covers": covers, "power": found.p_value < 0.05}
    pre_trend = fit.pretrend_test(draws=500).p_value < 0.05
    return pd.DataFrame({"design": design, "quantile": QUANTILES, **columns, "pre-trend": pre_trend, **more})


def doses(random: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Two first doses, each with its own trend. A treated unit's rises by one, and may again in each later period."""
    first = np.arange(UNITS)[:, None] % 2
    for treated in (1, 5):
        start = np.append(random.integers(3, 6, treated), np.full(UNITS - treated, PERIODS))[:, None]
        periods = np.arange(PERIODS)
        moves = np.cumsum((periods == start) | ((periods > start) & (random.random((UNITS, PERIODS)) < 0.5)), axis=1)
        fit = gqr.did("y ~ 1", people(random, moves, 0.1 * first, dose=first + moves), dose="dose", **OPTIONS)
        yield scores(fit, f"{treated} of {UNITS}")


def controls(random: np.random.Generator) -> Iterator[pd.DataFrame]:
    """About half of the units adopt, at two dates. Those with a high x are likelier to, and grow faster."""
    x = random.normal(size=(UNITS, 1))
    adopted = np.where(random.logistic(size=x.shape) < x, random.choice([3, 5], x.shape), np.inf)
    data = people(random, np.arange(PERIODS) >= adopted, 0.1 * x, adopted=adopted, x=x)
    for formula in ("y ~ 1 | x", "y ~ 1"):
        yield scores(gqr.did(formula, data, adopted="adopted", method="not_yet", **OPTIONS), formula)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["doses", "controls"])
    parser.add_argument("--draws", type=int)
    arguments = parser.parse_args()
    study, draws = {"doses": (doses, 1000), "controls": (controls, 200)}[arguments.study]
    warnings.simplefilter("ignore", gqr.GqrWarning)  # These designs have few treated units on purpose.
    rows = [row for seed in range(arguments.draws or draws) for row in study(np.random.default_rng([30, seed]))]
    print(pd.concat(rows).groupby(["design", "quantile"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
