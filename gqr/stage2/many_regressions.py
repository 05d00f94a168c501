"""One 2SLS regression for each of many versions of a few exogenous columns, all at once."""

from collections.abc import Callable, Sequence

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.formula.columns import Column
from gqr.stage2.absorb import absorb, orthonormal_dummies
from gqr.stage2.basis import Basis
from gqr.stage2.clusters import CANCELLED
from gqr.stage2.system import COLLINEAR, ROUNDING, Rows, System

# Up to this many numbers, a dense basis of the fixed effects absorbs thousands of columns faster than iterating.
DENSE_EFFECTS = 1_000_000


class ManyRegressions:
    """The system's other regressors X and instruments Z stay as they are, and each draw has its own columns D."""

    def __init__(self, system: System, changing: Sequence[Column], cluster_of_group: Ints) -> None:
        from scipy.sparse import csr_array

        self.changing = list(changing)
        self.rows = system.rows
        self.y = system.y
        self.x = _basis_without(system.x, changing)
        self.z = _basis_without(system.z, changing)
        self.absorb = _absorber(system.rows)
        cluster_of_row = cluster_of_group[system.rows.group_of_row]
        self.to_clusters = csr_array((np.ones(len(self.y)), (np.arange(len(self.y)), cluster_of_row)))

    def t_values(self, columns: Floats, tested: Sequence[Column]) -> Floats:
        """From D `(draws, changing, rows)` to the clustered t-values `(draws, tested, quantiles)`."""
        draw_count, width, _ = columns.shape
        d, new_instruments, has_rank = self._orthogonalised(columns)

        # With instruments [new, Z] that are orthonormal, 2SLS is least squares of Z'y on Z'[D, X].
        shared = np.broadcast_to(self.z.T @ self.x, (draw_count, self.z.shape[1], self.x.shape[1]))
        zx = np.block(
            [[new_instruments @ d.swapaxes(1, 2), new_instruments @ self.x], [(d @ self.z).swapaxes(1, 2), shared]]
        )
        normal = zx.swapaxes(1, 2) @ zx
        normal[
            :, range(width), range(width)
        ] += ~has_rank  # A column without rank is zero, and gets the coefficient zero.
        two_stage = _solve(normal, zx.swapaxes(1, 2))
        on_new, on_z = two_stage[:, :, :width], two_stage[:, :, width:]
        coefficients = on_new @ (new_instruments @ self.y) + on_z @ (self.z.T @ self.y)

        by_quantile = coefficients.swapaxes(1, 2)
        residuals = self.y.T - by_quantile[:, :, :width] @ d - by_quantile[:, :, width:] @ self.x.T
        t_values = np.full((draw_count, len(tested), self.y.shape[1]), np.nan)
        for row, term in enumerate(tested):
            position = self.changing.index(term)
            weights = on_new[:, [position]] @ new_instruments + (on_z[:, position] @ self.z.T)[:, None]
            scores = (weights * residuals).reshape(-1, len(self.y))
            errors = _norms(scores @ self.to_clusters).reshape(draw_count, -1)
            has_error = errors > CANCELLED * _norms(scores).reshape(draw_count, -1)
            np.divide(coefficients[:, position], errors, out=t_values[:, row], where=has_error)
        return t_values

    def _orthogonalised(self, columns: Floats) -> tuple[Floats, Floats, Bools]:
        """D without the constant or the effects, at unit length; what it adds to Z; and where it adds anything."""
        sqrt_weights = self.rows.sqrt_weights
        sizes = _norms(columns)
        between = columns[:, :, : len(sqrt_weights)]
        between -= (between @ sqrt_weights / (sqrt_weights @ sqrt_weights))[:, :, None] * sqrt_weights
        tolerances = COLLINEAR * _norms(columns) + ROUNDING * sizes
        between[:] = self.absorb(between.reshape(-1, len(sqrt_weights))).reshape(between.shape)

        added = columns - columns @ self.z @ self.z.T
        has_rank = np.zeros(columns.shape[:2], bool)
        for position in range(columns.shape[1]):
            earlier, column = added[:, :position], added[:, position]
            if position:
                column -= (column[:, None] @ earlier.swapaxes(1, 2) @ earlier)[:, 0]
            norms = _norms(column)
            has_rank[:, position] = norms > tolerances[:, position]
            scales = np.divide(1, norms, out=np.zeros(len(norms)), where=has_rank[:, position])[:, None]
            column *= scales
            columns[:, position] *= scales
        return columns, added, has_rank


def _basis_without(basis: Basis, unwanted: Sequence[Column]) -> Floats:
    """Orthonormal columns that span the others."""
    kept = [position for key, position in basis.positions.items() if key not in unwanted]
    return basis.q @ np.linalg.qr(basis.r[:, kept])[0]


def _absorber(rows: Rows) -> Callable[[Floats], Floats]:
    """Takes the fixed effects out of `(columns, groups)`."""
    if not rows.fixed_effects:
        return lambda columns: columns
    if len(rows.fixed_effects) == 1 or rows.group_count * rows.absorbed_count > DENSE_EFFECTS:
        return lambda columns: absorb(columns.T, rows.sqrt_weights, rows.fixed_effects).T
    basis = orthonormal_dummies(rows.sqrt_weights, rows.fixed_effects)
    return lambda columns: columns - columns @ basis @ basis.T


def _solve(matrices: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:  # In some draw, the instruments add nothing to D.
        return np.linalg.pinv(matrices, hermitian=True) @ right


def _norms(vectors: Floats) -> Floats:
    """Along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
