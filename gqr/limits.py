"""The sizes beyond which gqr refuses at once, instead of exhausting time or memory."""

import os
from functools import cache
from pathlib import Path

from gqr.errors import DataError

FORMULA_LENGTH = 20_000
FORMULA_NESTING = 30
TERMS = 2_000
QUANTILES = 1_000
# Chen's pairs of a quantile and a group quantile, each of which is a regression of its own.
QUANTILE_PAIRS = 20_000
# Dummies from a text column that the formula does not wrap in C().
UNASKED_DUMMIES = 100
COLUMNS = 3_000
MICRO_COLUMNS = 500
# Columns of one spline, and the degree of a spline or polynomial.
BASIS_COLUMNS = 1_000
DEGREE = 100
# Numbers in a sequence such as 1:5.
SEQUENCE_LENGTH = 1_000_000
# Dummies that stand in for fe() in a quantile regression across groups: dense ones, and Chen's sparse ones
# besides those of its largest effect.
EFFECT_DUMMIES = 500
SPARSE_DUMMIES = 20_000
# Clusters in a jackknife that has to refit the second stage for each.
REFITS = 5_000
DRAWS = 10_000_000


@cache
def _machine_memory() -> float:
    """Bytes in the machine, or in its container if that has fewer."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def _memory() -> float:
    """Bytes that this process may use, which `ulimit -v` or a cluster's scheduler may have capped."""
    try:
        import resource
    except ImportError:  # Windows has no such cap.
        return _machine_memory()
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    return _machine_memory() if cap == resource.RLIM_INFINITY else min(_machine_memory(), cap)


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse an array of this many 64-bit numbers if it would take over half of the memory."""
    if 8 * numbers > _memory() / 2:
        raise DataError(
            f"{what} would need {8 * numbers / 1e9:,.1f} GB, over half of the "
            f"{_memory() / 1e9:,.1f} GB that this process may use. {remedy}"
        )
