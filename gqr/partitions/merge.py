"""Join the partitions' summaries into those that one frame would have given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Ints
from gqr.errors import DataError, counted
from gqr.expressions.variables import label
from gqr.formula.columns import Column
from gqr.partitions.results import PartitionResults
from gqr.sample.dropped import Losses, add_up
from gqr.sample.groups import GROUP_ARRAYS, Groups
from gqr.stage1.summaries import Summaries


def joined(indexes: Sequence[pd.Index]) -> pd.Index:
    """One after the other. Empty ones are left out, since their type may differ."""
    filled = [index for index in indexes if len(index)] or list(indexes[:1])
    return filled[0].append(filled[1:])


def refuse_split_groups(keys_by_partition: Sequence[pd.Index]) -> None:
    keys = joined(keys_by_partition)
    split = keys[keys.duplicated()].unique()
    if len(split):
        first = split.to_frame().iloc[:1].to_dict("records")[0]
        example = ", ".join(f"{name}={label(value)}" for name, value in first.items())
        raise DataError(
            f"whole_groups=True, but {counted(len(split), 'group')} lie in several partitions, such as {example}. "
            "Leave it out, and Dask brings each group's rows together."
        )


class _Outline(NamedTuple):
    """What says where a partition's summaries go."""

    groups: Groups
    columns: tuple[Column, ...]
    varying: list[int]


def _outline(part: Summaries) -> _Outline:
    varying = [part.varying[k] for k in np.flatnonzero(part.varies.any(axis=0))]
    return _Outline(part.groups, part.columns, varying)


def merge(
    parts: PartitionResults[Summaries], also_dropped: Losses, incomplete_clusters: dict[str, pd.Index]
) -> Summaries:
    """With the groups in the order of their keys. `also_dropped` counts the partitions that left no summaries."""
    return merge_with_places(parts, also_dropped, incomplete_clusters)[0]


def merge_with_places(
    parts: PartitionResults[Summaries], also_dropped: Losses, incomplete_clusters: dict[str, pd.Index]
) -> tuple[Summaries, list[Ints]]:
    """The same, and the positions that each part's groups have taken.

    Each part goes straight to its place as it is read, so that the client holds the summaries only once.
    """
    outlines = list(parts.map(_outline))
    if any(outline.columns != outlines[0].columns for outline in outlines):
        raise DataError("The formula gives different columns in different partitions. Check that their types agree.")
    varying = sorted({position for outline in outlines for position in outline.varying})
    groups = _join_groups([outline.groups for outline in outlines], also_dropped)
    key_codes = [groups.labels[name].factorize(sort=True)[0] for name in groups.names]
    order = np.lexsort(key_codes[::-1])
    places = np.split(np.argsort(order), np.cumsum([len(outline.groups) for outline in outlines])[:-1])
    groups = groups.take(order)

    arrays: dict[str, Any] = {}
    fits: dict[Any, Any] = {}
    for part, own_places in zip(parts, places, strict=True):
        aligned = part.with_varying(varying)
        _put(arrays, aligned.arrays, own_places, len(groups))
        _put(fits, aligned.fits, own_places, len(groups))
    return replace(aligned, groups=groups, fits=fits, incomplete_clusters=incomplete_clusters, **arrays), places


def _put(merged: dict[Any, Any], part: Mapping[Any, Any], places: Ints, group_count: int) -> None:
    for name, values in part.items():
        if name not in merged:
            merged[name] = np.empty((group_count, *values.shape[1:]), values.dtype)
        merged[name][places] = values


def _join_groups(parts: Sequence[Groups], also_dropped: Losses) -> Groups:
    first = parts[0]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in GROUP_ARRAYS}
    return replace(
        first,
        labels={name: joined([part.labels[name] for part in parts]) for name in first.labels},
        numbers={name: np.concatenate([part.numbers[name] for part in parts]) for name in first.numbers},
        variables={
            name: pd.concat([pd.Series(part.variables[name]) for part in parts]).array
            for name in first.variables
            if all(name in part.variables for part in parts)
        },
        dropped=add_up(*(part.dropped for part in parts), also_dropped),
        left_out=tuple(left_out for part in parts for left_out in part.left_out),
        **arrays,
    )
