"""Run a kernel over groups on a pool of threads, with progress and a prompt stop on Ctrl-C."""

import math
from collections.abc import Callable
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Ints
from gqr.stage1.kernels.workspace import Batch, workspace
from gqr.threads import ThreadOptions

# Work is counted in rows x columns x quantiles, of which a core does some 200 million a second.
# Less than this is over before a thread has started.
TRIVIAL_WORK = 500_000
# A task this large makes the cost of handing it out negligible.
TASK_WORK = 8_000_000
# A group with this many rows, and over a quarter of all rows, is shared out by quantile.
GIANT_ROWS = 50_000
QUANTILES_PER_TASK = 5
TASKS_PER_THREAD = 16
# A group is large if this many of them would be a thread's whole share.
LARGE_GROUPS_A_THREAD = 200
SECONDS_BETWEEN_CHECKS = 0.2


class _KernelTask(NamedTuple):
    groups: Ints
    quantiles: range
    largest_size: int
    work: float


def run(
    kernel: Callable[..., None],
    batch: Batch,
    groups: Ints,
    quantile_count: int,
    threads: ThreadOptions,
    label: str,
    *arguments: Any,
) -> None:
    """Call `kernel(batch, groups, workspace, first, last, *arguments)` until all groups and quantiles are done."""
    column_count = len(batch.values)
    sizes = np.diff(batch.starts)[groups]
    halt = np.zeros(1, np.int64)

    def perform(task: _KernelTask) -> float:
        memory = workspace(task.largest_size, column_count, halt)
        kernel(batch, task.groups, memory, task.quantiles.start, task.quantiles.stop, *arguments)
        return task.work

    work = float(sizes.sum()) * column_count * quantile_count
    everything = _KernelTask(groups, range(quantile_count), int(sizes.max(initial=1)), work)
    if work < TRIVIAL_WORK and everything.largest_size < GIANT_ROWS and not threads.progress:
        perform(everything)
        return
    perform(_KernelTask(groups[:0], range(0), 1, 0))  # Compile here, where Ctrl-C can reach.
    tasks = _share_out(groups, sizes, column_count, quantile_count, threads.count)
    bar = threads.progress_bar(label, work) if work >= TASK_WORK or threads.progress else None
    pool = ThreadPoolExecutor(threads.count, thread_name_prefix="gqr")
    try:
        pending = {pool.submit(perform, task) for task in tasks}
        while pending:
            done, pending = wait(pending, SECONDS_BETWEEN_CHECKS, FIRST_COMPLETED if bar else ALL_COMPLETED)
            work_done = sum(future.result() for future in done)
            if bar:
                bar.update(work_done)
    finally:
        halt[0] = 1
        pool.shutdown(cancel_futures=True)
        if bar:
            bar.close()


def _share_out(
    groups: Ints, sizes: Ints, column_count: int, quantile_count: int, thread_count: int
) -> list[_KernelTask]:
    """Tasks with the large groups first, so that the threads finish together."""
    is_large = (sizes >= GIANT_ROWS) | (sizes * LARGE_GROUPS_A_THREAD * thread_count > sizes.sum())
    order = np.argsort(-sizes * is_large, kind="stable")  # The others stay in the order in which memory has them.
    groups, sizes = groups[order], sizes[order]
    giant_count = int(((sizes >= GIANT_ROWS) & (4 * sizes > sizes.sum())).sum())
    tasks = []
    for giant in range(giant_count):
        # The cut must not depend on the threads, or the rounding would.
        for part in np.array_split(np.arange(quantile_count), math.ceil(quantile_count / QUANTILES_PER_TASK)):
            quantiles = range(int(part[0]), int(part[-1]) + 1)
            work = float(sizes[giant]) * column_count * len(quantiles)
            tasks.append(_KernelTask(groups[giant : giant + 1], quantiles, int(sizes[giant]), work))

    groups, sizes = groups[giant_count:], sizes[giant_count:]
    work_by_group = sizes * float(column_count * quantile_count)
    work_before = np.cumsum(work_by_group) - work_by_group
    task_work = np.clip(work_by_group.sum() / (TASKS_PER_THREAD * thread_count), TRIVIAL_WORK / 2, TASK_WORK)
    task_starts = np.flatnonzero(np.diff(work_before // task_work, prepend=-1))
    for start, stop in pairwise([*task_starts, len(groups)]):
        work = float(work_by_group[start:stop].sum())
        tasks.append(_KernelTask(groups[start:stop], range(quantile_count), int(sizes[start:stop].max()), work))
    return tasks
