"""The figures of docs/population.md: python -m benchmarks.population [DESIGN ...] [speed] [--draws 1000]

All data are simulated. Each person has an untreated outcome, and the truth is the difference that the policy makes
among the people of 60,000 groups, or of 20,000 large ones. A placebo has the same design, and a policy that does
nothing.
"""

import json
import os
import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import gqr
from benchmarks.speed import designs

GROUPS, PERIODS = 200, 4
GROUPS_FOR_TRUTH, ROWS_FOR_TRUTH = 60_000, 4_000_000
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def people(random: np.random.Generator, groups: pd.DataFrame, size: int) -> pd.DataFrame:
    """Each group has a `level` and a dose `d`, which lifts the bottom of the group more than its top."""
    data = groups.assign(group=np.arange(len(groups))).loc[groups.index.repeat(size)].reset_index(drop=True)
    data["x"], own = random.normal(size=(2, len(data)))
    data["untreated"] = 10 + data.level + 0.5 * data.x + own
    data["treated"] = data["y"] = data.untreated + data.d * (0.4 - 0.2 * own)
    return data


def unit_periods(random: np.random.Generator, count: int, dates: list[float], poorer: float = 0.4) -> pd.DataFrame:
    """Units that adopt at one of the dates. Those that ever do are poorer."""
    unit, period = np.divmod(np.arange(count), PERIODS)
    adopted = random.choice(dates, count // PERIODS)[unit]
    level = 0.7 * random.normal(size=count // PERIODS)[unit] - poorer * np.isfinite(adopted)
    level += 0.1 * period + 0.2 * random.normal(size=count)
    return pd.DataFrame({"unit": unit, "period": period, "adopted": adopted, "level": level})


def panel(random: np.random.Generator, count: int, size: int, poorer: float = 0.4) -> pd.DataFrame:
    groups = unit_periods(random, count, [2, np.inf], poorer)
    return people(random, groups.assign(d=1.0 * (groups.period >= groups.adopted)), size)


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


def five_points(y: pd.Series) -> np.ndarray:
    return 1.0 + np.searchsorted([8.75, 9.75, 10.75, 11.75], y)


def zeros(y: pd.Series) -> np.ndarray:
    """About 40% of them."""
    return np.maximum(y.to_numpy() - 9.9, 0)


def top_code(y: pd.Series) -> np.ndarray:
    """For about 15%."""
    return np.minimum(y.to_numpy(), 11.55)


def marks(y: pd.Series) -> np.ndarray:
    """The nearest of 38, which lie further apart towards the ends, as a test's scale scores do. None holds over 7%."""
    scale = 10 + np.sinh(np.linspace(-2, 2, 38)) + 0.03 * np.sin(2.0 * np.arange(38))
    return scale[np.searchsorted((scale[1:] + scale[:-1]) / 2, y)]


def rounded(y: pd.Series, unit: float) -> np.ndarray:
    return unit * np.round(y.to_numpy() / unit)


@dataclass(frozen=True)
class Design:
    draw: Callable[[np.random.Generator, int, int], pd.DataFrame] = panel
    fit: Callable[..., gqr.Results] = by_two_way_effects
    size: int = 200
    record: Callable[[pd.Series], np.ndarray] = np.asarray
    is_rounded: bool = False  # so that all but the share are wanted before rounding
    has_mild_heaps: bool = False  # so that a quantile is the mean mid-quantile within 0.05 of it
    threshold: float = 9.0
    scenario: dict[str, Any] = field(default_factory=lambda: {"before": {"d": 0}})


# Where adopters are like the others, trends are parallel in the shares too.
alike = partial(panel, poorer=0.0)
by_common_slopes = {
    "panel": partial(by_two_way_effects, slopes="common"),
    "iv": partial(by_instrument, slopes="common"),
}
DESIGNS = {
    "panel": Design(),
    "iv": Design(instrumented, by_instrument),
    "roll-out": Design(roll_out, by_imputation, scenario={}),
    "rounded-0.25": Design(record=partial(rounded, unit=0.25), is_rounded=True),
    "rounded-0.5": Design(record=partial(rounded, unit=0.5), is_rounded=True),
    "panel-25": Design(size=25),
    "iv-25": Design(instrumented, by_instrument, 25),
    "panel-25-common": Design(fit=by_common_slopes["panel"], size=25),
    "iv-25-common": Design(instrumented, by_common_slopes["iv"], 25),
    "five-points": Design(alike, size=50, record=five_points, threshold=3),
    "zeros": Design(alike, size=50, record=zeros, threshold=0.5),
    "top-code": Design(alike, size=50, record=top_code),
    "zeros-poorer": Design(size=50, record=zeros, threshold=0.5),
    "marks-poorer": Design(size=50, record=marks, has_mild_heaps=True),
}


def quantities(design: Design, latent: pd.Series) -> pd.Series:
    """By their definitions, with nothing of gqr's."""
    recorded = design.record(latent)
    outcomes = latent.to_numpy() if design.is_rounded else recorded
    by_group, in_order = outcomes.reshape(-1, design.size), np.sort(outcomes)
    ranks = (np.arange(len(in_order)) + 0.5) / len(in_order)
    found = {quantile: in_order[int(quantile * len(in_order))] for quantile in QUANTILES}
    if design.has_mild_heaps:
        values, counts = np.unique(outcomes, return_counts=True)
        mid_ranks = (np.cumsum(counts) - counts / 2) / len(outcomes)
        found = {p: np.interp(p + np.linspace(-0.05, 0.05, 1001), mid_ranks, values).mean() for p in QUANTILES}
    return pd.Series(
        found
        | {
            "mean": in_order.mean(),
            f"below::{design.threshold:g}": (recorded < design.threshold).mean(),
            "gap": found[0.9] - found[0.1],
            "gini": 2 * (ranks * in_order).mean() / in_order.mean() - 1,
            "within": by_group.var(axis=1).mean(),
            "between": by_group.mean(axis=1).var(),
        }
    )


def estimate(design: Design, outcome: str, seed: int) -> tuple[gqr.Results, pd.DataFrame]:
    data = design.draw(np.random.default_rng([18, design.size, seed + 1]), GROUPS, design.size)
    data["y"] = design.record(data[outcome])
    # The fit's own quantiles play no part, so one saves time.
    fit = design.fit(data, quantiles=0.5, threads=1)
    effects = gqr.population(fit, data, below=design.threshold, threads=1, **design.scenario)
    rows = [effects.curve.tidy().set_index("quantile"), effects.statistics.tidy().set_index("term")]
    return effects.curve, pd.concat(rows)


def true_effects(design: Design) -> pd.Series:
    count = min(GROUPS_FOR_TRUTH, ROWS_FOR_TRUTH // design.size)
    everyone = design.draw(np.random.default_rng([18, design.size]), count, design.size)
    return quantities(design, everyone.treated) - quantities(design, everyone.untreated)


def covers(design: Design, truth: pd.Series, seed: int) -> pd.Series:
    curve, rows = estimate(design, "treated", seed)
    band = curve.uniform_band("Effect", draws=2000, seed=seed).set_index("quantile")
    hits = truth.between(rows.conf_low[truth.index], rows.conf_high[truth.index])
    return pd.concat([pd.Series({"all": truth[band.index].between(band.conf_low, band.conf_high).all()}), hits])


def rejects(design: Design, truth: pd.Series, seed: int) -> pd.Series:
    curve, rows = estimate(design, "untreated", seed)
    test = curve.test("Effect", draws=2000, seed=seed)
    return pd.concat([pd.Series({"all": test.p_value}), rows.p_value[truth.index]]) < 0.05


def measure(name: str, draws: int, placebos: int) -> None:
    """Prints a row of each table. Of the quantiles, the worst is shown."""
    design = DESIGNS[name]
    truth = true_effects(design)
    for title, one_draw, count, worst in (("covers", covers, draws, min), ("rejects", rejects, placebos, max)):
        if count:
            rates = pd.DataFrame(one_draw(design, truth, seed) for seed in range(count)).mean()
            shown = [worst(rates[list(QUANTILES)]), *rates.drop(list(QUANTILES))]
            print(f"{title} | {name} | {count:,} | {' | '.join(f'{100 * rate:.1f}' for rate in shown)} |", flush=True)


def measure_births() -> None:
    from benchmarks.speed.processes import with_peak_memory

    def fit_md(data: pd.DataFrame) -> gqr.Results:
        keys = ["county", "time"]
        return gqr.md(designs.BIRTH_FORMULA, data, group=keys, cluster="county", quantiles=designs.QUANTILES, threads=1)

    def effects(fit: gqr.Results, data: pd.DataFrame) -> None:
        gqr.population(fit, data, before={"d": 0}, below=2500, threads=1)

    warnings.simplefilter("ignore", gqr.GqrWarning)
    few = designs.births(0.03)
    effects(fit_md(few), few)  # Imports and the compiled code load here.
    data = designs.births(1.0)
    start = time.process_time()
    fit = fit_md(data)
    fitted = time.process_time()
    _, memory = with_peak_memory(lambda: effects(fit, data))
    print(json.dumps([fitted - start, time.process_time() - fitted, memory / data.memory_usage().sum()]))


def speed() -> None:
    from benchmarks.speed.processes import output_of

    code = "from benchmarks.population import measure_births; measure_births()"
    fit, effects, memory = json.loads(output_of(code, MALLOC_MMAP_THRESHOLD_="1000000"))
    print(f"\nAt the food-stamp study's size, md at 19 quantiles takes {fit:.0f} s of CPU time.")
    print(f"population() takes {effects / fit:.1f}x that, and {memory:.2f} of the frame's memory.")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(DESIGNS)} and speed; default: all")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--placebos", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gqr.GqrWarning)  # The fits' own, of quantiles on mass points.
    print("% that | Design | Draws | Worst quantile | All quantiles | Mean | Share | Gap | Gini | Within | Between |")
    for part in arguments.parts or [*DESIGNS, "speed"]:
        if part == "speed":
            speed()
        else:
            measure(part, arguments.draws, arguments.placebos)
