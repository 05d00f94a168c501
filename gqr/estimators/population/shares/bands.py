"""One band for both scenarios' shares at all thresholds, at each of many levels.

Whenever it holds the true shares, the quantiles of its edges hold the true quantiles, on mass points too
(Chernozhukov, Fernández-Val, Melly and Wüthrich 2020).
"""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.effects import EFFECT, as_estimates
from gqr.estimators.population.populations import Linearised
from gqr.estimators.population.refit import Refit
from gqr.inference.resampling.draws import Draws
from gqr.inference.small_sample import t_critical_values
from gqr.inference.uniform import largest_t_values, score_correlation
from gqr.stage2.cells import WHOLE

# How often the band may miss, falling. Any other level takes the next wider band, and the last one holds everything.
TAILS = np.array([*range(900, 200, -50), *range(200, 100, -10), *range(100, 10, -5), *range(10, -1, -1)]) / 1000
# Five of them pass the widest band.
DRAWS = Draws(5_000, seed=0)


def share_bands(refit: Refit, scenarios: Sequence[Linearised]) -> Floats | None:
    """`(scenarios, ends, tails, thresholds)`, each edge sorted. None if a term that they change has no errors."""
    from scipy.special import ndtr

    stacked = Linearised.stack(list(scenarios))
    if np.isnan(stacked.influences(refit)[0]).any():
        return None
    shares = as_estimates(refit, stacked, [EFFECT] * len(stacked.values), WHOLE)
    ends = np.tile(stacked.values, (2, len(TAILS), 1))
    has_error = shares.std_errors[:, 0] > 0
    if has_error.any():
        largest = largest_t_values(score_correlation(shares, shares.find(None)), np.inf, True, DRAWS)
        each_tail = np.minimum(2 * ndtr(-np.quantile(largest, 1 - TAILS[:-1])), TAILS[:-1])
        df = np.round(shares.df, 1)  # Each distinct one takes a search for a root.
        for position, tail in enumerate(each_tail):
            found = np.array(shares.intervals_within(t_critical_values(df, tail)))
            ends[:, position, has_error] = found[:, has_error, 0]
    ends[0, -1], ends[1, -1] = 0.0, 1.0
    return np.sort(np.stack(np.split(ends.clip(0, 1), len(scenarios), axis=-1)), axis=-1)
