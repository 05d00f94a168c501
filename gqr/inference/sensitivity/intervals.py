"""Invert the conditional test in each cell, and find the bound at which the interval first holds zero.

The test takes the errors as known. So each is first widened by the ratio of t's critical value to the normal one, at
its own degrees of freedom. That step is gqr's own. At a bound of zero it gives the fit's own interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats
from gqr.inference.estimates import Estimates
from gqr.inference.inversion import farthest_accepted
from gqr.inference.sensitivity.conditional_test import ConditionalTest, Steps
from gqr.inference.small_sample import t_critical_values

# The search for an end reaches this many errors beyond the identified set, and then looks far out for stray values.
REACH = 8
GRID = np.concatenate([np.linspace(0, 1, 100), 2.0 ** np.arange(1, 12)])
TRIED_AT_ONCE = 56
# The bounds among which the breakdown is first sought, and the share of itself to which it is then found.
BREAKDOWN_GRID = np.append(0, 2.0 ** np.arange(-2, 30))
BREAKDOWN_PRECISION = 1e-5


@dataclass(frozen=True)
class EventStudy:
    """Positions among a fit's terms, in the order of time. The reference period lies between the two lists."""

    leads: Sequence[int]
    lags: Sequence[int]
    weights: Floats  # (lags,) of the effect that is asked about
    lengths: Floats  # (lags,) how many steps lead to each from the one before: more than one if periods are skipped


def steps_in(estimates: Estimates, study: EventStudy, cell: int, level: float) -> Steps | None:
    """None if an estimate that is needed has no standard error."""
    has_error = np.isfinite(estimates.std_errors[:, cell])
    lag_count = int(np.cumprod(has_error[list(study.lags)]).sum())
    if not has_error[list(study.leads)].all() or study.weights[lag_count:].any():
        return None
    lead_count, weights = len(study.leads), study.weights[:lag_count]
    terms = [*study.leads, *study.lags[:lag_count]]
    to_steps = np.delete(np.diff(np.eye(len(terms) + 1), axis=0), lead_count, axis=1)
    # k steps in one may part the trends k times as far, so their mean is bounded as one step is.
    lengths = study.lengths[:lag_count]
    to_steps[lead_count:] /= lengths[:, None]
    df = estimates.df[terms, cell]
    step_df = np.where(to_steps != 0, df, np.inf).min(axis=1)
    step_df[lead_count:] = df[lead_count:][weights != 0].min()
    widening = t_critical_values(step_df, 1 - level) / t_critical_values(np.array([np.inf]), 1 - level)
    widened = widening[:, None] * to_steps
    return Steps(
        values=to_steps @ estimates.values[terms, cell],
        covariance=widened @ estimates.covariance(terms, [cell]) @ widened.T,
        weights=np.cumsum(weights[::-1])[::-1] * lengths,
    )


def interval(steps: Steps, bound: float, level: float) -> tuple[float, float]:
    """The smallest that holds every accepted effect."""
    below, above = (_reach(steps, bound, level, side) for side in (1, -1))
    return steps.estimate - below, steps.estimate + above


def breakdown(steps: Steps, level: float) -> float:
    """The least bound at which the interval holds zero."""
    from scipy.optimize import brentq

    def beyond_zero(bound: float) -> float:
        distance = abs(steps.estimate)
        return min(_reach(steps, bound, level, 1 if steps.estimate > 0 else -1) - distance, distance)

    first = next((place for place, bound in enumerate(BREAKDOWN_GRID) if beyond_zero(bound) >= 0), None)
    if first is None:
        return np.inf
    if first == 0:
        return 0.0
    return float(brentq(beyond_zero, *BREAKDOWN_GRID[first - 1 : first + 1], rtol=BREAKDOWN_PRECISION))


def _reach(steps: Steps, bound: float, level: float, side: int) -> float:
    """How far the interval goes below the estimate (`side` is 1) or above it (−1)."""
    test = ConditionalTest.of(steps, bound)
    largest = (np.abs(steps.values) + REACH * np.sqrt(np.diag(steps.covariance)))[: steps.earlier_count].max()
    far = bound * np.abs(steps.weights).sum() * largest + REACH * np.sqrt(steps.variance)
    return farthest_accepted(lambda distances: test.accepts(side * distances, level), far * GRID, TRIED_AT_ONCE)
