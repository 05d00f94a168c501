"""The pooled within regression, from the groups' QR factors. It says which slopes exist, and makes them orthonormal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints

# A column has no slope of its own when this small a share of its variation within groups is left after the earlier
# ones. As in the second stage, shares stored in single precision must count as adding up to one.
COLLINEAR = 5e-7


@dataclass(frozen=True)
class WithinRegression:
    """θ are the slopes on columns that are orthonormal within groups, and γ = `to_slopes` θ those on the user's."""

    kept: Ints  # the positions, among the micro columns, of those that have a slope
    to_slopes: Floats  # (slopes, slopes)
    # Its rows are those of the groups' R, after the first, that are not zero.
    columns: Floats  # (rows, slopes) orthonormal
    group_of_row: Ints
    coordinate_of_row: Ints
    sqrt_shares: Floats  # (groups,) of the total weight

    @classmethod
    def of(cls, r_factors: Floats, weight_sums: Floats, reference_levels: Sequence[int] = ()) -> Self:
        """Of collinear columns, those with more `reference_levels` are left out first, and then the later ones."""
        sqrt_shares = np.sqrt(weight_sums / weight_sums.sum())
        groups, rows_after_first = np.nonzero(r_factors[:, 1:].any(axis=2))
        columns = r_factors[groups, 1 + rows_after_first, 1:] * sqrt_shares[groups, None]
        pooled = np.asarray(np.linalg.qr(columns, mode="r"))
        preferred = np.argsort(reference_levels or np.zeros(pooled.shape[1]), kind="stable")
        kept = np.sort(preferred[_independent(pooled[:, preferred])])

        # Of all ways to make columns orthonormal, this one alone ignores their order and their units.
        spreads = np.linalg.norm(pooled[:, kept], axis=0)
        _, singular_values, directions = np.linalg.svd(pooled[:, kept] / spreads, full_matrices=False)
        to_slopes = (directions.T / singular_values) @ directions / spreads[:, None]
        return cls(
            kept=kept,
            to_slopes=to_slopes,
            columns=columns[:, kept] @ to_slopes,
            group_of_row=groups,
            coordinate_of_row=1 + rows_after_first,
            sqrt_shares=sqrt_shares,
        )

    def fit(self, own_fits: Floats) -> tuple[Floats, Floats]:
        """θ, and each group's influence on it `(groups, slopes)`, from the groups' own least squares `(groups, p)`."""
        outcome = own_fits[self.group_of_row, self.coordinate_of_row] * self.sqrt_shares[self.group_of_row]
        theta = outcome @ self.columns
        influences = np.zeros((len(own_fits), len(theta)))
        np.add.at(influences, self.group_of_row, self.columns * (outcome - self.columns @ theta)[:, None])
        return theta, influences


def _independent(columns: Floats) -> Ints:
    """The positions of the columns that are not collinear with earlier ones."""
    kept = []
    directions = np.zeros((len(columns), 0))
    for position, column in enumerate(columns.T):
        remainder = column
        for _ in range(2):  # The second sweep removes the rounding of the first.
            remainder = remainder - directions @ (directions.T @ remainder)
        norm = np.linalg.norm(remainder)
        if norm > COLLINEAR * np.linalg.norm(column):
            kept.append(position)
            directions = np.column_stack([directions, remainder / norm])
    return np.array(kept, np.int64)
