"""Run a kernel over groups on a pool of threads, with progress and a prompt stop on Ctrl-C."""

import sys
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Ints
from gqr.stage1.kernels.workspace import Batch, workspace

# Work is counted in rows x columns x quantiles, of which a core does some 200 million a second.
# Less than this is over before a thread has started.
TRIVIAL = 500_000
# A task this large makes the cost of handing it out negligible.
TASK = 8_000_000
# A group this large, with over a quarter of all rows, is shared out by quantile.
GIANT = 50_000
QUANTILES_A_TASK = 5
SECONDS_BEFORE_PROGRESS = 1.0


@dataclass(frozen=True)
class ThreadOptions:
    threads: int = 1
    progress: bool | None = False  # None shows it for long work, at a terminal or in a notebook
    chosen: bool = False  # the user gave the number of threads

    @property
    def shows_progress(self) -> bool:
        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        return watched if self.progress is None else self.progress


class _Task(NamedTuple):
    groups: Ints
    first: int
    last: int
    rows: int  # of its largest group
    work: float


def run(
    kernel: Callable[..., None],
    batch: Batch,
    groups: Ints,
    quantiles: int,
    pace: ThreadOptions,
    label: str,
    *arguments: Any,
) -> None:
    """Call `kernel(batch, groups, workspace, first, last, *arguments)` until all groups and quantiles are done."""
    columns, halt = len(batch.values), np.zeros(1, np.int64)
    sizes = np.diff(batch.starts)[groups]

    def perform(task: _Task) -> float:
        kernel(batch, task.groups, workspace(task.rows, columns, halt), task.first, task.last, *arguments)
        return task.work

    whole = _Task(groups, 0, quantiles, int(sizes.max(initial=1)), float(sizes.sum()) * columns * quantiles)
    if whole.work < TRIVIAL and whole.rows < GIANT and not pace.progress:
        perform(whole)
        return
    perform(_Task(groups[:0], 0, 0, 1, 0))  # Compile here, where Ctrl-C can reach.
    tasks = _share_out(groups, sizes, columns, quantiles, pace.threads)
    bar = _progress_bar(pace, label, sum(task.work for task in tasks))
    pool = ThreadPoolExecutor(pace.threads, thread_name_prefix="gqr")
    try:
        pending = {pool.submit(perform, task) for task in tasks}
        while pending:
            done, pending = wait(pending, 0.2, FIRST_COMPLETED if bar else "ALL_COMPLETED")
            work = sum(future.result() for future in done)
            if bar:
                bar.update(work)
    finally:
        halt[0] = 1
        pool.shutdown(cancel_futures=True)
        if bar:
            bar.close()


def _share_out(groups: Ints, sizes: Ints, columns: int, quantiles: int, threads: int) -> list[_Task]:
    """Tasks with the largest groups first, so that the threads finish together."""
    order = np.argsort(-sizes, kind="stable")
    groups, sizes = groups[order], sizes[order]
    giants = int(((sizes >= GIANT) & (4 * sizes > sizes.sum())).sum())
    tasks = []
    for k in range(giants):  # The cut must not depend on the threads, or the rounding would.
        for part in np.array_split(np.arange(quantiles), -(-quantiles // QUANTILES_A_TASK)):
            work = float(sizes[k]) * columns * len(part)
            tasks.append(_Task(groups[k : k + 1], int(part[0]), int(part[-1]) + 1, int(sizes[k]), work))
    groups, sizes = groups[giants:], sizes[giants:]
    works = sizes * float(columns * quantiles)
    before = np.cumsum(works) - works
    size = min(TASK, max(works.sum() / (16 * threads), TRIVIAL / 2))
    cuts = [*np.flatnonzero(np.diff(before // size, prepend=-1)), len(groups)]
    for start, stop in pairwise(cuts):
        tasks.append(_Task(groups[start:stop], 0, quantiles, int(sizes[start]), float(works[start:stop].sum())))
    return tasks


def _progress_bar(pace: ThreadOptions, label: str, total: float) -> Any:
    if not pace.shows_progress or (total < TASK and not pace.progress):
        return None
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=label,
        delay=0 if pace.progress else SECONDS_BEFORE_PROGRESS,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
