"""Take the fits from an earlier first stage, after checking that it saw the same rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, OptionError, counted, listing
from gqr.sample.groups import Groups
from gqr.sample.variables import label
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.fitters import EXACT
from gqr.stage1.summaries import Summaries

# Rows in another order, or a logarithm from another machine, change the summaries by less than this.
SAME = 1e-9
# The least share of a value's size that its stored digits can resolve.
RESOLUTION = 1e-13
# A fingerprint is not linear in the rows, so it may move this many times as far as they do.
FINGERPRINT_GAIN = 1e3


@dataclass(frozen=True)
class SavedFits:
    """An earlier first stage, to stand in for the exact fits."""

    summaries: Summaries
    # Whether an estimator uses the groups in which a group-level column varies. CLP and Chen drop them.
    needs_every_group: bool

    def matched_to(self, new: Summaries) -> Floats:
        """The saved fits in the new groups' coordinates `(groups, quantiles, p)`."""
        saved = self.summaries
        shared = _shared_columns(saved, new)
        is_used = self._used_groups(new, shared)
        saved_group = locate(saved.groups, new.groups)
        _refuse(saved_group < 0, new, "the first stage has no such group")
        r_factors = _r_factors_of(new, shared)
        other_size = saved.groups.sizes[saved_group] != new.groups.sizes
        _refuse(is_used & other_size, new, "the number of complete rows differs")
        other_rows = _rows_differ(saved, saved_group, new, r_factors)
        _refuse(is_used & other_rows, new, "the outcome, a micro term or the weights differ")

        fits = saved.fits[EXACT][saved_group]
        if shared == list(new.varying):
            return fits
        # Only the within coordinates depend on the order of the columns.
        slopes = back_substitute(saved.r_factors[saved_group], fits)[:, :, 1:]
        within = slopes @ r_factors[:, 1:, 1:].transpose(0, 2, 1)
        return np.concatenate([fits[:, :, :1], within], axis=2)

    def _used_groups(self, new: Summaries, shared: list[int]) -> Bools:
        """The groups in which no regressor varies that the saved stage lacks."""
        is_used = np.ones(len(new.groups), bool)
        for position, column, varies in zip(new.varying, new.varying_columns, new.varies.T, strict=True):
            if position in shared or column.role == "instrument":
                continue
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
        old, new = saved.labels[name], groups.labels[name]
        both_numbers = old.dtype.kind in "biuf" and new.dtype.kind in "biuf"
        if isinstance(old.dtype, pd.DatetimeTZDtype) and isinstance(new.dtype, pd.DatetimeTZDtype):
            old, new = old.tz_convert("UTC"), new.tz_convert("UTC")
        elif not both_numbers and old.dtype != new.dtype:
            old, new = _as_text(old), _as_text(new)
        saved_keys.append(old)
        new_keys.append(new)
    return pd.MultiIndex.from_arrays(saved_keys).get_indexer(pd.MultiIndex.from_arrays(new_keys))


def _as_text(keys: pd.Index) -> pd.Index:
    return pd.Index([label(key) for key in keys.tolist()], dtype=object)


def _shared_columns(saved: Summaries, new: Summaries) -> list[int]:
    """Where the saved micro columns stand in the new design."""
    regressors = {column.name: position for position, column in enumerate(new.columns) if column.role != "instrument"}
    if lacking := [column.name for column in saved.varying_columns if column.name not in regressors]:
        raise OptionError(f"The first stage has the micro terms {listing(lacking)}, but the formula does not.")
    return [regressors[column.name] for column in saved.varying_columns]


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


class _Moments(NamedTuple):
    """Of the outcome and then the columns, in each group."""

    means: Floats
    covariances: Floats


def _moments(r_factors: Floats, least_squares: Floats, fingerprints: Floats) -> _Moments:
    coordinates = np.concatenate([least_squares[:, :, None], r_factors[:, :, 1:]], axis=2)
    covariances = coordinates[:, 1:].transpose(0, 2, 1) @ coordinates[:, 1:]
    covariances[:, 0, 0] = fingerprints[:, 0] ** 2  # The first fingerprint is the outcome's standard deviation.
    return _Moments(coordinates[:, 0], covariances)


def _rows_differ(saved: Summaries, saved_group: Ints, new: Summaries, r_factors: Floats) -> Bools:
    """Compare each group's means, covariances, fingerprints and total weight."""
    saved_fingerprints = saved.fingerprints[saved_group]
    before = _moments(saved.r_factors[saved_group], saved.least_squares[saved_group], saved_fingerprints)
    now = _moments(r_factors, new.least_squares, new.fingerprints)
    spread = np.sqrt(np.diagonal(now.covariances, axis1=1, axis2=2))

    mean_tolerance = SAME * spread + RESOLUTION * np.abs(now.means)
    covariance_tolerance = mean_tolerance[:, :, None] * (spread + mean_tolerance)[:, None, :]
    covariance_tolerance = covariance_tolerance + covariance_tolerance.transpose(0, 2, 1)
    relative_tolerance = (mean_tolerance / np.where(spread > 0, spread, np.inf)).max(axis=1, keepdims=True)
    fingerprint_tolerance = FINGERPRINT_GAIN * (relative_tolerance + RESOLUTION)
    return (
        (np.abs(now.means - before.means) > mean_tolerance).any(axis=1)
        | (np.abs(now.covariances - before.covariances) > covariance_tolerance).any(axis=(1, 2))
        | (np.abs(new.fingerprints[:, 1:] - saved_fingerprints[:, 1:]) > fingerprint_tolerance).any(axis=1)
        | (np.abs(new.groups.weight_sums / saved.groups.weight_sums[saved_group] - 1) > SAME)
    )


def _refuse(differs: Bools, new: Summaries, reason: str) -> None:
    if differs.any():
        raise DataError(
            f"The data differ from those of first_stage= in {counted(int(differs.sum()), 'group')}, such as "
            f"{new.groups.describe(int(differs.argmax()))}: {reason}. Whole groups may be left out, but not some of "
            "a group's rows, as by missing values in a new column. Fit the first stage again on these rows."
        )
