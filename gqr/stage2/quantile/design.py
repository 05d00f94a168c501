"""The regressors x and instruments w of a quantile regression across groups, and the linear algebra on them.

Their columns are orthonormal under the weights. Many dummies of fe() are kept sparse instead, ahead of the others,
and every length and ridge is then measured as if they were orthonormal too. So both designs take the same steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.fixed_effects.sparse_dummies import JITTER, SparseDummies
from gqr.stage2.linear.system import System

# A direction in which the density is below this share of its mean has no group near the fit.
EMPTY = 1e-13
# Each sweep leaves about a hundredth of such directions, by rounding.
SWEEPS = 8
# A sweep that takes less than this share from an arbitrary vector has found no such direction, nor one near to it.
NONE_EMPTY = 1e-5
# Up to this many coefficients, a dense pseudo-inverse takes under a second.
PSEUDO_INVERSE_WIDTH = 1_000

# From right-hand sides `(coefficients,)` or `(coefficients, any)` to the solutions.
Solver = Callable[[Floats], Floats]


@dataclass(frozen=True, kw_only=True)
class QuantileDesign:
    x: Floats  # (groups, regressors) the endogenous last, and any constant first
    w: Floats  # the 2SLS projection of x on the instruments, which starts with the exogenous columns of x
    weights: Floats  # (groups,) summing to one
    to_terms: Floats  # (reported terms, regressors)

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.x.shape[1]

    def constant(self) -> Floats:
        """The coefficients whose fit is one in every group."""
        return np.eye(1, self.width)[0] / self.x[0, 0]

    def fitted(self, b: Floats) -> Floats:
        return self.x @ b

    def x_means(self, values: Floats) -> Floats:
        """Σ ω x v"""
        return (self.weights * values) @ self.x

    def w_means(self, values: Floats) -> Floats:
        """Σ ω w v"""
        return (self.weights * values) @ self.w

    def moment_norm(self, moments: Floats) -> float:
        return math.sqrt(moments @ moments)

    def step_norm(self, step: Floats) -> float:
        """The root mean square of its change in the fit."""
        return float(np.sqrt(step @ step))

    def two_stage(self, outcomes: Floats) -> Floats:
        """2SLS `(outcomes, coefficients)` of `(groups, outcomes)`."""
        weighted = self.w.T * self.weights
        return np.linalg.solve(weighted @ self.x, weighted @ outcomes).T

    def leverages(self) -> Floats:
        return self.weights * np.einsum("gj,gj->g", self.w, self.w)

    def jacobian(self, densities: Floats, free: int | None = None) -> Callable[[float], Solver]:
        """From a ridge to the solver of Σ ω f w x' plus that ridge; with `free`, of that many leading coefficients."""
        product = self._weighted_product(densities)[:free, :free]
        return lambda ridge: lambda sides: np.linalg.solve(product + ridge * np.eye(len(product)), sides)

    def loadings(self, densities: Floats) -> Floats:
        """`(coefficients, terms)`: the rows of J⁻¹ for the reported terms, transposed."""
        return (self.to_terms @ np.linalg.pinv(self._weighted_product(densities))).T

    def influence_weights(self, loadings: Floats) -> Floats:
        """`(groups, terms)`: ω J⁻¹ w"""
        return self.weights[:, None] * (self.w @ loadings)

    def _weighted_product(self, densities: Floats) -> Floats:
        return (self.w.T * (self.weights * densities)) @ self.x


