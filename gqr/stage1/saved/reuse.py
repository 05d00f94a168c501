"""Take the fits from an earlier first stage, after checking that it saw the same rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, OptionError, counted, listing
from gqr.expressions.variables import label
from gqr.formula.columns import Column
from gqr.sample.groups import Groups
from gqr.stage1.coefficients import back_substitute, loadings
from gqr.stage1.common_slopes.fitter import SLOPE_DISPERSIONS, SLOPE_INFLUENCES
from gqr.stage1.correction.fitter import SPREAD_MOMENTS, SPREAD_RESPONSES
from gqr.stage1.fitters import Fits, Fitter
from gqr.stage1.saved import version_1
from gqr.stage1.summaries import Summaries

# Rows in another order, or a logarithm from another machine, change the summaries by less than this.
SAME = 1e-9
# The least share of a value's size that its stored digits can resolve.
RESOLUTION = 1e-13
# A row statistic is not linear in the rows, so it may move this many times as far as they do.
STATISTIC_GAIN = 1e3


@dataclass(frozen=True)
class SavedFits:
    """An earlier first stage, to stand in for the chosen fits."""

    summaries: Summaries
    # Whether an estimator uses the groups in which a group-level column varies. CLP and Chen drop them.
    needs_every_group: bool

    def matched_to(self, new: Summaries) -> Fits:
        """The saved fits in the new groups' coordinates."""
        saved = self.summaries
        saved_group = locate(saved.groups, new.groups)
        new_position = _match_columns(saved, saved_group, new)
        shared = list(new_position.values())
        is_used = self._used_groups(new, shared)
        other_size = saved.groups.sizes[saved_group] != new.groups.sizes
        _require_same_rank(saved, saved_group, new, new_position, is_used & (saved_group >= 0) & ~other_size)
        _refuse(saved_group < 0, new, "the first stage has no such group")
        _refuse(is_used & other_size, new, "the number of complete rows differs")
        saved_r_factors = saved.r_factors[saved_group][:, :, [0, *new_position]]
        r_factors = _r_factors_of(new, shared)
        other_rows = rows_differ(saved, saved_group, saved_r_factors, new, r_factors)
        _refuse(is_used & other_rows, new, "the outcome, a micro term or the weights differ")

        if saved.fitter.shares_slopes:
            return _in_new_order(saved, saved_group, new, new_position)

        def in_new_coordinates(fits: Floats) -> Floats:
            if len(shared) < len(saved.varying):
                return _in_fewer_columns(fits, saved_r_factors, new, shared)
            if shared == list(new.varying):
                return fits
            # Only the within coordinates depend on the order of the columns.
            slopes = back_substitute(saved_r_factors, fits)[:, :, 1:]
            return np.concatenate([fits[:, :, :1], slopes @ r_factors[:, 1:, 1:].transpose(0, 2, 1)], axis=2)

        fits: dict[Fitter, Floats] = {saved.fitter: in_new_coordinates(saved.chosen_fits[saved_group])}
        if SPREAD_RESPONSES in saved.fits:
            moves = _column_moves(saved, new, new_position)
            by_column = np.moveaxis(saved.fits[SPREAD_RESPONSES][saved_group] @ moves, 3, 0)
            fits[SPREAD_RESPONSES] = np.stack([in_new_coordinates(responses) for responses in by_column], axis=3)
            fits[SPREAD_MOMENTS] = moves.T @ saved.fits[SPREAD_MOMENTS][saved_group] @ moves
        return fits

    def serves(self, group_count: int, columns: Iterable[Column]) -> bool:
        """Whether the fits are those that a whole sample, with these varying columns, would get afresh.

        A group's correction rests on the other groups too, and is made again if they are not the saved ones.
        """
        saved = self.summaries
        if not saved.fitter.corrects_bias or saved.fitter.shares_slopes:
            return True
        regressor_count = sum(column.role != "instrument" for column in columns)
        return group_count == len(saved.groups) and regressor_count == len(saved.varying)

    def require_groups(self, count: int) -> None:
        """Refuse a fit on `count` of its groups, if it needs them all."""
        saved_count = len(self.summaries.groups)
        if self.summaries.fitter.shares_slopes and count < saved_count:
            raise DataError(
                f"The common slopes of first_stage= rest on {counted(saved_count, 'group')}, and this fit would use "
                f'{count:,} of them. Leave out first_stage= and pass slopes="common", to fit them on these groups.'
            )

    def _used_groups(self, new: Summaries, shared: list[int]) -> Bools:
        """The groups in which no regressor varies that the saved stage lacks."""
        is_used = np.ones(len(new.groups), bool)
        for position, column, varies in zip(new.varying, new.varying_columns, new.varies.T, strict=True):
            if position in shared or column.role == "instrument":
                continue
            version_1.refuse_omitted_level(column, self.summaries)
            if column.role == "micro" or self.needs_every_group:
                raise OptionError(
                    f"{column.name} varies within {counted(int(varies.sum()), 'group')}, so it belongs in "
                    "their first stage, but the one given does not have it. Add it to that first stage's formula."
                )
            is_used &= ~varies
        return is_used


