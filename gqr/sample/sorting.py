"""Find each row's place among rows sorted by group: a counting sort, in blocks that threads can share.

Counting each group's rows in each block says where that block's rows of the group go. Only a block is ever sorted, and
rows of one group keep their order.
"""

import numpy as np

from gqr.arrays import Bools, Ints
from gqr.blocks import BLOCK_ROWS, map_blocks
from gqr.threads import ThreadOptions

# A block has at least this many rows for each group, or its counts would cost more than its rows.
ROWS_PER_COUNT = 4


def position_type(count: int) -> type[np.signedinteger]:
    """For positions among so many. Each row's group and place are held throughout a fit, so their size counts."""
    return np.int32 if count <= np.iinfo(np.int32).max else np.int64


def count_rows(codes: Ints, group_count: int, keep: Bools | None, threads: ThreadOptions) -> Ints:
    """`(blocks, groups)`: the kept rows of each group in each block."""

    def count(rows: slice) -> Ints:
        return np.bincount(codes[rows] if keep is None else codes[rows][keep[rows]], minlength=group_count)

    by_block = map_blocks(count, len(codes), threads, _block_size(group_count))
    return np.array(by_block, np.int64).reshape(len(by_block), group_count)


def is_sorted(codes: Ints, keep: Bools | None, threads: ThreadOptions) -> bool:
    """Whether the kept rows are."""

    def ends(rows: slice) -> Ints | None:
        """A sorted block's first and last group."""
        kept = codes[rows] if keep is None else codes[rows][keep[rows]]
        return np.append(kept[:1], kept[-1:]) if (kept[1:] >= kept[:-1]).all() else None

    if (first := ends(slice(BLOCK_ROWS))) is None or len(codes) <= BLOCK_ROWS:
        return first is not None
    by_block = map_blocks(ends, len(codes), threads)
    of_sorted = [pair for pair in by_block if pair is not None]
    return len(of_sorted) == len(by_block) and bool((np.diff(np.concatenate(of_sorted)) >= 0).all())


def find_places(codes: Ints, starts: Ints, keep: Bools | None, threads: ThreadOptions) -> tuple[Ints, Ints]:
    """Each kept row's place `(data rows,)`, and each group's first row `(groups,)`, given the groups' first places."""
    group_count, size = len(starts) - 1, _block_size(len(starts) - 1)
    counts = count_rows(codes, group_count, keep, threads)
    earlier_counts = np.cumsum(counts, axis=0) - counts
    places = np.empty(len(codes), position_type(len(codes)))
    firsts = np.empty(group_count, np.int64)

    def place(rows: slice) -> None:
        own, earlier = counts[rows.start // size], earlier_counts[rows.start // size]
        order = _stable_order(codes[rows], None if keep is None else keep[rows])
        own_starts = np.cumsum(own) - own
        in_order = np.repeat(starts[:-1] + earlier - own_starts, own)
        in_order += np.arange(len(order))
        places[rows][order] = in_order.astype(places.dtype)
        begins_here = (earlier == 0) & (own > 0)
        firsts[begins_here] = rows.start + order[own_starts[begins_here]]

    map_blocks(place, len(codes), threads, size)
    return places, firsts


def _block_size(group_count: int) -> int:
    return max(BLOCK_ROWS, ROWS_PER_COUNT * group_count)


def _stable_order(codes: Ints, keep: Bools | None) -> Ints:
    """The kept rows by group. Sorting (group, row) as one number is several times faster than a stable argsort."""
    bits = len(codes).bit_length()
    order = np.left_shift(codes, bits, dtype=np.int64)
    order |= np.arange(len(codes))
    if keep is not None:
        order = order[keep]
    order.sort()
    order &= (1 << bits) - 1
    return order
