"""gqr's own timings beside those of another commit: python -m benchmarks.speed.regression COMMIT [names]

The two take turns, so that a slow spell of the machine falls on both, and each keeps its best time.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from tabulate import tabulate

import gqr
from benchmarks.speed import designs, processes
from benchmarks.speed.designs import QUANTILES

ROOT = Path(__file__).parents[2]
Action = Callable[[], object]


def first_stage(groups: int, rows: int, p: int, heaped: bool = False, threads: int = 1) -> Action:
    data, formula = designs.groups_of(np.full(groups, rows), p, heaped)
    return partial(gqr.first_stage, formula, data, group="g", quantiles=QUANTILES, threads=threads)


def food_stamps() -> Action:
    options = {"group": ["county", "time"], "cluster": "county", "quantiles": QUANTILES}
    return partial(gqr.md, designs.BIRTH_FORMULA, designs.births(1.0), **options)


def smoothed() -> Action:
    data, formula = designs.groups_of(np.full(2000, 200), 5)
    options = {"group": "g", "quantiles": QUANTILES, "group_quantiles": 0.5, "bandwidth": "conquer", "threads": 1}
    return partial(gqr.chen, formula, data, **options)


def small(method: str, **options: object) -> Action:
    design = gqr.simulate.clp_design(200, 25)
    return partial(getattr(gqr, method), design.formula, design.data, group="group", **options)


def band() -> Action:
    design = gqr.simulate.clp_design(3000, 50)
    fit = gqr.md(design.formula, design.data, group="group", quantiles=QUANTILES)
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
    for _ in sys.stdin:
        start = time.perf_counter()
        action()
        print(time.perf_counter() - start, flush=True)


def best_times(name: str, folders: list[Path]) -> np.ndarray:
    """With the gqr that lies in each folder, and these benchmarks."""
    command = [sys.executable, "-c", f"from benchmarks.speed.regression import serve; serve({name!r})"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environments = [os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])} for folder in folders]
    servers = [
        subprocess.Popen(command, cwd=folder, env=environment, **pipes)
        for folder, environment in zip(folders, environments, strict=True)
    ]

    def one_time(server: subprocess.Popen) -> float:
        print(file=server.stdin, flush=True)
        return float(server.stdout.readline())

    times = [[one_time(server) for server in servers] for _ in range(TIMINGS[name][1])]
    for server in servers:
        server.communicate()
    return np.min(times, axis=0)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with that commit's gqr."""
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(["git", "archive", commit, "gqr"], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        for folder in (other, ROOT):  # As an installed package is.
            compileall.compile_dir(Path(folder, "gqr"), quiet=1)
        yield Path(other)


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
