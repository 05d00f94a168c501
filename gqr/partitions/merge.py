"""Join the partitions' summaries into those that one frame would have given."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, counted
from gqr.sample.groups import GROUP_ARRAYS, Groups
from gqr.sample.ledger import Ledger, add_up
from gqr.sample.variables import label
from gqr.stage1.summaries import Summaries, concatenate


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


def merge(parts: Sequence[Summaries], also_dropped: Ledger, incomplete_clusters: dict[str, pd.Index]) -> Summaries:
    """With the groups in the order of their keys. `also_dropped` counts the partitions that left no summaries."""
    if any(part.columns != parts[0].columns for part in parts):
        raise DataError("The formula gives different columns in different partitions. Check that their types agree.")
    groups = _join_groups([part.groups for part in parts], also_dropped)
    merged = replace(concatenate(parts, groups), incomplete_clusters=incomplete_clusters)
    key_codes = [groups.labels[name].factorize(sort=True)[0] for name in groups.names]
    return merged.take(np.lexsort(key_codes[::-1]))


def _join_groups(parts: Sequence[Groups], also_dropped: Ledger) -> Groups:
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
