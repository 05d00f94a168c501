"""Orthonormal columns in place of the user's, found in order so that a collinear one can be named."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gqr.arrays import Bools, Floats

# A column is collinear when this small a share of its spread is left after the earlier ones. Shares
# stored in single precision add up to one within 1e-7; a cubic in the year still leaves about 2e-6.
COLLINEAR = 5e-7


@dataclass(frozen=True)
class Basis:
    """The named columns, less `centres` in the between rows, are q @ r."""

    names: tuple[str, ...]
    q: Floats  # (rows, columns)
    r: Floats  # (columns, columns)
    centres: Floats  # all zero unless the first column is the constant

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def to_terms(self) -> Floats:
        """Turns coefficients on q into coefficients on the named columns."""
        sizes = np.abs(np.diagonal(self.r))
        inverse = np.linalg.inv(self.r / sizes) / sizes[:, None]
        inverse[0] -= self.centres @ inverse
        return inverse

    def columns(self) -> Floats:
        return self.q @ (self.r + np.outer(self.r[:, 0], self.centres))


def independent(columns: Floats, floors: Floats) -> tuple[Bools, Floats, Floats]:
    """Which columns add more than their floor to the earlier ones, and the QR of those."""
    from scipy.linalg import qr

    q, r = qr(columns, mode="economic", check_finite=False)
    if len(r) == len(floors) and (np.abs(np.diagonal(r)) > floors).all():
        return np.ones(len(floors), bool), np.ascontiguousarray(q), r
    kept, found = np.zeros(len(floors), bool), np.zeros((len(r), 0))
    for j, line in enumerate(r.T):
        for _ in range(2):  # The second sweep removes the rounding of the first.
            line = line - found @ (found.T @ line)
        if (left := np.linalg.norm(line)) > floors[j]:
            kept[j], found = True, np.column_stack([found, line / left])
    return kept, q @ found, np.triu(found.T @ r[:, kept])


def correlation_root(covariance: Floats, sizes: Floats) -> Floats:
    """The symmetric square root of a covariance in units of `sizes`. Unlike other roots, it is unique."""
    spectrum, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return directions * np.sqrt(np.maximum(spectrum, 0)) @ directions.T
