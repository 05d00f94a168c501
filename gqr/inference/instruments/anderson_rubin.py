"""Anderson-Rubin confidence sets, whose level holds however weak the instruments are.

A value b is kept if the excluded instruments have no significant effect on y − b·d. Their coefficients
are γ(b) = γ_y − b·γ_d, with a covariance V(b) that is quadratic in b. So the ends of the set are roots
of det(c·V(b) − γ(b)γ(b)'), and need no grid.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import InferenceWarning, NotApplicableError, counted, listing, warn
from gqr.formula.columns import Column
from gqr.inference.covariance import cross_product, psd_correction
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.reduced_form import reduced_form
from gqr.stage2.linear.iv import LinearStage
from gqr.stage2.solution import Solution

# An eigenvalue with a relative imaginary part below this is tried as an end of the set.
REAL = 1e-6

Interval = tuple[float, float]


class _ReducedFormMoments(NamedTuple):
    """γ_y and then γ_d, at one quantile."""

    values: Floats
    covariance: Floats
    was_corrected: bool

    @property
    def instrument_count(self) -> int:
        return len(self.values) // 2

    def wald(self, b: float) -> float:
        difference = np.kron([1.0, -b], np.eye(self.instrument_count))
        gamma = difference @ self.values
        return float(gamma @ np.linalg.pinv(difference @ self.covariance @ difference.T, hermitian=True) @ gamma)


def anderson_rubin(solution: Solution, estimates: Estimates, term: Column, value: float, level: float) -> pd.DataFrame:
    """A row for each interval of each quantile's set, with the test that the effect is `value`."""
    stage = solution.require_linear("An Anderson-Rubin set")
    _check(stage, term)
    null_distribution = estimates.null_distribution
    all_moments = _moments(solution, stage, estimates)
    rows: list[tuple[object, ...]] = []
    errors = estimates.std_errors[estimates.names.index(term.name)]
    for quantile, moments, error in zip(estimates.cells.quantiles, all_moments, errors, strict=True):
        if np.isnan(error):
            rows.append((term.name, quantile, "no variation", np.nan, np.nan, np.nan, np.nan))
            continue
        count = moments.instrument_count
        intervals = _invert(moments, null_distribution.wald_critical_value(level, count))
        wald = moments.wald(value)
        test = (wald / count, null_distribution.wald_p_value(wald, count))
        rows += [(term.name, quantile, _shape(intervals), *ends, *test) for ends in intervals or [(np.nan, np.nan)]]
    if any(moments.was_corrected for moments in all_moments):
        warn(InferenceWarning("The two-way covariance was not positive semi-definite, and has been repaired."))
    frame = pd.DataFrame(rows, columns=["term", "quantile", "shape", "conf_low", "conf_high", "statistic", "p_value"])
    frame.attrs["level"] = level
    # By these a table tells which fit the sets belong to.
    frame.attrs["estimates"] = estimates.values[estimates.names.index(term.name)].tolist()
    return frame


def _check(stage: LinearStage, term: Column) -> None:
    system = stage.system
    endogenous = system.model.endogenous
    if term not in endogenous:
        raise NotApplicableError(f"Anderson-Rubin sets are for an endogenous term, and {term.name!r} is not one.")
    if len(endogenous) > 1:
        raise NotApplicableError(
            f"The model has several endogenous terms ({listing(endogenous)}). A set for one of them would not "
            "be robust to weak instruments for the others."
        )
    if system.excluded_count >= stage.clusters.count:
        raise NotApplicableError(
            f"The test needs more clusters than instruments, but has {counted(stage.clusters.count, 'cluster')} "
            f"and {counted(system.excluded_count, 'instrument')}."
        )


def _moments(solution: Solution, stage: LinearStage, estimates: Estimates) -> list[_ReducedFormMoments]:
    """One for each quantile."""
    found = []
    for system in stage.systems:
        outcomes = np.hstack([system.endogenous_columns(), system.y])
        coefficients, influences, weights = reduced_form(solution, system, outcomes, estimates.small_sample)
        if solution.carried is not None:
            weights_on_effects = weights * system.rows.sqrt_weights[system.rows.group_of_row, None]
            for way, own in zip(solution.clusters.clusterings, influences, strict=True):
                own[:, :, 1:] += solution.carried.influences_on(weights_on_effects, way)
        for y in range(1, outcomes.shape[1]):
            joint = [np.hstack([way[:, :, y], way[:, :, 0]]) for way in influences]
            correction = psd_correction(joint)
            values = np.concatenate([coefficients[:, y], coefficients[:, 0]])
            found.append(_ReducedFormMoments(values, cross_product(joint) + correction, bool(correction.any())))
    return found


def _invert(moments: _ReducedFormMoments, critical_value: float) -> list[Interval]:
    """The values that the test keeps."""
    ends, unit = _possible_ends(moments, critical_value)
    far = 2 * np.abs(ends).max(initial=0) + unit
    intervals: list[Interval] = []
    for low, high in pairwise([-np.inf, *ends.tolist(), np.inf]):
        middle = (max(low, -far) + min(high, far)) / 2
        if moments.wald(middle) > critical_value:
            continue
        if intervals and intervals[-1][1] == low:
            low = intervals.pop()[0]
        intervals.append((low, high))
    return intervals


def _possible_ends(moments: _ReducedFormMoments, critical_value: float) -> tuple[Floats, float]:
    """The real roots of the determinant, as a quadratic eigenvalue problem; and a natural unit of b."""
    from scipy.linalg import eigvals

    count = moments.instrument_count
    sizes = np.sqrt((moments.values**2 + np.diagonal(moments.covariance)).reshape(2, count).sum(axis=1))
    sizes[sizes == 0] = 1.0
    scales = np.repeat(sizes, count)
    form = (critical_value * moments.covariance - np.outer(moments.values, moments.values)) / np.outer(scales, scales)
    constant = form[:count, :count]
    linear = -form[:count, count:] - form[count:, :count]
    quadratic = form[count:, count:]
    zero, identity = np.zeros((count, count)), np.eye(count)
    roots = eigvals(np.block([[zero, identity], [-constant, -linear]]), np.block([[identity, zero], [zero, quadratic]]))
    roots = roots[np.isfinite(roots)]
    unit = sizes[0] / sizes[1]
    return np.unique(roots[np.abs(roots.imag) <= REAL * np.abs(roots)].real) * unit, unit


def _shape(intervals: list[Interval]) -> str:
    if not intervals:
        return "empty"
    if intervals == [(-np.inf, np.inf)]:
        return "whole line"
    if np.isinf(intervals).any():
        return "unbounded"
    return "bounded" if len(intervals) == 1 else "disjoint"
