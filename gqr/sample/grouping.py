"""Sort the rows by group, and tell a column that varies within groups from one that only carries rounding noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.blocks import BLOCK_ROWS, GroupBlock, map_blocks, map_group_blocks
from gqr.expressions.variables import Variable
from gqr.sample.sorting import find_places, is_sorted
from gqr.threads import ThreadOptions

# Values this close, relative to their size, differ by rounding in any column.
ROUNDING = 1e-14
# So do values this close in a column that is meant to be constant; single precision leaves as much.
NOISE = 1e-6
# A spread within groups that is a smaller share than this of the column's whole range may be noise.
NEGLIGIBLE_SHARE = 1e-3
# Arithmetic in single precision leaves values this many representable numbers apart.
SINGLE_PRECISION_STEPS = 2
# Dates and times count in days or seconds, so a smaller spread is not one of theirs.
CALENDAR_STEP = 0.5
# Beyond this, double precision has too few fractions for a whole number to mean anything.
LARGEST_WHOLE = 1e14


@dataclass(frozen=True)
class RowOrder:
    """Where the kept rows of the data go."""

    codes: Ints  # (data rows,) each row's group; anything for a row that is not kept
    keep: Bools | None  # (data rows,) None if every row is kept
    places: Ints | None  # (data rows,) where each kept row goes; None if those are sorted already
    starts: Ints  # (groups + 1,)
    firsts: Ints  # (groups,) each group's first row in the data
    threads: ThreadOptions  # for passes over the rows

    @property
    def row_count(self) -> int:
        return int(self.starts[-1])

    @property
    def in_order(self) -> bool:
        """Every row is kept, and stays where it is."""
        return self.places is None and self.keep is None

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def order(self) -> Ints:
        """`(rows,)`: the kept rows by group."""
        return self.arrange(np.arange(len(self.codes)))

    def arrange(self, values: Floats, out: Floats | None = None) -> Floats:
        """A column of the data at the kept rows, sorted by group.

        Sending each row to its place is three times as fast as fetching each place's row, since it writes to only
        one spot for each group at a time, and those stay in the cache.
        """
        places, keep = self.places, self.keep
        if places is None and out is None:
            return values if keep is None else values[keep]
        arranged = np.empty(self.row_count, values.dtype) if out is None else out
        if places is None:
            kept = self.arrange(values)
            map_blocks(lambda rows: np.copyto(arranged[rows], kept[rows]), len(kept), self.threads)
            return arranged

        def send(rows: slice) -> None:
            own = slice(None) if keep is None else keep[rows]
            arranged[places[rows][own].astype(np.intp)] = values[rows][own]  # NumPy's quick path takes only that type.

        map_blocks(send, len(values), self.threads)
        return arranged

    def arrange_variable(self, variable: Variable) -> Variable:
        if self.in_order:
            return variable
        missing = variable.missing
        if missing is not None:
            missing = self.arrange(missing) if self.keep is None or (missing & self.keep).any() else None
        return replace(variable, values=self.arrange(variable.values), missing=missing)

    def first_varying(self, variable: Variable) -> int | None:
        """A group in which the variable takes two values, if there is any."""
        values = variable.values
        first_values = values[self.firsts]

        def varying_in(rows: slice) -> int | None:
            differs = values[rows] != first_values.take(self.codes[rows])
            if self.keep is not None:
                differs &= self.keep[rows]
            return int(self.codes[rows][differs.argmax()]) if differs.any() else None

        # A column that varies mostly does so in its first rows.
        if (group := varying_in(slice(BLOCK_ROWS))) is not None or len(values) <= BLOCK_ROWS:
            return group
        return next((group for group in map_blocks(varying_in, len(values), self.threads) if group is not None), None)

    def ranges(self, values: Floats) -> tuple[Floats, Floats]:
        """Each group's least and greatest value of a sorted column."""
        return self.ranges_of(lambda block: values[block.rows])

    def ranges_of(self, values_in: Callable[[GroupBlock], Floats]) -> tuple[Floats, Floats]:
        """The same for a column that is made a block at a time."""

        def ends(block: GroupBlock) -> tuple[Floats, Floats]:
            values = values_in(block)
            return np.minimum.reduceat(values, block.starts[:-1]), np.maximum.reduceat(values, block.starts[:-1])

        lows, highs = zip(*map_group_blocks(ends, self.starts, self.threads), strict=True)
        return np.concatenate(lows), np.concatenate(highs)

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])


def sort_by_group(codes: Ints, sizes: Ints, keep: Bools | None, threads: ThreadOptions) -> RowOrder:
    """Sort the kept rows by group, given how many each group keeps; groups with none disappear."""
    present = sizes > 0
    if not present.all():
        codes = np.maximum(np.cumsum(present) - 1, 0).astype(codes.dtype)[codes]
    starts = np.concatenate([[0], np.cumsum(sizes[present])])
    places = None
    if is_sorted(codes, keep, threads):
        firsts = starts[:-1] if keep is None else np.flatnonzero(keep)[starts[:-1]]
    else:
        places, firsts = find_places(codes, starts, keep, threads)
    return RowOrder(codes=codes, keep=keep, places=places, starts=starts, firsts=firsts, threads=threads)


def varies_in_groups(low: Floats, high: Floats, meant_constant: bool) -> Bools:
    """Whether a column varies by more than rounding in each group, given its least and greatest value there."""
    spread = high - low
    size = np.maximum(-low, high)
    whole_range = high.max() - low.min()
    beyond_rounding = spread > ROUNDING * size
    beyond_noise = spread > NOISE * size + ROUNDING * whole_range
    if not (beyond_rounding & ~beyond_noise).any():
        return beyond_noise if meant_constant else beyond_rounding
    is_negligible = spread.max() < NEGLIGIBLE_SHARE * whole_range
    if _is_like_dates(low, high, is_negligible):
        return beyond_rounding
    if meant_constant or (is_negligible and not beyond_noise.any()):
        return beyond_noise
    return beyond_rounding


def _is_like_dates(low: Floats, high: Floats, is_negligible: bool) -> bool:
    """Whether small differences between large values are real, as between 20200101 and 20200102."""
    spread = high - low
    if spread.max() < CALENDAR_STEP:
        return False
    ends = np.stack([low, high])
    with np.errstate(over="ignore", invalid="ignore"):
        single = ends.astype(np.float32)
        steps = spread / np.spacing(np.abs(single).max(axis=0))
    if (single == ends).all() and (steps <= SINGLE_PRECISION_STEPS).all():
        return False
    are_whole = (ends == np.round(ends)).all() and np.abs(ends).max() < LARGEST_WHOLE
    return bool(are_whole or not is_negligible)
