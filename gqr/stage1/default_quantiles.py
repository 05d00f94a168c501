"""The quantiles that are fitted when the user names none, and those that a sample is too small for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gqr.errors import listing
from gqr.stage1.summaries import Summaries

DEFAULT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# Ten rows are enough for 0.9, though 1 − 0.9 is a hair under a tenth.
ROUNDING = 1e-9


def too_extreme(quantiles: Sequence[float], size: float) -> list[float]:
    """The quantiles beyond which a sample of this size expects less than one observation."""
    return [quantile for quantile in quantiles if size * min(quantile, 1 - quantile) < 1 - ROUNDING]


def within_reach(summaries: Summaries) -> Summaries:
    """Summaries at the default quantiles, without those that the median group is too small for. The median stays."""
    size = float(np.median(summaries.observation_counts))
    extreme = [quantile for quantile in too_extreme(DEFAULT_QUANTILES, size) if quantile != 0.5]
    if not extreme:
        return summaries
    kept = summaries.at_quantiles([quantile for quantile in DEFAULT_QUANTILES if quantile not in extreme])
    omission = f"without the quantiles {listing(extreme)}, since the median group has {size:g} rows"
    return replace(kept, omissions=(*kept.omissions, omission))
