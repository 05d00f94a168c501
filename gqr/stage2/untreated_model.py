"""The model of untreated outcomes, Zθ, and its weighted least squares on some groups with predictions for all.

`absorb` gives only the residuals of the groups that it fits. Imputation needs θ itself, for many right-hand sides, so
the normal equations are factorised once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import ConvergenceError
from gqr.formula.columns import Column
from gqr.stage2.absorb import AbsorbedEffect, absorb
from gqr.stage2.basis import independent_columns
from gqr.stage2.system import COLLINEAR, ROUNDING

# Up to this many entries, a dense Z is faster than the bookkeeping of a sparse one.
DENSE_ENTRIES = 120_000
# Overlapping effects make Z'WZ singular. This much on its unit diagonal outweighs the rounding of its factors, and
# each pass of refinement shrinks the bias that it causes by about as much.
RIDGE = 1e-10
# What is left of the normal equations, as a share of their right-hand side, when refinement stops.
SOLVED = 1e-12
MOST_PASSES = 200
# A probe of about unit size is predicted to rounding where it can be, and otherwise missed by about its size.
PREDICTED = 1e-6
# One probe could be predicted by chance.
PROBES = 2


@dataclass(frozen=True, kw_only=True)
class UntreatedModel:
    z: Any  # (groups, parameters), dense or sparse, with entries of about unit size
    probes: Floats  # (groups, PROBES) random combinations of its columns
    collinear: tuple[Column, ...]  # the controls that it leaves out

    @classmethod
    def of(cls, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        from scipy import sparse

        # With the finest effects first, the factors of Z'WZ stay sparse.
        by_size = sorted(effects, key=lambda effect: -effect.level_count)
        blocks = [block for effect in by_size for block in _dummies_and_slopes(effect)]
        collinear: tuple[Column, ...] = ()
        if controls:
            is_kept, basis = _control_basis(np.column_stack(list(controls.values())), effects)
            collinear = tuple(column for column, kept in zip(controls, is_kept, strict=True) if not kept)
            blocks.append(sparse.csr_array(basis))
        z = sparse.csr_array(sparse.hstack(blocks))
        probes = z @ np.random.default_rng(0).standard_normal((z.shape[1], PROBES))
        is_small = z.shape[0] * z.shape[1] <= DENSE_ENTRIES
        return cls(z=z.toarray() if is_small else z, probes=probes, collinear=collinear)


def _dummies_and_slopes(effect: AbsorbedEffect) -> list[Any]:
    from scipy.sparse import csr_array

    group_count = len(effect.codes)
    scales = np.sqrt(np.bincount(effect.codes))[effect.codes]
    return [
        csr_array((column * scales, effect.codes, np.arange(group_count + 1)), (group_count, effect.level_count))
        for column in effect.orthonormal_columns(np.ones(group_count))
    ]


def _control_basis(controls: Floats, effects: tuple[AbsorbedEffect, ...]) -> tuple[Bools, Floats]:
    """Which controls add to the effects and the earlier ones, and orthogonal columns for what they add."""
    centred = controls - controls.mean(axis=0)
    tolerances = COLLINEAR * np.linalg.norm(centred, axis=0) + ROUNDING * np.linalg.norm(controls, axis=0)
    independent = independent_columns(absorb(centred, np.ones(len(controls)), effects), tolerances)
    return independent.kept, independent.q * np.sqrt(len(controls))


class UntreatedFit:
    """Weighted least squares on the groups that have a positive weight."""

    def __init__(self, model: UntreatedModel, weights: Floats) -> None:
        self.model = model
        self.weights = weights[:, None]
        fitted = np.flatnonzero(weights)
        rooted = model.z[fitted] * np.sqrt(self.weights[fitted])
        gram = rooted.T @ rooted
        diagonal = gram.diagonal()
        self._scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)[:, None]
        self._gram = gram * self._scales * self._scales.T
        self._solve_with_ridge = _factorise(self._gram)

    def solve(self, right: Floats) -> Floats:
        """(Z'WZ)⁻ right, for columns in the span of the fitted groups' rows of Z."""
        right = self._scales * right
        goal = SOLVED * np.abs(right).max(axis=0)
        solution = self._solve_with_ridge(right)
        for _ in range(MOST_PASSES):
            remainder = right - self._gram @ solution
            if (np.abs(remainder) <= goal + ROUNDING * np.abs(solution).max(axis=0)).all():
                return self._scales * solution
            solution += self._solve_with_ridge(remainder)
        raise ConvergenceError(
            "The model of the untreated groups could not be solved. Look for extreme group weights, or for controls "
            "that are nearly collinear before adoption."
        )

    def residuals(self, outcomes: Floats) -> Floats:
        """`(groups, any)` less their predictions, in the fitted groups and the others alike."""
        z = self.model.z
        return outcomes - z @ self.solve(z.T @ (self.weights * outcomes))

    def predicts(self) -> Bools:
        """The groups whose row of Z the fitted groups' rows span. Only there is any combination predicted exactly."""
        return np.abs(self.residuals(self.model.probes)).max(axis=1) < PREDICTED


def _factorise(gram: Any) -> Callable[[Floats], Floats]:
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    size = gram.shape[0]
    if isinstance(gram, np.ndarray):
        factor = linalg.cho_factor(gram + RIDGE * np.eye(size), check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)
    with_ridge = sparse.csc_matrix(gram + RIDGE * sparse.identity(size))
    # It is positive definite, so it needs no pivoting.
    return splu(with_ridge, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