def locate(saved: Groups, groups: Groups) -> Ints:
    """Each group's position among the saved ones, or -1."""
    saved_keys, new_keys = [], []
    for name in saved.names:
        old = saved.labels[name]
        new = groups.labels[name]
        both_numbers = old.dtype.kind in "biuf" and new.dtype.kind in "biuf"
        if isinstance(old.dtype, pd.DatetimeTZDtype) and isinstance(new.dtype, pd.DatetimeTZDtype):
            old, new = old.tz_convert("UTC"), new.tz_convert("UTC")
        elif not both_numbers and old.dtype != new.dtype:
            old, new = _as_text(old), _as_text(new)
        elif old.dtype.kind == new.dtype.kind == "f" and not new.isin(old).all():
            old, new = version_1.as_decimals(old), version_1.as_decimals(new)
        saved_keys.append(old)
        new_keys.append(new)
    return pd.MultiIndex.from_arrays(saved_keys).get_indexer(pd.MultiIndex.from_arrays(new_keys))


def _as_text(keys: pd.Index) -> pd.Index:
    return pd.Index([label(key) for key in keys.tolist()], dtype=object)


def _match_columns(saved: Summaries, saved_group: Ints, new: Summaries) -> dict[int, int]:
    """For the coordinate of each saved micro column that the new design has too, its position there."""
    unmatched = {
        _spelling(column): position for position, column in enumerate(new.columns) if column.role != "instrument"
    }
    by_name = {
        coordinate: unmatched.pop(_spelling(column))
        for coordinate, column in enumerate(saved.varying_columns, start=1)
        if _spelling(column) in unmatched
    }
    # The same column may be written in another way, as I(x^2) and I(x**2) are. Its rows are compared later.
    others = [position for position in new.varying if position in unmatched.values()]
    matches = {}
    for coordinate in range(1, 1 + len(saved.varying)):
        if coordinate in by_name:
            matches[coordinate] = by_name[coordinate]
            continue
        means = saved.r_factors[saved_group, 0, coordinate]
        ranges = saved.ranges[saved_group, coordinate - 1]
        tolerance = SAME * np.abs(ranges).max()
        for position in others:
            same_ranges = np.abs(new.ranges[:, new.varying.index(position)] - ranges).max() <= tolerance
            if same_ranges and np.abs(new.means[:, position] - means).max() <= tolerance:
                matches[coordinate] = position
                others.remove(position)
                break
    return matches


def _spelling(column: Column) -> tuple[str, ...]:
    """The same for a:b and b:a. Unlike `Column.key`, it needs only what a file keeps of a column."""
    return tuple(sorted(factor.full_name for factor in column.factors))


def _require_same_rank(
    saved: Summaries, saved_group: Ints, new: Summaries, matches: dict[int, int], is_used: Bools
) -> None:
    """The new formula may lack saved columns only if they add nothing in its groups, as absent levels do."""
    lacking = [column for coordinate, column in enumerate(saved.varying_columns, start=1) if coordinate not in matches]
    is_regressor = [True, *(column.role != "instrument" for column in new.varying_columns)]
    other_rank = saved.has_rank[saved_group].sum(axis=1) != new.has_rank[:, is_regressor].sum(axis=1)
    if lacking and (is_used & other_rank).any():
        raise OptionError(f"The first stage has the micro terms {listing(lacking)}, but the formula does not.")


def _in_new_order(saved: Summaries, saved_group: Ints, new: Summaries, new_position: dict[int, int]) -> Fits:
    """A fit with common slopes, and their influences. A column that the saved stage lacks has no slope."""
    lacking_coordinates = sorted(set(1 + np.flatnonzero(saved.has_slope)) - set(new_position))
    if lacking := [saved.varying_columns[coordinate - 1] for coordinate in lacking_coordinates]:
        raise OptionError(f"The first stage has the micro terms {listing(lacking)}, but the formula does not.")
    sources = [coordinate for coordinate, position in new_position.items() if position in new.varying]
    targets = [1 + new.varying.index(new_position[coordinate]) for coordinate in sources]
    fits: dict[Fitter, Floats] = {}
    for fitter, without_slope in ((saved.fitter, 0.0), (SLOPE_INFLUENCES, np.nan), (SLOPE_DISPERSIONS, 0.0)):
        if fitter not in saved.fits:  # A file of format 2 has no dispersions.
            continue
        fits[fitter] = np.full((len(saved_group), len(saved.quantiles), 1 + len(new.varying)), without_slope)
        fits[fitter][:, :, [0, *targets]] = saved.fits[fitter][saved_group][:, :, [0, *sources]]
    return fits


