"""Sort the rows by group, and tell a column that varies within groups from one that only carries rounding noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.expressions.variables import Variable

# Comparing in chunks keeps the temporaries in the cache, and stops early on a column that varies.
_CHUNK = 1 << 16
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
    order: Ints  # (rows,) the kept rows by group
    starts: Ints  # (groups + 1,)
    in_order: bool  # every row is kept, and stays where it is

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def firsts(self) -> Ints:
        """Each group's first row in the data."""
        return self.order[self.starts[:-1]]

    def gather(self, values: Floats) -> Floats:
        """A column of the data at the kept rows, sorted by group."""
        return values if self.in_order else values.take(self.order)

    def first_varying(self, variable: Variable) -> int | None:
        """A group in which the variable takes two values, if there is any."""
        values = variable.values
        first_values = values[self.firsts]
        for start in range(0, len(values), _CHUNK):
            rows = slice(start, start + _CHUNK)
            differs = values[rows] != first_values.take(self.codes[rows])
            if self.keep is not None:
                differs &= self.keep[rows]
            if differs.any():
                return int(self.codes[rows][differs.argmax()])
        return None

    def ranges(self, values: Floats) -> tuple[Floats, Floats]:
        """Each group's least and greatest value of a sorted column."""
        return np.minimum.reduceat(values, self.starts[:-1]), np.maximum.reduceat(values, self.starts[:-1])

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])


def sort_by_group(codes: Ints, sizes: Ints, keep: Bools | None) -> RowOrder:
    """Sort the kept rows by group, given how many each group keeps; groups with none disappear."""
    order = np.arange(len(codes)) if keep is None else np.flatnonzero(keep)
    kept_codes = codes if keep is None else codes[order]
    is_sorted = bool((kept_codes[1:] >= kept_codes[:-1]).all())
    if not is_sorted:
        # Sorting (group, row) as one number is several times faster than a stable argsort.
        bits = len(codes).bit_length()
        order |= kept_codes << bits
        order.sort()
        order &= (1 << bits) - 1
    present = sizes > 0
    if not present.all():
        codes = np.maximum(np.cumsum(present) - 1, 0)[codes]
    starts = np.concatenate([[0], np.cumsum(sizes[present])])
    return RowOrder(codes=codes, keep=keep, order=order, starts=starts, in_order=is_sorted and keep is None)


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
