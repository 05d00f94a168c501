"""Print every speed figure as Markdown. It needs the `bench` extra, and R with quantreg and conquer.

Name parts to run only those: python -m benchmarks.speed shapes threads
"""

import os
import sys
import warnings
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before numpy loads: the peers get one thread.

import numpy as np
import pandas as pd
from tabulate import tabulate

import gqr
from benchmarks import PLAIN
from benchmarks.speed import designs, peers, processes
from benchmarks.speed.designs import QUANTILES
from benchmarks.speed.peers import best_of, processor_seconds

# Rows a group, columns with the constant, heaped, gqr's groups, and the peers' groups.
SHAPES = [
    (25, 2, False, 40_000, 1000),
    (200, 5, False, 5000, 150),
    (200, 5, True, 5000, 150),
    (5000, 5, False, 200, 8),
    (2000, 12, False, 200, 10),
]
EXACT_FITS = partial(gqr.first_stage, group="g", quantiles=QUANTILES, bias_correction=False)
Rows = list[tuple[str, str]]


def first_stage_seconds(data: pd.DataFrame, formula: str, threads: int, repeats: int) -> float:
    return best_of(repeats, partial(EXACT_FITS, formula, data, threads=threads))


def shapes() -> Rows:
    lines = []
    for rows, p, heaped, groups, sampled in SHAPES:
        data, formula = designs.groups_of(np.full(groups, rows), p, heaped)
        fit = partial(EXACT_FITS, formula, data, threads=1)
        ours = 1e6 * processor_seconds(5, fit) / groups / len(QUANTILES)
        some = data[data.g < sampled]
        large = ["ppro", "pfnb"] * (rows > 200)  # In small groups pfnb can hang, or miss the minimum.
        others = peers.in_r(some, ["br", "fnb", "qfnb", *large]) | {"pyqreg2": peers.pyqreg(some)}
        ratio, others["statsmodels"] = (np.nanmin(list(others.values())) / ours, peers.statsmodels(data[data.g < 3]))
        cells = {
            name: f"{others[name]:,.0f}" if name in others else ""
            for name in ("br", "fnb", "qfnb", "ppro", "pfnb", "pyqreg2", "statsmodels")
        }
        lines.append(
            {
                "Rows, p": f"{rows:,}, {p}{', heaped' * heaped}",
                "gqr": f"{ours:.3g}",
                **cells,
                "Ratio": f"{ratio:.1f}x",
            }
        )
    print(f"Microseconds a fit:\n\n{tabulate(lines, 'keys', 'github', disable_numparse=True)}\n")
    return []


def threads() -> Rows:
    cases = {
        "equal groups": np.full(20_000, 200),
        "very uneven groups": (20 + np.exp(4 + 1.8 * np.random.default_rng(0).normal(size=15_000))).astype(int),
        "one group with half of the rows": np.array([1_000_000, *[200] * 5000]),
    }
    rows = []
    for name, sizes in cases.items():
        design = designs.groups_of(sizes, 5)
        # Taking turns keeps a slow spell of the machine from falling on one side.
        one, two = np.min([[first_stage_seconds(*design, count, 1) for count in (1, 2)] for _ in range(5)], axis=0)
        rows.append((f"Two threads, {name}", f"{one / two:.2f}x"))
    return rows


def food_stamps() -> Rows:
    tenth, full = processes.births(0.1), processes.births(1.0)
    data = designs.births(0.1).assign(g=lambda rows: rows.county * 40 + rows.time)
    sample = data[data.g % 13 == 0][["g", "y", *designs.BIRTH_MICRO]]
    peer = peers.pyqreg(sample, 1) / 1e6 * len(QUANTILES) * sample.g.nunique() * designs.BIRTHS / len(sample)
    return [
        (
            "Whole `md` fit at food-stamp size",
            f"{full['seconds']:.1f} s, {peer / full['seconds']:.0f}x pyqreg2's first stage ({peer:.0f} s)",
        ),
        (
            "Its further memory",
            f"{full['memory'] / 1e9:.2f} GB, {full['memory'] / full['frame']:.2f}x the frame",
        ),
        (
            "From a tenth of that size",
            f"time {full['seconds'] / tenth['seconds']:.1f}x, memory {full['memory'] / tenth['memory']:.1f}x",
        ),
    ]


def smoothed() -> Rows:
    data, formula = designs.groups_of(np.full(2000, 200), 5)
    options = {"group": "g", "quantiles": QUANTILES, "group_quantiles": 0.5, "bandwidth": "conquer", "threads": 1}
    ours = 1e6 * processor_seconds(3, lambda: gqr.chen(formula, data, **options, **PLAIN)) / 2000 / len(QUANTILES)
    peer = peers.in_r(data[data.g < 150], ["conquer"])["conquer"]
    return [("Whole `chen` fit, 200 rows, p = 5", f"{ours:.1f} µs a fit, {peer / ours:.1f}x conquer ({peer:.0f} µs)")]


def small() -> Rows:
    design, rows = gqr.simulate.clp_design(200, 25), []
    for method in (gqr.md, gqr.clp, gqr.chen):
        seconds = best_of(20, lambda: method(design.formula, design.data, group="group", **PLAIN))  # noqa: B023
        rows.append((f"`{method.__name__}` on 200 groups of 25", f"{1e3 * seconds:.1f} ms"))
    design = gqr.simulate.clp_design(3000, 50)
    fit = gqr.md(design.formula, design.data, group="group", quantiles=QUANTILES, **PLAIN)
    return [
        *rows,
        (
            "Uniform band: 19 quantiles, 3,000 clusters, 2,000 draws",
            f"{1e3 * best_of(3, lambda: fit.uniform_band('x', draws=2000)):.0f} ms",
        ),
    ]


def start() -> Rows:
    times = processes.start_up()
    return [
        ("`import gqr`", f"{times['import']:.2f} s"),
        ("First exact fit after installing", f"{times['first']:.1f} s"),
        ("The same without micro terms", f"{times['first without terms']:.1f} s"),
        ("First exact fit in a later process", f"{times['cached']:.2f} s"),
        ("From Ctrl-C to exit", f"{processes.seconds_to_stop():.2f} s"),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gqr.GqrWarning)  # The designs are made for timing.
    parts = {part.__name__: part for part in (shapes, threads, food_stamps, smoothed, small, start)}
    results = [row for name in sys.argv[1:] or parts for row in parts[name]()]
    print(tabulate(results, ["What", "Measured"], "github", disable_numparse=True))
