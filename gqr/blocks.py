"""Passes over many rows, a block at a time and on threads.

NumPy lets other threads run during each operation, and a block's temporaries stay in the cache. The blocks do not
depend on the number of threads, so neither do the results. `np.errstate` does not reach another thread: set it inside
the function.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from gqr.arrays import Ints
from gqr.threads import ThreadOptions

Item = TypeVar("Item")
Result = TypeVar("Result")

# Two or three temporaries of this many numbers fit in a core's own cache.
BLOCK_ROWS = 1 << 16
# A pass over fewer rows is over before threads have started.
ROWS_WORTH_THREADS = 1 << 19
# Enough for the threads to finish together, and few enough that handing them out costs nothing.
TASKS_PER_THREAD = 8


class GroupBlock(NamedTuple):
    """Some neighbouring groups, of rows that are sorted by group."""

    groups: slice
    rows: slice
    starts: Ints  # (groups + 1,) counted from the block's first row


def map_items(
    function: Callable[[Item], Result], items: Sequence[Item], row_count: int, threads: ThreadOptions
) -> list[Result]:
    """The function of each item, in order. The items are the columns or the blocks of a table with so many rows."""
    if threads.count == 1 or row_count < ROWS_WORTH_THREADS or len(items) < 2:
        return [function(item) for item in items]
    size = max(len(items) // (TASKS_PER_THREAD * threads.count), 1)
    tasks = [items[first : first + size] for first in range(0, len(items), size)]
    with ThreadPoolExecutor(threads.count, thread_name_prefix="gqr") as pool:
        by_task = pool.map(lambda task: [function(item) for item in task], tasks)
        return [result for results in by_task for result in results]


def map_blocks(
    function: Callable[[slice], Result], row_count: int, threads: ThreadOptions, size: int = BLOCK_ROWS
) -> list[Result]:
    """The function of each block of rows, in order."""
    blocks = [slice(first, min(first + size, row_count)) for first in range(0, row_count, size)]
    return map_items(function, blocks, row_count, threads)


def map_group_blocks(function: Callable[[GroupBlock], Result], starts: Ints, threads: ThreadOptions) -> list[Result]:
    """The same for blocks of whole groups, given the groups' first rows and then the number of rows."""
    row_count = int(starts[-1])
    if row_count <= BLOCK_ROWS:
        return [function(GroupBlock(slice(0, len(starts) - 1), slice(0, row_count), starts))]
    cuts = np.unique(np.searchsorted(starts, [*range(0, row_count, BLOCK_ROWS), row_count]))
    blocks = [
        GroupBlock(slice(first, last), slice(starts[first], starts[last]), starts[first : last + 1] - starts[first])
        for first, last in pairwise(cuts.tolist())
    ]
    return map_items(function, blocks, row_count, threads)