@dataclass(frozen=True, kw_only=True)
class SparseQuantileDesign(QuantileDesign):
    """The coefficients are those of the `dummies` and then those of x. Both x and w are orthogonal to the dummies."""

    dummies: SparseDummies

    @property
    def width(self) -> int:
        return self.dummies.rank + self.x.shape[1]

    def constant(self) -> Floats:
        on_dummies = self.dummies.gram_factors.solve(self.dummies.transposed @ self.weights)
        return np.append(on_dummies, np.zeros(self.x.shape[1]))

    def fitted(self, b: Floats) -> Floats:
        on_dummies, on_x = self._split(b)
        return self.dummies.matrix @ on_dummies + self.x @ on_x

    def x_means(self, values: Floats) -> Floats:
        weighted = self.weights * values
        return np.append(self.dummies.transposed @ weighted, weighted @ self.x)

    def w_means(self, values: Floats) -> Floats:
        weighted = self.weights * values
        return np.append(self.dummies.transposed @ weighted, weighted @ self.w)

    def moment_norm(self, moments: Floats) -> float:
        of_dummies, of_w = self._split(moments)
        return float(np.sqrt(of_dummies @ self.dummies.gram_factors.solve(of_dummies) + of_w @ of_w))

    def step_norm(self, step: Floats) -> float:
        return float(np.sqrt(step @ self._times_gram(step)))

    def two_stage(self, outcomes: Floats) -> Floats:
        """Of outcomes from which the effects were absorbed."""
        return np.pad(super().two_stage(outcomes), [(0, 0), (self.dummies.rank, 0)])

    def leverages(self) -> Floats:
        return super().leverages() + self._dummies_leverages

    @cached_property
    def _dummies_leverages(self) -> Floats:
        return self.dummies.leverages()

    def jacobian(self, densities: Floats, free: int | None = None) -> Callable[[float], Solver]:
        dense = slice(None if free is None else free - self.dummies.rank)
        x = self.x[:, dense]
        return self._bordered(densities, x if self.w is self.x else self.w[:, dense], x)

    def loadings(self, densities: Floats) -> Floats:
        return self._solve_transposed(densities, np.pad(self.to_terms.T, [(self.dummies.rank, 0), (0, 0)]))

    def influence_weights(self, loadings: Floats) -> Floats:
        on_dummies, on_w = self._split(loadings)
        weights = self.dummies.matrix @ on_dummies
        weights += self.w @ on_w
        weights *= self.weights[:, None]
        return weights

    def _solve_transposed(self, densities: Floats, sides: Floats) -> Floats:
        """By the Jacobian's pseudo-inverse, since a narrow bandwidth can leave a level with no group near the fit."""
        ridge = EMPTY * (self.weights @ densities)
        solve = self._bordered(densities, self.x, self.w)(ridge)
        probe = np.random.default_rng(0).normal(size=self.width)
        if np.abs(ridge * solve(self._times_gram(probe))).max() < NONE_EMPTY:
            return solve(sides)
        if self.width <= PSEUDO_INVERSE_WIDTH:
            return self._dense_pseudo_inverse(densities).T @ sides
        # The ridge inflates the empty directions, so they are swept out of both the sides and the solutions.
        for _ in range(SWEEPS):
            sides = sides - ridge * self._times_gram(solve(sides))
        solutions = solve(sides)
        for _ in range(SWEEPS):
            solutions -= ridge * solve(self._times_gram(solutions))
        return solutions

    def _dense_pseudo_inverse(self, densities: Floats) -> Floats:
        from scipy.sparse import csr_array, hstack

        x, w = (hstack([self.dummies.matrix, csr_array(dense)], format="csr") for dense in (self.x, self.w))
        jacobian = ((w.T * (self.weights * densities)) @ x).toarray()
        to_orthonormal = np.linalg.inv(np.linalg.cholesky(self._times_gram(np.eye(self.width))))
        return to_orthonormal.T @ np.linalg.pinv(to_orthonormal @ jacobian @ to_orthonormal.T) @ to_orthonormal

    def _bordered(self, densities: Floats, left: Floats, right: Floats) -> Callable[[float], Solver]:
        """For [D, left]' diag(ω f) [D, right]. The dummies are eliminated first, which leaves a small dense system."""
        row_weights = self.weights * densities
        beside, corner = self._products(row_weights, left, right)
        below = beside if left is right else self._products(row_weights, left[:, :0], left)[0]

        def with_ridge(ridge: float) -> Solver:
            factors = self.dummies.factorise(row_weights + ridge * self.weights)
            eliminated = factors.solve(beside)
            schur = corner - below.T @ eliminated + np.diag(ridge + JITTER * np.diagonal(corner))

            def solve(sides: Floats) -> Floats:
                of_dummies, of_dense = self._split(sides)
                without_dense = factors.solve(of_dummies)
                on_dense = np.linalg.solve(schur, of_dense - below.T @ without_dense)
                return np.concatenate([without_dense - eliminated @ on_dense, on_dense])

            return solve

        return with_ridge

    def _products(self, row_weights: Floats, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """D' diag(row_weights) right, and the same with `left` for D."""
        from gqr.stage2.quantile.border import add_products  # It loads numba.

        matrix = self.dummies.matrix
        products = np.zeros((self.dummies.rank, right.shape[1])), np.zeros((left.shape[1], right.shape[1]))
        dense = np.ascontiguousarray(left), np.ascontiguousarray(right)
        add_products(matrix.indptr, matrix.indices, matrix.data, row_weights, *dense, *products)
        return products

    def _times_gram(self, b: Floats) -> Floats:
        on_dummies, on_x = self._split(b)
        return np.concatenate([self.dummies.gram @ on_dummies, on_x])

    def _split(self, values: Floats) -> tuple[Floats, Floats]:
        return values[: self.dummies.rank], values[self.dummies.rank :]


def design_of(system: System) -> QuantileDesign:
    """Its rows without the square roots of their weights. Effects that it absorbed come back as sparse dummies."""
    sqrt_weights = system.rows.sqrt_weights[:, None]
    norm = np.linalg.norm(sqrt_weights)
    x = w = system.x.q * norm / sqrt_weights
    if system.z is not system.x:
        q, r = np.linalg.qr(system.z.q.T @ system.x.q)
        w = system.z.q @ (q * np.sign(np.diagonal(r))) * norm / sqrt_weights
    weights = (sqrt_weights[:, 0] / norm) ** 2
    to_terms = system.x.to_terms[system.unreported_count :] * norm
    if not system.rows.fixed_effects:
        return QuantileDesign(x=x, w=w, weights=weights, to_terms=to_terms)
    dummies = SparseDummies.of(system.rows.fixed_effects, weights)
    x_by_rows = np.ascontiguousarray(x)
    x, w = x_by_rows, x_by_rows if w is x else np.ascontiguousarray(w)
    return SparseQuantileDesign(x=x, w=w, weights=weights, to_terms=to_terms, dummies=dummies)
