"""The permutation interval: the smallest that holds every constant effect which the test does not reject."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.inference.inversion import farthest_accepted
from gqr.stage2.shifted_t import shifted_t

# In standard errors from the estimate. So far out, only reassignments that tie with the sample's own still count.
DISTANCES = np.append(0, 2 ** np.concatenate([np.arange(-2, 7, 0.25), np.arange(7, 21)]))
# A constant effect must move the estimate by as much, up to a solver's tolerance.
ONE_FOR_ONE = 1e-5
# A p-value that equals 1 − level rejects, however the two are rounded.
TIE = 1e-12

NOT_LINEAR = (
    "This fit is solved anew for each reassignment, and an interval would need all of that again for every effect "
    "that it tries. Use the fit's own conf_int()."
)
NOT_AN_EFFECT = (
    "The interval is of a constant effect of one unit of the treatment, which a lead does not estimate, and nor does "
    "a dose's effect at an event time."
)


def follows_effect(observed: Floats) -> Bools:
    """For the sample's own `shift_sums`."""
    return np.abs(observed[..., 1] - 1) < ONE_FOR_ONE


def permutation_interval(
    observed: Floats, drawn: Floats, p_value: Callable[[Floats, Floats], Floats], level: float
) -> tuple[float, float]:
    """Of one estimate, from its `shift_sums` in the sample `(5,)` and in the reassignments `(draws, 5)`."""
    estimate, error = observed[0], np.sqrt(observed[2])
    drawn = np.asfortranarray(drawn)[:, None]

    def accepts(side: int, distances: Floats) -> Bools:
        effects = estimate + side * distances
        p_values = p_value(np.abs(shifted_t(observed, effects)), np.abs(shifted_t(drawn, effects)))
        return p_values > 1 - level + TIE

    # With zero among the effects tried, the interval holds it whenever the p-value says so.
    distances = np.union1d(error * DISTANCES, abs(estimate))
    below, above = (farthest_accepted(partial(accepts, side), distances) for side in (-1, 1))
    return estimate - below, estimate + above
