"""The sizes beyond which gqr refuses at once, instead of exhausting time or memory."""

import os
from functools import cache
from pathlib import Path

from gqr.errors import DataError

FORMULA_LENGTH = 20_000
FORMULA_NESTING = 30
TERMS = 2_000
QUANTILES = 1_000
# Dummies from a text column that the formula does not wrap in C().
UNASKED_DUMMIES = 100
COLUMNS = 3_000
MICRO_COLUMNS = 500
# Dummies that stand in for fe() in Chen's quantile regression across groups.
EFFECT_DUMMIES = 500
# Clusters in a jackknife that has to refit the second stage for each.
REFITS = 5_000
DRAWS = 10_000_000


@cache
def _memory() -> float:
    """Bytes that this process may use: the machine's, or its container's if that is less."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse an array of this many 64-bit numbers if it would take over half of the memory."""
    if 8 * numbers > _memory() / 2:
        raise DataError(
            f"{what} would need {8 * numbers / 1e9:,.1f} GB, over half of this machine's "
            f"{_memory() / 1e9:,.0f} GB. {remedy}"
        )
