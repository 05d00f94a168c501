"""Spread rounded outcomes over their intervals before the fit.

Otherwise groups that are alike have quantiles that jump together, and an effect under one unit shows only at the jumps.
"""

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.parts import Part
from gqr.stage1.summaries import Summaries

# The multiples of this number fill the unit interval more evenly than those of any other, or than random draws.
GOLDEN = (np.sqrt(5) - 1) / 2
# Under this share of the spread within groups, the jumps move an effect in the tails by 5% at the most.
FINE = 0.1


def is_coarse(unit: float, summaries: Summaries) -> bool:
    return unit > FINE * float(np.median(summaries.outcome_spreads))


def jittered(part: Part, unit: float, lowest: float) -> Floats:
    """They depend neither on the order of the rows nor on the groups' labels. `lowest` is the least of all outcomes."""
    sizes, values = part.sizes, part.values
    starts, groups = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort([part.sampling_weights, *values[::-1], groups])
    # Each group starts elsewhere in the sequence, by the sum of its outcomes in whole units.
    phases = part.group_sums(np.round((values[0] - lowest) / unit))
    offsets = np.empty(len(order))
    offsets[order] = ((np.arange(len(order)) + (phases - starts)[groups]) * GOLDEN) % 1 - 0.5
    return values[0] + unit * offsets
