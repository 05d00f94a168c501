"""The values of an effect that a test with the null imposed accepts.

Anderson and Rubin keep a value b if the excluded instruments have no significant effect on y − b·d. Their coefficients
are γ(b) = γ_y − b·γ_d, with a covariance V(b) that is quadratic in b. So the ends of the set are roots
of det(c·V(b) − γ(b)γ(b)'), and need no grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from gqr.arrays import Floats
from gqr.inference.covariance import candidate_covariances
from gqr.inference.small_sample import Hotelling

# An eigenvalue with a relative imaginary part below this is tried as an end of the set.
REAL = 1e-6
# The least Wald statistic is found to this share of itself, which is beyond any digit of a p-value that is shown.
PRECISION = 1e-6
# Two regressions on the instruments that agree to this share differ only by rounding.
SAME_FIRST_STAGE = 1e-8

Interval = tuple[float, float]


class ReducedFormMoments(NamedTuple):
    """γ_y and then γ_d, at one quantile."""

    values: Floats
    covariances: Sequence[Floats]  # a test must reject with each

    @property
    def instrument_count(self) -> int:
        return len(self.values) // 2

    def wald(self, b: float) -> float:
        difference = np.kron([0.0, 1.0] if np.isinf(b) else [1.0, -b], np.eye(self.instrument_count))
        gamma = difference @ self.values
        inverses = (np.linalg.pinv(difference @ own @ difference.T, hermitian=True) for own in self.covariances)
        return min(float(gamma @ inverse @ gamma) for inverse in inverses)

    def least_wald_beyond(self, b: float, estimate: float) -> float:
        """At `b` and all values farther from the `estimate`. Each step takes the middles of a smaller accepted set."""
        least = min(self.wald(b), self.wald(np.inf))
        while True:
            level = (1 - PRECISION) * least
            middles = [(low + high) / 2 for low, high in self.accepted(level) if np.isfinite([low, high]).all()]
            lower = min((self.wald(middle) for middle in middles if (middle > b) == (b > estimate)), default=least)
            if not lower < level:
                return least
            least = lower

    def accepted(self, critical_value: float) -> list[Interval]:
        found = [self._possible_ends(covariance, critical_value) for covariance in self.covariances]
        ends = np.unique(np.concatenate([ends for ends, _ in found]))
        far = 2 * np.abs(ends).max(initial=0) + found[0][1]
        intervals: list[Interval] = []
        for low, high in pairwise([-np.inf, *ends.tolist(), np.inf]):
            middle = (max(low, -far) + min(high, far)) / 2
            if self.wald(middle) > critical_value:
                continue
            if intervals and intervals[-1][1] == low:
                low = intervals.pop()[0]
            intervals.append((low, high))
        return intervals

    def _possible_ends(self, covariance: Floats, critical_value: float) -> tuple[Floats, float]:
        """The real roots of the determinant, as a quadratic eigenvalue problem; and a natural unit of b."""
        from scipy.linalg import eigvals

        count = self.instrument_count
        sizes = np.sqrt((self.values**2 + np.diagonal(covariance)).reshape(2, count).sum(axis=1))
        sizes[sizes == 0] = 1.0
        scales = np.repeat(sizes, count)
        form = (critical_value * covariance - np.outer(self.values, self.values)) / np.outer(scales, scales)
        constant = form[:count, :count]
        linear = -form[:count, count:] - form[count:, :count]
        quadratic = form[count:, count:]
        zero, identity = np.zeros((count, count)), np.eye(count)
        left, right = (
            np.block([[zero, identity], [-constant, -linear]]),
            np.block([[identity, zero], [zero, quadratic]]),
        )
        roots = eigvals(left, right)
        roots = roots[np.isfinite(roots)]
        unit = sizes[0] / sizes[1]
        return roots[np.abs(roots.imag) <= REAL * np.abs(roots)].real * unit, unit


@dataclass(frozen=True)
class JointTest:
    """Several weak instruments can fool a t test. Anderson and Rubin's test of them all must then reject too."""

    coefficients: Floats  # (instruments, 1 + outcomes) of the endogenous term, and of the outcome at each quantile
    influences: tuple[Floats, ...]  # (clusters, instruments, 1 + outcomes) for each way
    df: float
    # (outcomes, terms, cells): each estimate as a sum of the endogenous term's own; NaN if it is not one
    loadings: Floats

    @classmethod
    def of(cls, coefficients: Floats, influences: Sequence[Floats], df: float, term: int, term_count: int) -> Self:
        count = coefficients.shape[1] - 1
        loadings = np.full((count, term_count, count), np.nan)
        loadings[:, term] = np.eye(count)
        return cls(coefficients, tuple(influences), df, loadings)

    @property
    def distribution(self) -> Hotelling:
        return Hotelling(self.df)

    def has_first_stage_of(self, other: "JointTest") -> bool:
        """Whether both regress one endogenous term on the same instruments, in the same clusters."""
        own, others = ((test.coefficients, *test.influences) for test in (self, other))
        return len(own) == len(others) and all(
            a.shape[:-1] == b.shape[:-1]
            and np.linalg.norm(a[..., 0] - b[..., 0]) <= SAME_FIRST_STAGE * np.linalg.norm(a[..., 0])
            for a, b in zip(own, others, strict=True)
        )

    def less(self, other: "JointTest") -> "JointTest":
        """For the differences of their estimates, which with one first stage are effects on an outcome less another."""

        def with_outcomes(own: Floats, more: Floats) -> Floats:
            return np.concatenate([own, more[..., 1:]], axis=-1)

        loadings = np.concatenate([self.loadings, -other.loadings])
        loadings[:, np.isnan(loadings).any(axis=0)] = np.nan
        influences = tuple(map(with_outcomes, self.influences, other.influences))
        return JointTest(
            with_outcomes(self.coefficients, other.coefficients), influences, min(self.df, other.df), loadings
        )

    def by_estimate(self) -> dict[tuple[int, int], ReducedFormMoments]:
        """By term and cell."""
        found = {}
        for term, cell in np.argwhere(np.isfinite(self.loadings[0])).tolist():
            weights = self.loadings[:, term, cell]
            values = np.append(self.coefficients[:, 1:] @ weights, self.coefficients[:, 0])
            joint = [np.hstack([way[:, :, 1:] @ weights, way[:, :, 0]]) for way in self.influences]
            found[term, cell] = ReducedFormMoments(values, candidate_covariances(joint))
        return found


def accepted_distances(sums: Floats, critical: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest d with d² ≤ critical² (variances + 2d·products + d²·slopes). Both may be infinite."""
    variances, products, slopes = sums
    curvature = 1 - critical**2 * slopes
    centre = critical**2 * products
    reach = np.sqrt(np.maximum(centre**2 + curvature * critical**2 * variances, 0))
    is_unbounded = curvature <= 0
    divisor = np.where(is_unbounded, 1.0, curvature)
    return (
        np.where(is_unbounded, -np.inf, (centre - reach) / divisor),
        np.where(is_unbounded, np.inf, (centre + reach) / divisor),
    )
