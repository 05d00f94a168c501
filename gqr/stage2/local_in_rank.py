"""Least squares among groups of like rank in the treatment, averaged over the ranks (Masten and Torgovitsky)."""

from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import IdentificationError
from gqr.stage2.clusters import cross_sums
from gqr.stage2.exact import ExactRegression
from gqr.stage2.linear_form import LinearForm
from gqr.stage2.system import System

PERCENTILES = np.arange(1, 100) / 100
# A group between two percentiles ranks midway, and one on a fitted percentile ranks there. So there are 199 ranks.
RANKS = np.arange(1, 200) / 200
# The r at which a regression is fitted: the midpoint rule for the integral.
CENTRES = RANKS[::2]
# A group this close to a fitted percentile, in standard deviations of the treatment, lies on it.
ON_FIT = 1e-9
# The regressors are orthonormal in all groups, so a cross-product this badly conditioned has lost its rank.
SINGULAR = 1e-10
# A lost direction, of unit length, leaves a term identified if it moves that by no more than this.
UNMOVED = 1e-6


@dataclass(frozen=True)
class LocalInRank:
    """For a `system` with one row a group, one endogenous column, and any fixed effects as dummies."""

    system: System
    bandwidth: float  # the kernel's half-width, in ranks

    def ranks(self, multipliers: Floats) -> Ints:
        """R̂ = F̂(treatment | instruments and controls) `(groups,)`, as positions in RANKS."""
        sqrt_weights = self.system.rows.sqrt_weights
        treatment = self.system.endogenous_columns()[:, 0] / sqrt_weights
        instruments = np.ascontiguousarray(self.system.z.q[:, 1:].T / sqrt_weights)
        coefficients = ExactRegression(instruments, multipliers * sqrt_weights**2).fit(treatment, PERCENTILES)
        residuals = treatment - coefficients[:, :1] - coefficients[:, 1:] @ instruments
        tolerance = ON_FIT * treatment.std()
        return (residuals > tolerance).sum(axis=0) + (residuals >= -tolerance).sum(axis=0)

    def linear_form(self, multipliers: Floats) -> LinearForm:
        """Given the ranks, the estimates are linear in the groups' effects. Each group's weight is multiplied."""
        system = self.system
        x = system.x.q
        weighted_x = multipliers[:, None] * x
        ranks = self.ranks(multipliers)
        by_rank = cross_sums(weighted_x, x, ranks)
        distances = (RANKS[: len(by_rank)] - CENTRES[:, None]) / self.bandwidth
        kernel = np.maximum(1 - distances**2, 0.0)  # Epanechnikov's, whose constant cancels
        by_centre = np.tensordot(kernel, by_rank, axes=1)
        average_inverses = np.tensordot(kernel.T, self._inverses(by_centre), axes=1) / len(CENTRES)
        return LinearForm(
            basis=np.einsum("gk,gkl->gl", weighted_x, average_inverses[ranks]),
            mixing=system.x.to_terms[system.unreported_count :].T,
            group_of_row=system.rows.group_of_row,
            sqrt_weights=system.rows.sqrt_weights,
            outcome_rounding=system.outcome_rounding,
        )

    def values(self, form: LinearForm) -> Floats:
        """`(terms, quantiles)`"""
        return form.influence_weights.T @ self.system.y

    def refit(self, multipliers: Floats) -> Floats:
        """The ranks and the estimates, with each group's weight multiplied by a positive number."""
        return self.values(self.linear_form(multipliers))

    def _inverses(self, cross_products: Floats) -> Floats:
        """Pseudo-inverses: a level of fe() may have no group near some rank, but every term must be identified."""
        eigenvalues, eigenvectors = np.linalg.eigh(cross_products)
        is_lost = eigenvalues <= SINGULAR * eigenvalues[:, -1:]
        moves_a_term = np.abs(eigenvectors[:, self.system.unreported_count :]).max(axis=1) > UNMOVED
        is_singular = (is_lost & moves_a_term).any(axis=1)
        if is_singular.any():
            raise IdentificationError(
                f"The groups that rank within {self.bandwidth:.3g} of {CENTRES[is_singular.argmax()]:g} in the "
                "treatment are too few or too alike for a regression of their own, as when they tie in it or all lack "
                "a rare dummy. Write such categories as fe(), or use fewer controls or a larger rank_bandwidth."
            )
        return eigenvectors / np.where(is_lost, np.inf, eigenvalues)[:, None] @ eigenvectors.transpose(0, 2, 1)
