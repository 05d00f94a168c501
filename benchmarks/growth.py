"""How time and memory grow with the size of a problem, on simulated data. It prints CPU times, peaks and their ratios.

Name parts to run only those: python -m benchmarks.growth chen_levels thin_links
"""

import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before numpy loads.

import numpy as np
import pandas as pd
from tabulate import tabulate

import gqr
from benchmarks import PLAIN

Rows = list[tuple[str, ...]]
QUARTILES = (0.25, 0.5, 0.75)
CONTROLS = [f"c{k}" for k in range(8)]
EFFECTS = "fe(county) + fe(state:year) + fe(quarter)"
SECOND_PARTS = {
    "no instruments": " + ".join(["d", *CONTROLS, EFFECTS]),
    "an instrument": " + ".join([*CONTROLS, EFFECTS]) + " | e ~ z",
}


def cpu_seconds(*calls: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """The least of each. Taking turns keeps a slow spell of the machine from falling on one side."""
    seconds = np.zeros((repeats, len(calls)))
    for repeat, position in np.ndindex(seconds.shape):
        start = time.process_time()
        calls[position]()
        seconds[repeat, position] = time.process_time() - start
    return seconds.min(axis=0)


def peak_megabytes(call: Callable[[], object]) -> float:
    """Of what Python and NumPy allocate during the call."""
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def growth(name: str, small: Callable[[], object], large: Callable[[], object], repeats: int = 3) -> Rows:
    small()  # Imports and compiled code load here.
    cells = []
    for before, after in (cpu_seconds(small, large, repeats=repeats), map(peak_megabytes, (small, large))):
        cells += [f"{before:.3g} to {after:.3g}", f"{after / before:.1f}x"]
    return [(name, *cells)]


def county_quarters(counties: int, states: int) -> pd.DataFrame:
    """Two thirds of the quarters of ten years, as when the smallest groups are dropped."""
    random = np.random.default_rng(0)
    county, quarter = np.divmod(np.flatnonzero(random.random(40 * counties) < 2 / 3), 40)
    z, shock, noise, *controls = random.normal(size=(3 + len(CONTROLS), len(county)))
    treated = 1.0 * (quarter >= random.integers(0, 30, counties)[county])
    keys = {"county": county, "quarter": quarter, "state": county % states, "year": quarter // 4}
    effect = 10 * treated + 40 * random.normal(size=counties)[county] + 20 * (shock + noise)
    return pd.DataFrame(keys | dict(zip(CONTROLS, controls, strict=True))).assign(d=treated, z=z, e=z + shock, q=effect)


def chen_against_md() -> Rows:
    """At the food-stamp study's size: 16 million rows, 80,000 groups and 3,520 levels."""
    groups, random = county_quarters(3000, 48), np.random.default_rng(1)
    shares = np.exp(1.4 * random.normal(size=3000))[groups.county]
    sizes = 60 + random.multinomial(16_000_000 - 60 * len(groups), shares / shares.sum())
    births = pd.DataFrame({name: np.repeat(values.to_numpy(np.float32), sizes) for name, values in groups.items()})
    births["age"] = random.integers(15, 42, len(births), np.int8)
    births["male"] = random.random(len(births)) < 0.51
    births["married"] = random.random(len(births)) < 0.7
    grams = 3000 + births.q + 120 * births.male + 8.0 * births.age + 520 * random.normal(size=len(births))
    births["y"] = 28.35 * np.round(grams / 28.35)

    options = {"group": ["county", "quarter"], "cluster": "county", "threads": 1, **PLAIN}
    rows = []
    for name, second_part in SECOND_PARTS.items():
        formula = f"y ~ male + age + I(age^2) + married | {second_part}"
        fits = [
            partial(gqr.md, formula, **options),
            partial(gqr.chen, formula, at="mean", group_quantiles=QUARTILES, **options),
        ]
        for fit in fits:
            fit(births[births.county < 100])
        md, chen = cpu_seconds(*(partial(fit, births) for fit in fits), repeats=1)
        rows.append((f"Chen against MD, {name}", f"{md:.3g} and {chen:.3g}", f"{chen / md:.1f}x", "", ""))
    return rows


def second_stage(formula: str, groups: pd.DataFrame, **options: object) -> Callable[[], gqr.Results]:
    return partial(gqr.second_stage, formula, groups, outcomes={0.5: "q"}, small_sample=True, **options)


def chen_levels() -> Rows:
    rows = []
    for name, second_part in SECOND_PARTS.items():
        sizes = (county_quarters(300, 5), county_quarters(3000, 48))
        fits = (
            second_stage(f"~ {second_part}", groups, method="chen", group_quantiles=QUARTILES, cluster="county")
            for groups in sizes
        )
        rows += growth(f"Chen's step 2, 8,000 to 80,000 groups, 390 to 3,520 levels, {name}", *fits, repeats=2)
    fits = (
        second_stage("~ d + c0 + fe(county)", county_quarters(count, 1), method="chen", group_quantiles=QUARTILES)
        for count in (48, 480)
    )
    return rows + growth("Chen's step 2, 1,300 to 13,000 groups, 48 to 480 levels", *fits)


def with_effects(a: np.ndarray, b: np.ndarray) -> pd.DataFrame:
    d, q = np.random.default_rng(0).normal(size=(2, len(a)))
    return pd.DataFrame({"a": a, "b": b, "d": d, "q": q})


def chain(count: int) -> pd.DataFrame:
    groups = np.arange(count)
    return with_effects(groups // 4, (groups + 2) // 4)


def workers_and_firms(count: int) -> pd.DataFrame:
    """Five years of each worker, five workers a firm, and one worker in five moves."""
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(count), 5)
    first, second = random.integers(0, count // 25, (2, count // 5))
    has_moved = (random.random(count // 5) < 0.2)[worker] & (year > 2)
    return with_effects(worker, np.where(has_moved, second[worker], first[worker]))


def thin_links() -> Rows:
    rows = []
    for name, design in {"A chain of effects": chain, "Workers and firms": workers_and_firms}.items():
        fits = (second_stage("~ d + fe(a) + fe(b)", design(count)) for count in (20_000, 200_000))
        rows += growth(f"{name}, 20,000 to 200,000 groups", *fits)
    return rows


def wild() -> Rows:
    cases = {
        "50 to 500 clusters in 20 periods": [with_effects(*np.divmod(np.arange(20 * n), 20)) for n in (50, 500)],
        "500 to 5,000 clusters in 20 periods": [with_effects(*np.divmod(np.arange(20 * n), 20)) for n in (500, 5000)],
        "250 to 2,500 clusters on a chain": [chain(count) for count in (1000, 10_000)],
    }
    rows = []
    for name, sizes in cases.items():
        fits = [second_stage("~ d + fe(a) + fe(b)", groups, cluster="a")() for groups in sizes]
        rows += growth(f"The wild bootstrap, {name}", *(partial(fit.wild_bootstrap, "d") for fit in fits))
    return rows


def roll_out(units: int, periods: int) -> pd.DataFrame:
    """Groups of 25 rows. Seven units in ten adopt, at one of five dates."""
    random = np.random.default_rng(0)
    unit, period = np.divmod(np.repeat(np.arange(units * periods), 25), periods)
    dates = np.linspace(periods // 5, periods - 1, 5).round()
    adopted = np.where(random.random(units) < 0.7, random.choice(dates, units), np.inf)[unit]
    y = (period >= adopted) + random.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "period": period, "adopted": adopted, "y": y})


def event_studies() -> Rows:
    """There is a term for each event time, so the terms grow with the periods too."""
    options = {"unit": "unit", "time": "period", "adopted": "adopted", "by": "event", "threads": 1}
    rows = []
    for units, periods in ((50, 10), (200, 20)):
        sizes = [roll_out(units, count) for count in (periods, 10 * periods)]
        for method, (errors, chosen) in product(("imputation", "not_yet"), {"plain": PLAIN, "default": {}}.items()):
            fits = (partial(gqr.did, "y ~ 1", data, method=method, **options, **chosen) for data in sizes)
            name = f"An event study of {units} units, {periods} to {10 * periods} periods, {method}, {errors}"
            rows += growth(name, *fits, repeats=2)
    return rows


def qq_rows() -> Rows:
    """One cell, and 99 draws of its bootstrap."""
    options = {"group": "group", "quantiles": 0.5, "group_quantiles": 0.25, "draws": 99, "threads": 1}

    def fit(groups: int, size: int) -> Callable[[], gqr.Results]:
        random, group = np.random.default_rng(0), np.repeat(np.arange(groups), size)
        (d, effect), (x, noise) = random.normal(size=(2, groups))[:, group], random.normal(size=(2, len(group)))
        data = pd.DataFrame({"group": group, "d": d, "x": x, "y": d + effect + x + noise})
        return partial(gqr.qq, "y ~ x | d", data, bias_correction=False, **options)

    rows = growth("QQ, 200 to 2,000 groups of 100 rows", fit(200, 100), fit(2000, 100), repeats=2)
    return rows + growth("QQ, 200 groups of 100 to 1,000 rows", fit(200, 100), fit(200, 1000), repeats=2)


def latex() -> Rows:
    design = gqr.simulate.clp_design(200, 50)
    grids = (np.arange(1, count + 1) / (count + 1) for count in (99, 990))
    fits = [gqr.md(design.formula, design.data, group="group", quantiles=grid) for grid in grids]
    return growth("A LaTeX table, 99 to 990 quantiles", *(lambda fit=fit: gqr.table(fit).to_latex() for fit in fits))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gqr.GqrWarning)  # The designs are made for timing.
    # Only the larger size would start threads, and threads add processor time. second_stage has no threads= option.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    parts = {
        part.__name__: part for part in (chen_against_md, chen_levels, thin_links, wild, event_studies, qq_rows, latex)
    }
    results = [row for name in sys.argv[1:] or parts for row in parts[name]()]
    print(tabulate(results, ["What", "CPU seconds", "Ratio", "Peak MB", "Ratio"], "github", disable_numparse=True))
