"""Group summaries: all that later steps know of the micro rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.formula.columns import Column
from gqr.sample.build import Design, Sample
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import EmptySampleError
from gqr.sample.groups import Groups
from gqr.stage1.coefficients import effects_at, has_rank
from gqr.stage1.common_slopes.fitter import SLOPE_INFLUENCES
from gqr.stage1.fitters import EXACT, FirstStageFitter, Fitter, at_positions
from gqr.stage1.thresholds import are_thresholds

Quantile = float | Literal["mean"]  # A `Threshold` is a float too.
MEAN: tuple[Quantile, ...] = ("mean",)
_ARRAYS = ("means", "varies", "ranges", "r_factors", "least_squares", "row_statistics")


def without_mean(quantiles: Sequence[Quantile]) -> tuple[float, ...]:
    return tuple(quantile for quantile in quantiles if quantile != "mean")


def are_means(quantiles: Sequence[Quantile]) -> bool:
    """Whether the first stage is least squares: of the outcome, or of its indicators at thresholds."""
    return tuple(quantiles) == MEAN or are_thresholds(quantiles)


def has_mean_too(quantiles: Sequence[Quantile]) -> bool:
    """Whether the mean stands beside quantiles. It is then the last."""
    return "mean" in quantiles and len(quantiles) > 1


@dataclass(frozen=True)
class RegressorRows:
    """The micro rows of the regressors, for a second stage that is not linear and so cannot work on R alone.

    Sorted by group. Rows of a group that have the same regressors have the same fitted values, and stand once.
    """

    group_of_row: Ints
    columns: Mapping[int, Floats]  # the varying columns `(rows,)`, by their position in the design
    shares: Floats  # (rows,) of their group's weight

    @classmethod
    def of(cls, sample: Sample) -> Self:
        group_of_row = np.repeat(np.arange(len(sample.groups)), np.diff(sample.row_order.starts))
        weights = np.ones(len(group_of_row)) if sample.weights is None else sample.weights
        order = np.lexsort([*sample.row_values[:0:-1], group_of_row])
        values = sample.row_values[1:, order]
        is_new = np.diff(group_of_row, prepend=-1) > 0
        is_new[1:] |= (values[:, 1:] != values[:, :-1]).any(axis=0)
        group_of_row = group_of_row[is_new]
        weights = np.add.reduceat(weights[order], np.flatnonzero(is_new))
        return cls(
            group_of_row=group_of_row,
            columns=dict(zip(sample.varying, values[:, is_new], strict=True)),
            shares=weights / np.bincount(group_of_row, weights)[group_of_row],
        )

    def take(self, positions: Ints) -> Self:
        """Those of some groups, numbered afresh."""
        starts = np.searchsorted(self.group_of_row, positions)
        counts = np.searchsorted(self.group_of_row, positions, side="right") - starts
        group_of_row = np.repeat(np.arange(len(positions)), counts)
        new_starts = np.cumsum(counts) - counts
        rows = np.arange(len(group_of_row)) + (starts - new_starts)[group_of_row]
        columns = {position: values[rows] for position, values in self.columns.items()}
        return type(self)(group_of_row, columns, self.shares[rows])


@dataclass(frozen=True)
class Summaries:
    """Each group's design as QR, with weights that sum to one, and its fits as coordinates in Q.

    `p` counts the constant and the `varying` columns: those that vary within some group.
    """

    model_inputs: ModelInputs  # the formula and the weights that they were made for
    groups: Groups
    design: Design
    quantiles: tuple[Quantile, ...]
    varying: tuple[int, ...]  # positions in the design; instruments come last
    means: Floats  # (groups, design columns)
    varies: Bools  # (groups, p - 1)
    ranges: Floats  # (groups, p - 1, 2) the least and the greatest value
    r_factors: Floats  # (groups, p, p); a column without rank in a group has a row of zeros
    least_squares: Floats  # (groups, p) the least-squares fit
    row_statistics: Floats  # (groups, statistics) that change if the rows do
    fitter: FirstStageFitter = EXACT  # the first stage that the user chose
    fits: Mapping[Fitter, Floats] = field(default_factory=dict)  # each (groups, quantiles, p), or (..., p, p)
    incomplete_clusters: dict[str, pd.Index] = field(default_factory=dict)  # those that had missing values
    rows: RegressorRows | None = None  # only if an estimator needs them
    choices: tuple[str, ...] = ()  # in words, what the defaults chose for these groups beside the fitter
    omissions: tuple[str, ...] = ()  # in words, the default quantiles that were left out
    has_counts: bool = False  # the rows were found to be a table, in which a weight counts observations

    @property
    def description(self) -> str | None:
        """Of the first stage, for summaries and tables; None if the user asked for the papers' own."""
        if are_means(self.quantiles):
            return self.fitter.uncorrected.description
        return "; ".join(filter(None, [self.fitter.description, *self.choices, *self.omissions])) or None

    @property
    def arrays(self) -> dict[str, Any]:
        """By field, the arrays that describe each group's rows."""
        return {name: getattr(self, name) for name in _ARRAYS}

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.design.columns

    @cached_property
    def varying_columns(self) -> tuple[Column, ...]:
        return tuple(self.columns[position] for position in self.varying)

    @cached_property
    def _coordinates(self) -> dict[Column, int]:
        return {column: coordinate for coordinate, column in enumerate(self.varying_columns, start=1)}

    def coordinate(self, column: Column) -> int | None:
        """A column's position among the p, or None if it varies within no group."""
        return self._coordinates.get(column)

    def is_micro(self, column: Column) -> bool:
        """Whether it is listed as micro, and does vary within groups."""
        return column.role == "micro" and column in self._coordinates

    def columns_listed_as(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    @cached_property
    def has_rank(self) -> Bools:
        """`(groups, p)`: which columns have rank of their own in each group."""
        return has_rank(self.r_factors)

    @property
    def outcome_spreads(self) -> Floats:
        """`(groups,)`: the outcome's standard deviation, which is the first row statistic."""
        return self.row_statistics[:, 0]

    @property
    def observation_counts(self) -> Floats | Ints:
        """`(groups,)`: the rows, or those that a table of counts stands for."""
        return self.groups.weight_sums if self.has_counts else self.groups.sizes

    @cached_property
    def effective_sizes(self) -> Floats:
        """`(groups,)`: Kish's (Σw)²/Σw², from the last row statistic. Without weights it is the number of rows."""
        return 1 / self.row_statistics[:, -1]

    @property
    def chosen_fits(self) -> Floats:
        """`(groups, quantiles, p)`: those of the chosen first stage, as coordinates in `bases`."""
        return self.fits[self.fitter]

    @property
    def bases(self) -> Floats:
        """`(groups, p, p)`: the matrices B for which a group's chosen fit is Bβ̂."""
        return self.fitter.bases(self.r_factors)

    @property
    def has_slope(self) -> Bools:
        """`(p - 1,)`: under common slopes, which varying columns have one. The others are collinear, or instruments."""
        return np.isfinite(self.fits[SLOPE_INFLUENCES][0, 0, 1:])

    def effects(self, point: Floats) -> Floats:
        """point'β̂ `(groups, quantiles)` in the chosen first stage; NaN where a group does not identify it."""
        return effects_at(self.bases, self.chosen_fits, point)

    def take(self, positions: Ints, groups: Groups | None = None) -> Self:
        """Some groups. `groups` describes them, if the caller has that already."""
        taken = self.take_with_all_columns(positions, groups)
        still_varying = np.flatnonzero(taken.varies.any(axis=0))
        return taken.with_varying([self.varying[k] for k in still_varying])

    def take_with_all_columns(self, positions: Ints, groups: Groups | None = None) -> Self:
        """The same, with the coordinates kept of columns that vary in other groups only."""
        return replace(
            self,
            groups=self.groups.take(positions) if groups is None else groups,
            fits={fitter: fits[positions] for fitter, fits in self.fits.items()},
            rows=None if self.rows is None else self.rows.take(positions),
            **{name: values[positions] for name, values in self.arrays.items()},
        )

    def without(self, unwanted: Bools, reason: str, ordinary: bool = False) -> Self:
        """The other groups, with these counted as dropped. An `ordinary` reason gives no warning."""
        if not unwanted.any():
            return self
        groups = self.groups.without(unwanted, reason, ordinary)
        if not len(groups):
            raise EmptySampleError(groups.dropped)
        return self.take(np.flatnonzero(~unwanted), groups)

    def at_quantiles(self, quantiles: Sequence[Quantile]) -> Self:
        """With the fits at some of the quantiles only."""
        if tuple(quantiles) == self.quantiles:
            return self
        positions = [self.quantiles.index(quantile) for quantile in quantiles]
        return replace(self, quantiles=tuple(quantiles), fits=at_positions(self.fits, positions))

    def with_varying(self, varying: Sequence[int]) -> Self:
        """The same summaries, with columns that vary in no group added to `varying` or taken from it."""
        if tuple(varying) == self.varying:
            return self
        is_kept = np.array([position in self.varying for position in varying], bool)
        sources = np.array([self.varying.index(position) for position in varying if position in self.varying], int)

        def realigned(values: Floats, first_axis: int) -> Floats:
            """Every axis from `first_axis` on runs over the p coordinates. A new coordinate is zero."""
            for axis in range(first_axis, values.ndim):
                wider = np.zeros((*values.shape[:axis], 1 + len(varying), *values.shape[axis + 1 :]))
                kept_coordinates = values.take(np.append(0, sources + 1), axis)
                wider[(slice(None),) * axis + (np.append(True, is_kept),)] = kept_coordinates
                values = wider
            return values

        means = self.means[:, list(varying)]
        r_factors = realigned(self.r_factors, 1)
        r_factors[:, 0, 1:] = means
        varies = np.zeros(means.shape, bool)
        varies[:, is_kept] = self.varies[:, sources]
        ranges = np.stack([means, means], axis=2)
        ranges[:, is_kept] = self.ranges[:, sources]
        return replace(
            self,
            varying=tuple(varying),
            varies=varies,
            ranges=ranges,
            r_factors=r_factors,
            least_squares=realigned(self.least_squares, 1),
            fits={fitter: realigned(fits, 2) for fitter, fits in self.fits.items()},
        )
