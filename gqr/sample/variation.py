"""Tell a column that varies within groups from one that only carries rounding noise."""

import numpy as np

from gqr.arrays import Bools, Floats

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
