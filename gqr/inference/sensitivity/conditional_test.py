"""The conditional test of Andrews, Roth and Pakes (2023), under Rambachan and Roth's relative magnitudes.

An event study's later steps e_t are steps of the effect, x_t, plus steps of the gap in trends. Those are at most M
times the largest earlier step. Let that be d, one of the earlier steps or its negative. With m = Md,

    e_t − x_t − m ≤ 0    and    x_t − e_t − m ≤ 0    in expectation, for some x with Σ w_t x_t = θ.

The statistic is the largest studentised moment, at the x that makes it least. The dual of that linear program has few
vertices, so no solver is needed. With g = Σ w_t e_t − θ, W = Σ |w_t|, and σ⁺ and σ⁻ the errors of the two moments, it
is the largest of

    (g − Wm) / Σ |w_t| σ⁺_t        (−g − Wm) / Σ |w_t| σ⁻_t        −2m / (σ⁺_t + σ⁻_t) for each t

where σ⁺ and σ⁻ trade places for a negative w_t. Given which is the largest, it is a truncated normal. θ is accepted if
it is for any d.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats

# Two vertices whose slopes differ by less move together, and neither truncates the other.
PARALLEL = 1e-10


@dataclass(frozen=True)
class Steps:
    """An event study's changes from each period to the next, in one cell."""

    values: Floats  # (steps,) the earlier ones, and then the later ones
    covariance: Floats
    weights: Floats  # (later steps,) w

    @property
    def earlier_count(self) -> int:
        return len(self.values) - len(self.weights)

    @property
    def estimate(self) -> float:
        return float(self.weights @ self.values[self.earlier_count :])

    @property
    def variance(self) -> float:
        later = slice(self.earlier_count, None)
        return float(self.weights @ self.covariance[later, later] @ self.weights)


@dataclass(frozen=True)
class ConditionalTest:
    """Its first axes run over the candidates for d."""

    m: Floats  # (candidates,)
    vertices: Floats  # (candidates, vertices, 2) their weights on g and m
    covariances: Floats  # (candidates, vertices, vertices)

    @classmethod
    def of(cls, steps: Steps, bound: float) -> Self:
        count, w = steps.earlier_count, steps.weights
        earlier, factors = np.tile(np.arange(count), 2), np.repeat([bound, -bound], count)
        variances = np.diag(steps.covariance)
        of_m = factors**2 * variances[earlier]
        m_with_steps = factors[:, None] * steps.covariance[earlier, count:]
        plus, minus = (
            np.sqrt(np.maximum(variances[count:] + of_m[:, None] + sign * 2 * m_with_steps, 0)) for sign in (-1, 1)
        )
        total, pairs = np.abs(w).sum(), plus + minus
        # Of the last kind of vertex, only those with the least and the greatest errors can be the largest.
        scales = [np.where(w > 0, plus, minus) @ np.abs(w), np.where(w > 0, minus, plus) @ np.abs(w)]
        scales += [pairs.min(axis=1), pairs.max(axis=1)]
        vertices = np.array([[1, -total], [-1, -total], [0, -2], [0, -2]]) / np.transpose(scales)[:, :, None]
        m_with_g = m_with_steps @ w
        joint = np.array([[np.full(len(of_m), steps.variance), m_with_g], [m_with_g, of_m]]).transpose(2, 0, 1)
        return cls(factors * steps.values[earlier], vertices, vertices @ joint @ vertices.swapaxes(1, 2))

    def accepts(self, g: Floats, level: float) -> Bools:
        """For each g, the estimate less an effect."""
        from scipy.special import log_ndtr

        moments = g[:, None, None] * self.vertices[:, :, 0] + self.m[:, None] * self.vertices[:, :, 1]
        best = moments.argmax(axis=2)[:, :, None]
        largest = np.take_along_axis(moments, best, axis=2)
        with_largest = self.covariances[np.arange(len(self.m)), best[:, :, 0]]
        variance = np.take_along_axis(with_largest, best, axis=2)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # As the largest moves and all that is independent of it stays, each other vertex overtakes it here.
            slopes = 1 - with_largest / variance
            overtakes = largest - (largest - moments) / slopes
            low = np.where(slopes > PARALLEL, overtakes, -np.inf).max(axis=2)
            high = np.where(slopes < -PARALLEL, overtakes, np.inf).min(axis=2)
            beyond_low, beyond, beyond_high = log_ndtr(
                -np.array([low, largest[..., 0], high]) / variance[..., 0] ** 0.5
            )
            p_values = np.exp(beyond - beyond_low) * np.expm1(beyond_high - beyond) / np.expm1(beyond_high - beyond_low)
        return ((largest[..., 0] <= 0) | (p_values >= 1 - level)).any(axis=1)
