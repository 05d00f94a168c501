"""Covariances as signed sums of influences, kept positive semi-definite (PSD) under two-way clustering."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from gqr.arrays import Floats

SIGNS = (1, 1, -1)  # V₁ + V₂ − V₁₂
# A negative eigenvalue this small, in a matrix scaled like correlations, is rounding.
ROUNDING = 1e-10
# A combination of estimates whose influences are this small, beside those of the estimates, has none.
NO_INFLUENCE = 1e-11


def cross_product(influences: Sequence[Floats]) -> Floats:
    """From `(clusters, estimates)` for each way of clustering."""
    return reduce(np.add, (sign * way.T @ way for sign, way in zip(SIGNS, influences, strict=False)))


def candidates(by_way: Sequence[Floats]) -> list[Floats]:
    """From variances by each way of clustering, those of which the default takes the largest: V₁, V₂, V₁ + V₂ − V₁₂."""
    return list(by_way) if len(by_way) == 1 else [by_way[0], by_way[1], by_way[0] + by_way[1] - by_way[2]]


def candidate_covariances(influences: Sequence[Floats]) -> list[Floats]:
    """The same for a joint test, which must reject with each."""
    found = candidates([way.T @ way for way in influences])
    return [*found[:-1], found[-1] + psd_correction(influences)]


def psd_correction(influences: Sequence[Floats]) -> Floats:
    """What must be added to the cross-product to set its negative eigenvalues to zero; all zeros if it has none.

    This is Cameron, Gelbach and Miller's (2011) correction, but with the eigenvalues taken relative to V₁ + V₂ + V₁₂.
    It then follows any linear change of the estimates, such as a new origin or unit of one regressor.
    """
    correction = np.zeros((influences[0].shape[1], influences[0].shape[1]))
    if len(influences) == 1:
        return correction
    stacked = np.vstack(influences)
    scales = np.linalg.norm(stacked, axis=0)
    known = np.flatnonzero(scales > 0)  # which leaves out NaN too
    if not len(known):
        return correction
    whitened, singular_values, directions = np.linalg.svd(stacked[:, known] / scales[known], full_matrices=False)
    rank = int((singular_values > NO_INFLUENCE).sum())
    signs = np.repeat(SIGNS, [len(way) for way in influences])
    eigenvalues, eigenvectors = np.linalg.eigh(whitened[:, :rank].T * signs @ whitened[:, :rank])
    negative = eigenvalues < -ROUNDING
    to_estimates = scales[known, None] * directions[:rank].T * singular_values[:rank]
    root = to_estimates @ eigenvectors[:, negative] * np.sqrt(-eigenvalues[negative])
    correction[np.ix_(known, known)] = root @ root.T
    return correction


def with_valid_correlations(covariance: Floats) -> Floats | None:
    """A positive semi-definite matrix near `covariance` with the same diagonal; None if it is one already."""
    errors = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    known = np.ix_(errors > 0, errors > 0)
    scales = np.outer(errors, errors)[known]
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[known] / scales)
    if not (eigenvalues < -ROUNDING).any():
        return None
    clipped = eigenvectors * np.maximum(eigenvalues, 0) @ eigenvectors.T
    diagonal = np.sqrt(np.diagonal(clipped))
    valid = covariance.copy()
    valid[known] = clipped / np.outer(diagonal, diagonal) * scales
    return valid
