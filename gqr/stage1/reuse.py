"""Take the fits from an earlier first stage, after checking that it saw the same rows."""

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, OptionError, counted, listing
from gqr.sample.groups import Groups
from gqr.sample.variables import label
from gqr.stage1.effects import back_substitute
from gqr.stage1.summaries import Summaries

# Rows in another order, or a logarithm from another machine, change the summaries by less than this.
SAME = 1e-9
# The least share of a value's size that its stored digits can resolve.
DIGITS = 1e-13


def locate(saved: Groups, groups: Groups) -> Ints:
    """Each group's position among the saved ones, or -1."""
    old, new = [], []
    for name in saved.names:
        pair = saved.labels[name], groups.labels[name]
        if not all(keys.dtype.kind in "biuf" for keys in pair) and pair[0].dtype != pair[1].dtype:
            pair = _as_text(pair[0]), _as_text(pair[1])
        old.append(pair[0])
        new.append(pair[1])
    return pd.MultiIndex.from_arrays(old).get_indexer(pd.MultiIndex.from_arrays(new))


def _as_text(keys: pd.Index) -> pd.Index:
    return pd.Index([label(key) for key in keys.tolist()], dtype=object)


def saved_fits(saved: Summaries, new: Summaries, between_only: bool) -> Floats:
    """The saved fits in the new groups' coordinates `(groups, quantiles, p)`."""
    names = [column.name for column in new.columns]
    if lacking := [
        c.name
        for c in saved.varying_columns
        if c.name not in names or new.columns[names.index(c.name)].role == "instrument"
    ]:
        raise OptionError(f"The first stage has the micro terms {listing(lacking)}, but the formula does not.")
    shared = [names.index(column.name) for column in saved.varying_columns]
    used = np.ones(len(new.groups), bool)
    for k, (position, column) in enumerate(zip(new.varying, new.varying_columns, strict=True)):
        if position in shared or column.role == "instrument":
            continue
        if column.role == "micro" or not between_only:
            raise OptionError(
                f"{column.name} varies within {counted(int(new.varies[:, k].sum()), 'group')}, so it belongs in "
                "their first stage, but the one given does not have it. Add it to that first stage's formula."
            )
        used &= ~new.varies[:, k]
    places = locate(saved.groups, new.groups)
    _refuse(places < 0, new, "the first stage has no such group")
    # The new R, for the saved columns in their saved order.
    triangles = np.zeros((len(places), new.triangles.shape[1], 1 + len(shared)))
    triangles[:, 0] = np.column_stack([np.ones(len(places)), new.means[:, shared]])
    for k, position in enumerate(shared):
        if position in new.varying:
            triangles[:, :, 1 + k] = new.triangles[:, :, 1 + new.varying.index(position)]
    _refuse(used & (saved.groups.sizes[places] != new.groups.sizes), new, "the number of complete rows differs")
    _refuse(used & _differ(saved, places, new, triangles), new, "the outcome, a micro term or the weights differ")
    fits = saved.fits[places]
    if shared == list(new.varying):
        return fits
    # Only the within coordinates depend on the order of the columns.
    within = back_substitute(saved.triangles[places], fits)[:, :, 1:] @ triangles[:, 1:, 1:].transpose(0, 2, 1)
    return np.concatenate([fits[:, :, :1], within], axis=2)


def _differ(saved: Summaries, places: Ints, new: Summaries, triangles: Floats) -> Bools:
    """Compare the means and covariances of the outcome and the columns, and the marks."""
    old_means, old_products = _moments(saved.triangles[places], saved.projections[places], saved.marks[places])
    means, products = _moments(triangles, new.projections, new.marks)
    spread = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
    room = SAME * spread + DIGITS * np.abs(means)
    both = room[:, :, None] * (spread + room)[:, None, :]
    blur = (room / np.where(spread > 0, spread, np.inf)).max(axis=1, keepdims=True)
    return (
        (np.abs(means - old_means) > room).any(axis=1)
        | (np.abs(products - old_products) > both + both.transpose(0, 2, 1)).any(axis=(1, 2))
        | (np.abs(new.marks[:, 1:] - saved.marks[places, 1:]) > 1e3 * (blur + DIGITS)).any(axis=1)
        | (np.abs(new.groups.weight_sums / saved.groups.weight_sums[places] - 1) > SAME)
    )


def _moments(triangles: Floats, projections: Floats, marks: Floats) -> tuple[Floats, Floats]:
    joint = np.concatenate([projections[:, :, None], triangles[:, :, 1:]], axis=2)
    products = joint[:, 1:].transpose(0, 2, 1) @ joint[:, 1:]
    products[:, 0, 0] = marks[:, 0] ** 2
    return joint[:, 0], products


def _refuse(wrong: Bools, new: Summaries, why: str) -> None:
    if wrong.any():
        raise DataError(
            f"The data differ from those of first_stage= in {counted(int(wrong.sum()), 'group')}, such as "
            f"{new.groups.describe(int(wrong.argmax()))}: {why}. Whole groups may be left out, but not some of "
            "a group's rows, as by missing values in a new column. Fit the first stage again on these rows."
        )
