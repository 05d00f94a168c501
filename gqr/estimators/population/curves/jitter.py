"""Spread rounded outcomes over their intervals before the fit.

Otherwise groups that are alike have quantiles that jump together, and an effect under one unit shows only at the jumps.
"""

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.refit import FittedRows

# The multiples of this number fill the unit interval more evenly than those of any other, or than random draws.
GOLDEN = (np.sqrt(5) - 1) / 2
# Under this share of the spread within groups, the jumps move an effect in the tails by 5% at the most.
FINE = 0.1


def is_coarse(unit: float, rows: FittedRows) -> bool:
    return unit > FINE * float(np.median(rows.summaries.outcome_spreads))


def jittered(rows: FittedRows, unit: float) -> Floats:
    """They depend neither on the order of the rows nor on the groups' labels."""
    sizes, values = rows.summaries.groups.sizes, rows.values
    starts, groups = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort([rows.sampling_weights, *values[::-1], groups])
    # Each group starts elsewhere in the sequence, by the sum of its outcomes in whole units.
    phases = rows.group_sums(np.round((values[0] - values[0].min()) / unit))
    offsets = np.empty(len(order))
    offsets[order] = ((np.arange(len(order)) + (phases - starts)[groups]) * GOLDEN) % 1 - 0.5
    return values[0] + unit * offsets
