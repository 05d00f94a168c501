"""The exact kernel and the first wait, beside those of release 0.1.0: python -m benchmarks.speed.kernel

Everything runs on one thread and is timed in processor seconds. The two take turns, and each keeps its best time.
"""

import tempfile
from pathlib import Path

import numpy as np
from tabulate import tabulate

from benchmarks.speed import processes
from benchmarks.speed.regression import ROOT, best_times, checked_out

RELEASE = "586ae90"
# How many times as fast as the release, by the timing's name in `regression.py`.
KERNEL_TARGETS = {
    "first stage 25, 2": 1.3,
    "first stage 200, 5": 1.5,
    "first stage 200, 5, heaped": 1.5,
    "first stage 5000, 5": 1.5,
    "first stage 2000, 12": 2.0,
}
FIRST_FIT_TARGETS = {"y ~ z": 2.0, "y ~ 1": None}
FIRST_FIT_TURNS = 3
FIRST_FIT = """
import sys, time
sys.path.insert(0, {folder!r})
import gqr
data = gqr.simulate.clp_design(50, 50).data
start = time.process_time()
gqr.first_stage({formula!r}, data, group="group")
print(time.process_time() - start)
"""


def first_fit(formula: str, folder: Path) -> float:
    """With nothing in numba's cache."""
    with tempfile.TemporaryDirectory() as cache:
        return float(processes.output_of(FIRST_FIT.format(formula=formula, folder=str(folder)), NUMBA_CACHE_DIR=cache))


def row(name: str, times: np.ndarray, target: float | None) -> tuple[str, ...]:
    before, now = times
    return name, f"{before:.3g}", f"{now:.3g}", f"{before / now:.2f}x", f"{target}x" if target else ""


def main() -> None:
    with checked_out(RELEASE) as release:
        folders = [release, ROOT]
        rows = [row(name, best_times(name, folders, "process_time"), target) for name, target in KERNEL_TARGETS.items()]
        for formula, target in FIRST_FIT_TARGETS.items():
            times = [[first_fit(formula, folder) for folder in folders] for _ in range(FIRST_FIT_TURNS)]
            rows.append(row(f"first fit of {formula}", np.min(times, axis=0), target))
    print(tabulate(rows, ["Seconds", RELEASE, "Now", "Gain", "Target"], "github", disable_numparse=True))


if __name__ == "__main__":
    main()