def _column_moves(saved: Summaries, new: Summaries, new_position: dict[int, int]) -> Floats:
    """`(saved p, new p)`, with a one where both are the same column."""
    moves = np.zeros((1 + len(saved.varying), 1 + len(new.varying)))
    moves[0, 0] = 1.0
    for coordinate, position in new_position.items():
        if position in new.varying:
            moves[coordinate, 1 + new.varying.index(position)] = 1.0
    return moves


def _in_fewer_columns(fits: Floats, saved_r_factors: Floats, new: Summaries, shared: list[int]) -> Floats:
    """The same fitted values in the new coordinates θ, from their covariances with the columns, which are R'θ."""
    saved_covariances = fits[:, :, 1:] @ saved_r_factors[:, 1:, 1:]
    covariances = np.zeros((*fits.shape[:2], 1 + len(new.varying)))
    for saved_place, position in enumerate(shared):
        coordinate = new.coordinate(new.columns[position])
        if coordinate is not None:
            covariances[:, :, coordinate] = saved_covariances[:, :, saved_place]
    by_quantile = [loadings(new.r_factors, at_quantile).values for at_quantile in covariances.transpose(1, 0, 2)]
    new_fits = np.stack(by_quantile, axis=1)
    new_fits[:, :, 0] = fits[:, :, 0]
    is_instrument = [False, *(column.role == "instrument" for column in new.varying_columns)]
    new_fits[:, :, is_instrument] = 0.0
    return new_fits


def _r_factors_of(new: Summaries, shared: list[int]) -> Floats:
    """The new groups' R `(groups, new p, saved p)`, for the saved columns in their saved order."""
    r_factors = np.zeros((*new.r_factors.shape[:2], 1 + len(shared)))
    r_factors[:, 0, 0] = 1.0
    r_factors[:, 0, 1:] = new.means[:, shared]
    for saved_coordinate, position in enumerate(shared, start=1):
        coordinate = new.coordinate(new.columns[position])
        if coordinate is not None:
            r_factors[:, :, saved_coordinate] = new.r_factors[:, :, coordinate]
    return r_factors


class _GroupMoments(NamedTuple):
    """Of the outcome and then the columns, in each group."""

    means: Floats
    covariances: Floats


def _moments(r_factors: Floats, least_squares: Floats, row_statistics: Floats) -> _GroupMoments:
    coordinates = np.concatenate([least_squares[:, :, None], r_factors[:, :, 1:]], axis=2)
    covariances = coordinates[:, 1:].transpose(0, 2, 1) @ coordinates[:, 1:]
    covariances[:, 0, 0] = row_statistics[:, 0] ** 2  # The first is the outcome's standard deviation.
    return _GroupMoments(coordinates[:, 0], covariances)


def rows_differ(
    saved: Summaries, saved_group: Ints, saved_r_factors: Floats, new: Summaries, r_factors: Floats
) -> Bools:
    """Compare each group's means, covariances, row statistics and total weight."""
    saved_row_statistics = saved.row_statistics[saved_group]
    before = _moments(saved_r_factors, saved.least_squares[saved_group], saved_row_statistics)
    now = _moments(r_factors, new.least_squares, new.row_statistics)
    spread = np.sqrt(np.diagonal(now.covariances, axis1=1, axis2=2))

    mean_tolerance = SAME * spread + RESOLUTION * np.abs(now.means)
    covariance_tolerance = mean_tolerance[:, :, None] * (spread + mean_tolerance)[:, None, :]
    covariance_tolerance = covariance_tolerance + covariance_tolerance.transpose(0, 2, 1)
    relative_tolerance = (mean_tolerance / np.where(spread > 0, spread, np.inf)).max(axis=1, keepdims=True)
    statistic_tolerance = STATISTIC_GAIN * (relative_tolerance + RESOLUTION)
    return (
        (np.abs(now.means - before.means) > mean_tolerance).any(axis=1)
        | (np.abs(now.covariances - before.covariances) > covariance_tolerance).any(axis=(1, 2))
        | (np.abs(new.row_statistics[:, 1:] - saved_row_statistics[:, 1:]) > statistic_tolerance).any(axis=1)
        | (np.abs(new.groups.weight_sums / saved.groups.weight_sums[saved_group] - 1) > SAME)
    )


def _refuse(differs: Bools, new: Summaries, reason: str) -> None:
    if differs.any():
        raise DataError(
            f"The data differ from those of first_stage= in {counted(int(differs.sum()), 'group')}, such as "
            f"{new.groups.describe(int(differs.argmax()))}: {reason}. Whole groups may be left out, but not some of "
            "a group's rows, as by missing values in a new column. Fit the first stage again on these rows."
        )
