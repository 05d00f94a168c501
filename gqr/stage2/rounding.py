"""How much of an outcome is rounding. A fit that leaves no more than that shows no sampling error.

Each group's rounding follows the size of its own outcome, so a large group says nothing of the others. It is capped by
a spread that neither the level of an absorbed effect nor a few wild values can raise.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.summaries import Summaries
from gqr.stage1.thresholds import are_thresholds
from gqr.stage2.linear.outcomes import Outcomes

# What a solver in double precision may leave of a number, as a share of its size.
DOUBLE_ROUNDING = 1e-11
# What storing a number or adding it to others leaves, which is a few of its last bits.
LAST_BITS = 1e-15
# What a few steps in single precision leave. That is Stata's default, and its digits outlast the type in a CSV.
SINGLE_ROUNDING = 5e-7
# Residuals above this share of the outcome's spread are real, however far from zero the outcome lies.
NEGLIGIBLE = 1e-4
# A fit of zero carries this share of the spread of the rows behind it. A spread below this share of a level is none.
TRACE = 1e-14
# So many groups, evenly spaced, give a typical spread as well as all would.
SAMPLED_GROUPS = 2_000


@dataclass(frozen=True)
class Rounding:
    """The sizes up to which the residuals of a second stage's weighted rows are rounding."""

    by_group: Floats  # (groups, cells) squared: what each of a group's rows brought with it
    shared: Floats  # (cells,) squared: what least squares passes from the largest rows to every row
    row_count: int  # of that least squares

    @classmethod
    def of(
        cls,
        outcomes: Floats | Outcomes,
        within_spread: float,
        sqrt_weights: Floats | None = None,
        group_of_row: Ints | None = None,
    ) -> Self:
        """For `outcomes` `(rows, cells)` before anything is taken out of them, by default one plain row a group.

        `within_spread` is from `typical_spread`, or zero if it is not known.
        """
        outcomes = Outcomes.of(outcomes)
        row_count = outcomes.shape[0]
        sqrt_weights = np.ones(row_count) if sqrt_weights is None else sqrt_weights
        group_count = len(sqrt_weights)
        squares = np.vstack([block for _, block in outcomes.blocks(stop=group_count)])
        sampled = np.flatnonzero(sqrt_weights)[:: 1 + group_count // SAMPLED_GROUPS]
        spreads = np.array([_spread(cell / sqrt_weights[sampled], within_spread) for cell in squares[sampled].T])
        squares **= 2
        for rows, block in outcomes.blocks(group_count):
            assert group_of_row is not None
            _add_by_group(squares, block**2, group_of_row[rows])
        shared = LAST_BITS**2 * squares.sum(axis=0) / row_count
        for groups, own in Outcomes(squares).blocks():
            scale = np.outer(sqrt_weights[groups], spreads) ** 2
            own[:] = np.clip(SINGLE_ROUNDING**2 * own, TRACE**2 * scale, NEGLIGIBLE**2 * scale) + LAST_BITS**2 * own
        return cls(squares, shared, row_count)

    def __len__(self) -> int:
        """The number of cells."""
        return len(self.shared)

    def __getitem__(self, cells: Ints | list[int]) -> Self:
        return replace(self, by_group=self.by_group[:, cells], shared=self.shared[cells])

    def of_quantile_regressions(self, count: int) -> Self:
        """For so many in each cell. A far outcome enters those by its sign alone, so it passes nothing on."""
        return replace(self, by_group=np.repeat(self.by_group, count, axis=1), shared=np.zeros(count * len(self)))

    def in_sums(self, weights: Floats, group_of_row: Ints) -> Floats:
        """`(sums, cells)`: the rounding of weights'y, for `weights` `(rows, sums)`."""
        group_count = len(self.by_group)
        squares = np.outer(sums_of_squares(weights[: self.row_count]), self.shared)
        for total, column in zip(squares, weights.T, strict=True):
            total += np.bincount(group_of_row, column**2, group_count) @ self.by_group
        return np.sqrt(squares)

    def in_residuals(self, group_of_row: Ints) -> Floats:
        """`(cells,)`: the norm of residuals that are all rounding."""
        return self.in_sums(np.ones((len(group_of_row), 1)), group_of_row)[0]


def _add_by_group(totals: Floats, values: Floats, groups: Ints) -> None:
    """Add `values` `(rows, cells)`, which are sorted by group, to their groups' `totals`."""
    from scipy.sparse import csr_array

    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    # np.add.reduceat takes four times as long over so few rows at a time.
    adding = csr_array((np.ones(len(groups)), np.arange(len(groups)), np.append(firsts, len(groups))))
    totals[groups[firsts]] += adding @ values


def typical_spread(summaries: Summaries) -> float:
    """Of the outcome within groups, or zero if none is known. It is a lower quartile, as wild values can swell most."""
    if are_thresholds(summaries.quantiles):  # The outcome's spread is not on the scale of shares.
        return 0.0
    spreads = summaries.row_statistics[:, :1]  # There are none if the user gave the groups' quantiles.
    positive = spreads[spreads > 0]
    return float(np.quantile(positive, 0.25, method="lower")) if len(positive) else 0.0


def _spread(levels: Floats, within_spread: float) -> float:
    """The lesser of the spreads between the groups' `levels` and within groups, as far as there is one."""
    if not len(levels):
        return within_spread
    centre = np.sort(levels)[(len(levels) - 1) // 2]  # NumPy's own medians cost ten times as much, in every cell.
    distances = np.sort(np.abs(levels - centre))
    distances = distances[distances > TRACE * abs(centre)]
    between = (
        float(distances[(len(distances) - 1) // 2] + distances[len(distances) // 2]) / 2 if len(distances) else 0.0
    )
    return min((spread for spread in (between, within_spread) if spread > TRACE * abs(centre)), default=abs(centre))


def sums_of_squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
