"""The figures of docs/population.md: python -m benchmarks.population [coverage] [small] [speed] [--draws 1000]

All data are simulated. Each person has an untreated outcome, and the truth is the difference that the policy makes
among the people of 60,000 groups.
"""

import json
import os
import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from tabulate import tabulate

import gqr
from benchmarks.speed import designs

GROUPS, GROUPS_FOR_TRUTH, PERIODS = 200, 60_000, 4
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
THRESHOLD = 9.0
SMALL_GROUP_OPTIONS = {"slopes": "common", "bias_correction": True}


def people(random: np.random.Generator, groups: pd.DataFrame, size: int) -> pd.DataFrame:
    """Each group has a `level` and a dose `d`, which lifts the bottom of the group more than its top."""
    data = groups.assign(group=np.arange(len(groups))).loc[groups.index.repeat(size)].reset_index(drop=True)
    data["x"], own = random.normal(size=(2, len(data)))
    data["untreated"] = 10 + data.level + 0.5 * data.x + own
    data["treated"] = data["y"] = data.untreated + data.d * (0.4 - 0.2 * own)
    return data


def unit_periods(random: np.random.Generator, count: int, dates: list[float]) -> pd.DataFrame:
    """Units that adopt at one of the dates. Those that ever do are poorer."""
    unit, period = np.divmod(np.arange(count), PERIODS)
    adopted = random.choice(dates, count // PERIODS)[unit]
    level = 0.7 * random.normal(size=count // PERIODS)[unit] - 0.4 * np.isfinite(adopted)
    level += 0.1 * period + 0.2 * random.normal(size=count)
    return pd.DataFrame({"unit": unit, "period": period, "adopted": adopted, "level": level})


def panel(random: np.random.Generator, count: int, size: int) -> pd.DataFrame:
    groups = unit_periods(random, count, [2, np.inf])
    return people(random, groups.assign(d=1.0 * (groups.period >= groups.adopted)), size)


def rounded(random: np.random.Generator, count: int, size: int, step: float) -> pd.DataFrame:
    data = panel(random, count, size)
    return data.assign(y=step * np.round(data.y / step))


def roll_out(random: np.random.Generator, count: int, size: int) -> pd.DataFrame:
    """The effect grows with the time since adoption."""
    groups = unit_periods(random, count, [1, 2, 3, np.inf])
    since = groups.period - groups.adopted
    return people(random, groups.assign(d=np.where(since >= 0, 0.7 + 0.3 * since.clip(0), 0.0)), size)


def instrumented(random: np.random.Generator, count: int, size: int) -> pd.DataFrame:
    w, confounder = random.random((2, count))
    level = confounder - 0.5 + 0.4 * random.normal(size=count)
    return people(random, pd.DataFrame({"w": w, "d": 1.5 * w + 0.5 * confounder, "level": level}), size)


def by_two_way_effects(data: pd.DataFrame, **options: Any) -> gqr.Results:
    return gqr.md("y ~ x | d + fe(unit) + fe(period)", data, group="group", cluster="unit", **options)


def by_instrument(data: pd.DataFrame, **options: Any) -> gqr.Results:
    return gqr.md("y ~ x | d ~ w", data, group="group", **options)


def by_imputation(data: pd.DataFrame, **options: Any) -> gqr.Results:
    return gqr.did("y ~ x", data, unit="unit", time="period", adopted="adopted", **options)


@dataclass(frozen=True)
class Design:
    draw: Callable[[np.random.Generator, int, int], pd.DataFrame]
    fit: Callable[..., gqr.Results]
    scenario: dict[str, Any]


DESIGNS = {
    "Panel": Design(panel, by_two_way_effects, {"before": {"d": 0}}),
    "IV": Design(instrumented, by_instrument, {"before": {"d": 0}}),
    "Roll-out": Design(roll_out, by_imputation, {}),
} | {
    f"Rounded to {step}": Design(
        partial(rounded, step=step), by_two_way_effects, {"before": {"d": 0}, "rounded_to": step}
    )
    for step in (0.25, 0.5)
}


def quantities(outcomes: pd.Series, size: int) -> pd.Series:
    """By their definitions, with nothing of gqr's."""
    by_group, in_order = outcomes.to_numpy().reshape(-1, size), np.sort(outcomes)
    ranks = (np.arange(len(in_order)) + 0.5) / len(in_order)
    found = dict(zip(QUANTILES, np.quantile(in_order, QUANTILES), strict=True))
    return pd.Series(
        found
        | {
            "mean": in_order.mean(),
            "gap": found[0.9] - found[0.1],
            "gini": 2 * (ranks * in_order).mean() / in_order.mean() - 1,
            "within": by_group.var(axis=1).mean(),
            "between": by_group.mean(axis=1).var(),
            f"below::{THRESHOLD:g}": (in_order < THRESHOLD).mean(),
        }
    )


def coverage_rates(design: Design, size: int, draws: int, options: dict[str, Any]) -> pd.Series:
    everyone = design.draw(np.random.default_rng([18, size]), GROUPS_FOR_TRUTH, size)
    truth = quantities(everyone.treated, size) - quantities(everyone.untreated, size)
    del everyone
    hits = []
    for seed in range(draws):
        data = design.draw(np.random.default_rng([18, size, seed + 1]), GROUPS, size)
        fit = design.fit(data, quantiles=0.5, threads=1, **options)
        effects = gqr.population(fit, data, below=THRESHOLD, threads=1, **design.scenario)
        rows = pd.concat([effects.curve.tidy().set_index("quantile"), effects.statistics.tidy().set_index("term")])
        band = effects.curve.uniform_band("Effect", draws=2000, seed=seed).set_index("quantile")
        hit = truth.between(rows.conf_low[truth.index], rows.conf_high[truth.index])
        hit["band"] = truth[band.index].between(band.conf_low, band.conf_high).all()
        hits.append(hit)
    return pd.DataFrame(hits).mean()


def show(title: str, rates: dict[str, pd.Series]) -> None:
    table = tabulate(pd.DataFrame(rates).map("{:.1%}".format), "keys", "github", disable_numparse=True)
    print(f"\n{title}\n\n{table}", flush=True)


def coverage(draws: int) -> None:
    rates = {name: coverage_rates(design, 200, draws, {}) for name, design in DESIGNS.items()}
    show(f"Coverage with 200 groups of 200, from {draws:,} draws", rates)


def small(draws: int) -> None:
    draws //= 4
    rates = {
        f"{name}, {stage}": coverage_rates(DESIGNS[name], 25, draws, options)
        for name in ("Panel", "IV")
        for stage, options in (("default", {}), ("common and corrected", SMALL_GROUP_OPTIONS))
    }
    show(f"Coverage with 200 groups of 25, from {draws:,} draws", rates)


def measure_births() -> None:
    from benchmarks.speed.processes import with_peak_memory

    def fit_md(data: pd.DataFrame) -> gqr.Results:
        keys = ["county", "time"]
        return gqr.md(designs.BIRTH_FORMULA, data, group=keys, cluster="county", quantiles=designs.QUANTILES, threads=1)

    def effects(fit: gqr.Results, data: pd.DataFrame) -> None:
        gqr.population(fit, data, before={"d": 0}, below=2500, rounded_to=28.35, threads=1)

    warnings.simplefilter("ignore", gqr.GqrWarning)
    few = designs.births(0.03)
    effects(fit_md(few), few)  # Imports and the compiled code load here.
    data = designs.births(1.0)
    start = time.process_time()
    fit = fit_md(data)
    fitted = time.process_time()
    _, memory = with_peak_memory(lambda: effects(fit, data))
    print(json.dumps([fitted - start, time.process_time() - fitted, memory / data.memory_usage().sum()]))


def speed(_: int) -> None:
    from benchmarks.speed.processes import output_of

    code = "from benchmarks.population import measure_births; measure_births()"
    fit, effects, memory = json.loads(output_of(code, MALLOC_MMAP_THRESHOLD_="1000000"))
    print(f"\nAt the food-stamp study's size, md at 19 quantiles takes {fit:.0f} s of CPU time.")
    print(f"population() takes {effects / fit:.1f}x that, and {memory:.2f} of the frame's memory.")


PARTS = {"coverage": coverage, "small": small, "speed": speed}

if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--draws", type=int, default=1000, help="a quarter of them for the small groups")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gqr.GqrWarning)  # Some fits are on small groups on purpose.
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.draws)
