"""Which samples `bias_correction="auto"` corrects, and which groups and fits are never corrected."""

import numpy as np

from gqr.arrays import Floats, Ints

# With this many rows for each coefficient, a quantile's bias is a few hundredths of the outcome's standard deviation.
ROWS_PER_COEFFICIENT = 50
# Above this many rows the bias is negligible.
MOST_ROWS = 1_000
# A fit lies on a mass point, where it has no bias, if it passes through this many rows more than it has coefficients,
# and through more than this share of the group. A floor or a ceiling counts if it holds that share of all rows.
MASS_POINT_SURPLUS = 3
MASS_POINT_SHARE = 0.25
# An outcome further from its group's median fit than this many median distances, about 13 standard deviations of a
# normal one, counts as lying at that fence. So a code such as 999999 moves the correction no more than it moves a fit.
FENCE = 20.0
# With own slopes it is nearer. Heavy tails make the correction overshoot, and this takes a third off that for t(3).
OWN_SLOPES_FENCE = 10.0


def are_large(sizes: Ints | Floats, ranks: Ints) -> bool:
    """Whether the groups are as large as the papers assume. `ranks` counts each one's coefficients."""
    # A slope's error shrinks with the number of groups, and its bias does not.
    needed = max(ROWS_PER_COEFFICIENT, len(sizes) if ranks.max() > 1 else 0)
    return bool(np.median(sizes / ranks) >= needed or sizes.min() > MOST_ROWS)
