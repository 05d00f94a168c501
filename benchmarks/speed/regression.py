"""gqr's own timings beside those of another commit: python -m benchmarks.speed.regression COMMIT [names]

The two take turns, and each keeps its best time. The fits are plain ones, since a commit's defaults may differ.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from tabulate import tabulate

import gqr
from benchmarks import PLAIN
from benchmarks.speed import designs, processes
from benchmarks.speed.designs import QUANTILES
from benchmarks.speed.turns import ROOT, checked_out, take_turns

Action = Callable[[], object]


def first_stage(groups: int, rows: int, p: int, heaped: bool = False, threads: int = 1) -> Action:
    data, formula = designs.groups_of(np.full(groups, rows), p, heaped)
    return partial(
        gqr.first_stage, formula, data, group="g", quantiles=QUANTILES, threads=threads, bias_correction=False
    )


def food_stamps() -> Action:
    options = {"group": ["county", "time"], "cluster": "county", "quantiles": QUANTILES}
    return partial(gqr.md, designs.BIRTH_FORMULA, designs.births(1.0), **options, **PLAIN)


def smoothed() -> Action:
    data, formula = designs.groups_of(np.full(2000, 200), 5)
    options = {"group": "g", "quantiles": QUANTILES, "group_quantiles": 0.5, "bandwidth": "conquer", "threads": 1}
    return partial(gqr.chen, formula, data, **options, **PLAIN)


def small(method: str, **options: object) -> Action:
    design = gqr.simulate.clp_design(200, 25)
    return partial(getattr(gqr, method), design.formula, design.data, group="group", **options, **PLAIN)


def band() -> Action:
    design = gqr.simulate.clp_design(3000, 50)
    fit = gqr.md(design.formula, design.data, group="group", quantiles=QUANTILES, **PLAIN)
    return partial(fit.uniform_band, "x", draws=2000)


def in_new_process(code: str) -> Action:
    return partial(processes.output_of, code)


def first_fit() -> None:
    with tempfile.TemporaryDirectory() as cache:
        processes.output_of(f"import gqr; {processes.SMALL_FIT}", NUMBA_CACHE_DIR=cache)


# By name: what prepares the action, and how many turns each side takes.
TIMINGS: dict[str, tuple[Callable[[], Action], int]] = {
    "first stage 25, 2": (partial(first_stage, 40_000, 25, 2), 5),
    "first stage 200, 5": (partial(first_stage, 5000, 200, 5), 5),
    "first stage 200, 5, heaped": (partial(first_stage, 5000, 200, 5, heaped=True), 5),
    "first stage 5000, 5": (partial(first_stage, 200, 5000, 5), 5),
    "first stage 2000, 12": (partial(first_stage, 200, 2000, 12), 5),
    "two threads": (partial(first_stage, 20_000, 200, 5, threads=2), 3),
    "food stamps": (food_stamps, 3),
    "smoothed": (smoothed, 3),
    "small md": (partial(small, "md"), 300),
    "small clp": (partial(small, "clp", at="mean"), 300),
    "small chen": (partial(small, "chen", at="mean"), 100),
    "band": (band, 300),
    "import": (partial(in_new_process, "import gqr"), 7),
    "later process": (partial(in_new_process, f"import gqr; {processes.SMALL_FIT}"), 5),
    "first fit": (lambda: first_fit, 2),
}


def serve(name: str) -> None:
    """Time the action once for each line of input."""
    warnings.simplefilter("ignore", gqr.GqrWarning)
    action = TIMINGS[name][0]()
    print(flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        action()
        print(time.perf_counter() - start, flush=True)


def best_times(name: str, folders: list[Path]) -> np.ndarray:
    code = f"from benchmarks.speed.regression import serve; serve({name!r})"
    return take_turns(code, folders, TIMINGS[name][1]).min(axis=0)[:, 0]


def main(commit: str, names: list[str]) -> None:
    rows = []
    with checked_out(commit) as other:
        for name in TIMINGS:
            if not names or any(part in name for part in names):
                before, now = best_times(name, [other, ROOT])
                rows.append((name, f"{before:.4g}", f"{now:.4g}", f"{now / before:.2f}"))
    print(tabulate(rows, ["Seconds", commit, "Now", "Ratio"], "github", disable_numparse=True))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
