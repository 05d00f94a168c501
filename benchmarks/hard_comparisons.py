"""Coverage where the comparison is a stretch: python -m benchmarks.hard_comparisons misfit|overlap|arms [draws]

All data are simulated, with 30 rows a group. The term under test has no effect, and is fitted at the median.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import gqr
from gqr.arrays import Floats

SIZE = 30
OPTIONS: dict[str, Any] = {"quantiles": 0.5, "threads": 1}
ROLLOUT: dict[str, Any] = {"unit": "unit", "time": "period", "adopted": "adopted", **OPTIONS}
# From a generator to whether the draw counts, the estimate, its standard error and its p-value.
Trial = Callable[[Generator], tuple[bool, float, float, float]]


def panel(random: Generator, trends: Floats, periods: int, **by_unit: Floats) -> pd.DataFrame:
    """Each unit has its own level and trend, and serially correlated shocks."""
    shocks = random.normal(size=(len(trends), periods))
    for period in range(1, periods):
        shocks[:, period] = 0.6 * shocks[:, period - 1] + 0.8 * shocks[:, period]
    unit, time, _ = np.indices((*shocks.shape, SIZE)).reshape(3, -1)
    y = random.normal(0, 0.3, len(trends))[unit] + trends[unit] * time + 0.1 * shocks[unit, time]
    columns = {name: values[unit] for name, values in by_unit.items()}
    return pd.DataFrame({"unit": unit, "period": time, "y": y + random.normal(0, 0.5, len(y)), **columns})


def outcome_of(fit: gqr.Results, remark: str) -> tuple[bool, float, float, float]:
    row = fit.tidy().iloc[0]
    return remark in " ".join(str(fit.summary()).split()), row.estimate, row.std_error, row.p_value


def misfit() -> Iterator[tuple[str, Trial]]:
    """Of 30 units, the treated grow faster than any donor. The draws that count are those with a poor fit."""

    def trial(method: str, treated: int, trend: float, start: int, periods: int, random: Generator) -> Any:
        is_treated = np.arange(30) < treated
        trends = np.where(is_treated, trend, random.uniform(0, 0.4, 30))
        rows = panel(random, trends, periods, adopted=np.where(is_treated, start, np.inf))
        return outcome_of(gqr.did("y ~ 1", rows, method=method, draws=99, **ROLLOUT), "no mixture of donors")

    for treated, trend, start, periods in ((1, 0.5, 8, 10), (1, 0.6, 4, 14), (5, 0.5, 8, 12)):
        for method in ("synthetic", "distributional"):
            name = f"{method}, {treated} treated, trend {trend}, {start} periods before and {periods - start} after"
            yield name, partial(trial, method, treated, trend, start, periods)


def overlap() -> Iterator[tuple[str, Trial]]:
    """Of 60 units, 12 at random adopt in one cohort, and the 8 with the highest x in another. Trends bend with x."""

    def trial(random: Generator) -> Any:
        x = np.sort(random.normal(size=60))
        adopted = np.append(random.permutation(np.where(np.arange(52) < 12, 4, np.inf)), np.full(8, 3))
        rows = panel(random, 0.1 * x + 0.03 * x**2, 6, x=x, adopted=adopted)
        return outcome_of(gqr.did("y ~ 1 | x", rows, method="not_yet", **ROLLOUT), "")

    yield "not_yet", trial


def arms() -> Iterator[tuple[str, Trial]]:
    """The permutation test of cash, in 45 groups, where food has a large and uneven effect and is not held in place."""

    def trial(formula: str, term: str, cash: float, random: Generator) -> Any:
        arm = np.repeat(["cash", "food", "none"], [10, 15, 20])
        level = random.normal(0, 0.3, 45) + np.select([arm == "food", arm == "cash"], [random.normal(2, 0.6, 45), cash])
        group = np.arange(45).repeat(SIZE)
        rows = pd.DataFrame({"group": group, "arm": arm[group], "y": level[group] + random.normal(size=len(group))})
        rows = rows.assign(cash=1 * (rows.arm == "cash"), food=1 * (rows.arm == "food"))
        fit = gqr.clp(formula, rows, group="group", **OPTIONS)
        name = next(name for name in fit.params.index if term in name)
        p_value = fit.permutation_test(name, draws=199).p_value.iloc[0]
        return True, fit.params.loc[name].iloc[0], fit.std_errors.loc[name].iloc[0], p_value

    yield "food in fe()", partial(trial, "y ~ 1 | cash + fe(food)", "cash", 0)
    yield "sum contrasts, with cash at the arms' mean", partial(trial, "y ~ 1 | C(arm, contr.sum)", "S.cash", 1)


def main(study: str, draws: str = "300") -> None:
    warnings.simplefilter("ignore", gqr.GqrWarning)
    print("| Design | Draws that count | Bias | Mean standard error | Not rejected at 5% |")
    for name, trial in {"misfit": misfit, "overlap": overlap, "arms": arms}[study]():
        found = np.array([trial(np.random.default_rng([26, seed])) for seed in range(int(draws))])
        _, estimates, errors, p_values = found[found[:, 0] > 0].T
        cells = [name, len(estimates), f"{estimates.mean():.2f}", f"{errors.mean():.2f}"]
        print("", *cells, f"{(p_values > 0.05).mean():.1%}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
