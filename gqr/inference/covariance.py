"""Covariances as signed sums of influences, and their repair where two-way clustering breaks them."""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Floats

SIGNS = (1, 1, -1)  # V₁ + V₂ − V₁₂
# A negative eigenvalue this small, in a matrix scaled like correlations, is rounding.
ROUNDING = 1e-10


def cross_product(influences: Sequence[Floats]) -> Floats:
    """From `(clusters, estimates)` for each way of clustering."""
    return np.sum([sign * part.T @ part for sign, part in zip(SIGNS, influences, strict=False)], axis=0)


def shortfall(covariance: Floats, sizes: Floats) -> Floats | None:
    """What must be added to set negative eigenvalues to zero (Cameron, Gelbach and Miller 2011), or None.

    Eigenvalues are taken in units of `sizes`, so that the repair does not depend on a column's scale.
    """
    known = np.flatnonzero(sizes > 0)
    units = np.outer(sizes[known], sizes[known])
    spectrum, directions = np.linalg.eigh(covariance[np.ix_(known, known)] / units)
    if not (spectrum < -ROUNDING).any():
        return None
    addition = np.zeros(covariance.shape)
    addition[np.ix_(known, known)] = directions * np.maximum(-spectrum, 0) @ directions.T * units
    return addition


def repaired(influences: Sequence[Floats]) -> tuple[Floats, bool]:
    """The cross-product, made positive semi-definite, and whether it had to be."""
    covariance = cross_product(influences)
    if len(influences) == 1:
        return covariance, False
    addition = shortfall(covariance, np.sqrt(sum((part**2).sum(axis=0) for part in influences)))
    return (covariance, False) if addition is None else (covariance + addition, True)
