"""Whole fits at the food-stamp study's size, beside another commit's: python -m benchmarks.speed.whole_job COMMIT

It prints Markdown, in about three minutes on two cores, and needs 8 GB of memory. A time is the best by the clock.
Memory is the most that the process grew during its first fit, beyond the data.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before numpy loads, so that gqr's own threads are the only ones.

import numpy as np
from tabulate import tabulate

import gqr
from benchmarks import PLAIN
from benchmarks.speed import designs
from benchmarks.speed.designs import QUANTILES
from benchmarks.speed.processes import with_peak_memory
from benchmarks.speed.turns import ROOT, checked_out, take_turns

Action = Callable[[], object]
# A fit to this share of the data first loads the libraries and the compiled code.
WARM_UP = 0.01


def on_births(method: Callable[..., object], share: float, **options: object) -> list[Action]:
    data = designs.births(share)
    return [partial(method, designs.BIRTH_FORMULA, data, group=["county", "time"], cluster="county", **options)]


def on_one_and_two_threads(share: float) -> list[Action]:
    data, formula = designs.groups_of(np.full(round(20_000 * share), 200), 5)
    fit = partial(gqr.first_stage, formula, data, group="g", quantiles=QUANTILES, bias_correction=False)
    return [partial(fit, threads=count) for count in (1, 2)]


# What prepares each job's actions, given a share of the full size.
JOBS: dict[str, Callable[[float], list[Action]]] = {
    "plain": partial(on_births, gqr.md, quantiles=QUANTILES, **PLAIN),
    "defaults": partial(on_births, gqr.md, quantiles=QUANTILES),
    "compare": partial(on_births, gqr.compare, group_quantiles=(0.25, 0.5, 0.75), **PLAIN),
    "threads": on_one_and_two_threads,
}


def serve(job: str, share: float) -> None:
    """For each line of input, print each action's seconds and bytes."""
    warnings.simplefilter("ignore", gqr.GqrWarning)
    for action in JOBS[job](WARM_UP):
        action()
    actions = JOBS[job](share)
    print(flush=True)
    for _ in sys.stdin:
        print(*(number for action in actions for number in with_peak_memory(action)), flush=True)


def measure(job: str, share: float, folders: list[Path], turns: int) -> np.ndarray:
    """`(folders, actions, 2)`: seconds and gigabytes."""
    code = f"from benchmarks.speed.whole_job import serve; serve({job!r}, {share})"
    numbers = take_turns(code, folders, turns).reshape(turns, len(folders), -1, 2)
    # A later fit reuses memory that the first has left in the process.
    return np.stack([numbers[..., 0].min(axis=0), numbers[0, ..., 1] / 1e9], axis=-1)


def row(name: str, before: np.ndarray, now: np.ndarray) -> list[str]:
    times = [f"{before[0]:.2f} s", f"{now[0]:.2f} s", f"{now[0] / before[0]:.2f}"]
    return [name, *times, f"{before[1]:.2f} GB", f"{now[1]:.2f} GB", f"{now[1] / before[1]:.2f}"]


def main(commit: str, share: float = 1.0) -> None:
    with checked_out(commit) as other:
        plain = measure("plain", share, [other, ROOT], turns=3)[:, 0]
        defaults = measure("defaults", share, [ROOT], turns=2)[0, 0]
        compare = measure("compare", share, [other, ROOT], turns=2)[:, 0]
        threads = measure("threads", share, [other, ROOT], turns=4)
    rows = [
        row("`md` at 19 quantiles, plain", *plain),
        row(f"The same with the defaults, beside {commit}'s plain fit", plain[0], defaults),
        row("`compare` at 5 quantiles and 3 group quantiles, plain", *compare),
        row("First stage of equal groups, one thread", *threads[:, 0]),
        row("The same on two threads", *threads[:, 1]),
        ["The gain from the second thread", *(f"{one / two:.2f}x" for one, two in threads[:, :, 0])],
    ]
    print(tabulate(rows, ["What", *2 * [commit, "Now", "Ratio"]], "github", disable_numparse=True))
    print(f"\nPlain is {', '.join(f'`{option}={value}`' for option, value in PLAIN.items())}.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
