"""Anderson-Rubin confidence sets, whose level holds however weak the instruments are.

A value b is kept if the excluded instruments have no significant effect on y − b·d. Their coefficients
are γ(b) = γ_y − b·γ_d, with a covariance V(b) that is quadratic in b. So the ends of the set are roots
of det(c·V(b) − γ(b)γ(b)'), and need no grid.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.errors import InferenceWarning, NotApplicableError, counted, listing, warn
from gqr.inference.covariance import repaired
from gqr.inference.systems import SecondStage, endogenous_columns

# An eigenvalue with a relative imaginary part below this is tried as an end of the set.
REAL = 1e-6


class Region(NamedTuple):
    pieces: list[tuple[float, float]]
    statistic: float  # at the null value, as an F
    p_value: float

    @property
    def shape(self) -> str:
        if not self.pieces:
            return "empty"
        if self.pieces == [(-np.inf, np.inf)]:
            return "whole line"
        return "unbounded" if np.isinf(self.pieces).any() else "bounded" if len(self.pieces) == 1 else "disjoint"


def regions(stage: SecondStage, term: str, value: float, level: float) -> list[Region]:
    """One for each quantile."""
    _check(stage, term)
    found, mended = [], False
    for system in stage.systems:
        coefficients, influences = stage.excluded_effects(system, np.hstack([endogenous_columns(system), system.y]))
        count = len(coefficients)
        critical = stage.reference.wald_critical(level, count)
        for column in range(1, coefficients.shape[1]):
            covariance, was = repaired([np.hstack([part[:, :, column], part[:, :, 0]]) for part in influences])
            moments, mended = np.concatenate([coefficients[:, column], coefficients[:, 0]]), mended or was
            statistic = _statistic(moments, covariance, value)
            pieces = _invert(moments, covariance, critical)
            found.append(Region(pieces, statistic / count, stage.reference.wald_p_value(statistic, count)))
    if mended:
        warn(InferenceWarning("The two-way covariance was not positive semi-definite, and has been repaired."))
    return found


def _check(stage: SecondStage, term: str) -> None:
    system = stage.systems[0]
    endogenous, excluded = system.roles.endogenous, len(system.z) - system.exogenous
    if stage.method == "smoothed":
        raise NotApplicableError(
            "Anderson-Rubin sets rest on linear moments, so they apply to CLP and MD, not to Chen."
        )
    if term not in endogenous:
        raise NotApplicableError(f"Anderson-Rubin sets are for an endogenous term, and {term!r} is not one.")
    if len(endogenous) > 1:
        raise NotApplicableError(
            f"The model has several endogenous terms ({listing(endogenous)}). A set for one of them would not "
            "be robust to weak instruments for the others."
        )
    if excluded >= stage.clusters.count:
        raise NotApplicableError(
            f"The test needs more clusters than instruments, but has {counted(stage.clusters.count, 'cluster')} "
            f"and {counted(excluded, 'instrument')}."
        )


def _statistic(moments: Floats, covariance: Floats, value: float) -> float:
    mix = np.kron([1.0, -value], np.eye(len(moments) // 2))
    return float(mix @ moments @ np.linalg.pinv(mix @ covariance @ mix.T, hermitian=True) @ (mix @ moments))


def _invert(moments: Floats, covariance: Floats, critical: float) -> list[tuple[float, float]]:
    from scipy.linalg import eigvals

    count = len(moments) // 2
    sizes = np.sqrt((moments**2 + np.diagonal(covariance)).reshape(2, count).sum(axis=1))
    sizes[sizes == 0] = 1.0
    units = np.repeat(sizes, count)
    form = (critical * covariance - np.outer(moments, moments)) / np.outer(units, units)
    constant, linear, square = (
        form[:count, :count],
        -form[:count, count:] - form[count:, :count],
        form[count:, count:],
    )
    zero, one = np.zeros((count, count)), np.eye(count)
    roots = eigvals(np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, square]]))
    roots = roots[np.isfinite(roots)]
    unit = sizes[0] / sizes[1]
    ends = np.unique(roots[np.abs(roots.imag) <= REAL * np.abs(roots)].real) * unit
    outer = 2 * np.abs(ends).max(initial=0) + unit
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *ends.tolist(), np.inf]):
        if _statistic(moments, covariance, (max(low, -outer) + min(high, outer)) / 2) <= critical:
            pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
    return pieces
