"""Orthonormal columns in place of the user's, found in order so that a collinear one can be named."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.stage2.linear.keys import Key


@dataclass(frozen=True)
class Basis:
    """Some columns, less their `centres` in the between rows, as q @ r."""

    keys: tuple[Key, ...]
    q: Floats  # (rows, columns)
    r: Floats  # (columns, columns)
    centres: Floats  # all zero unless the first column is the constant

    def __len__(self) -> int:
        return len(self.keys)

    def __contains__(self, key: object) -> bool:
        return key in self.positions

    @cached_property
    def positions(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self.keys)}

    @cached_property
    def to_terms(self) -> Floats:
        """Turns coefficients on q into coefficients on the original columns."""
        scales = np.abs(np.diagonal(self.r))
        inverse = np.linalg.inv(self.r / scales) / scales[:, None]
        inverse[0] -= self.centres @ inverse
        return inverse

    def columns(self) -> Floats:
        """The original columns `(rows, columns)`."""
        return self.q @ (self.r + np.outer(self.r[:, 0], self.centres))


class IndependentColumns(NamedTuple):
    kept: Bools
    q: Floats
    r: Floats


def independent_columns(columns: Floats, tolerances: Floats) -> IndependentColumns:
    """Which columns add a norm above their tolerance to the earlier ones, and the QR of those."""
    from scipy.linalg import qr

    q, r = qr(columns, mode="economic", check_finite=False)
    if len(r) == len(tolerances) and (np.abs(np.diagonal(r)) > tolerances).all():
        return IndependentColumns(np.ones(len(tolerances), bool), q, r)
    kept = np.zeros(len(tolerances), bool)
    directions = np.zeros((len(r), 0))
    for position, remainder in enumerate(r.T):
        for _ in range(2):  # The second sweep removes the rounding of the first.
            remainder = remainder - directions @ (directions.T @ remainder)
        norm = np.linalg.norm(remainder)
        if norm > tolerances[position]:
            kept[position] = True
            directions = np.column_stack([directions, remainder / norm])
    return IndependentColumns(kept, q @ directions, np.triu(directions.T @ r[:, kept]))


def left_inverse(matrix: Floats) -> Floats:
    """The pseudo-inverse of a matrix with independent columns. For a square one, plain inversion is far quicker."""
    return np.linalg.inv(matrix) if matrix.shape[0] == matrix.shape[1] else np.linalg.pinv(matrix)


def correlation_root(covariance: Floats, scales: Floats) -> Floats:
    """The symmetric square root of a covariance in units of `scales`. Unlike other roots, it is unique."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
