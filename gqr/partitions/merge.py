"""Join the partitions' summaries into those that one frame would have given."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gqr.errors import DataError, counted
from gqr.sample.groups import GROUP_ARRAYS, Groups
from gqr.sample.ledger import Ledger
from gqr.sample.variables import label
from gqr.stage1.summaries import ARRAYS, Summaries


def _joined(indexes: Sequence[pd.Index]) -> pd.Index:
    filled = [index for index in indexes if len(index)] or list(indexes[:1])
    return filled[0].append(filled[1:])


def refuse_split_groups(keys: Sequence[pd.Index]) -> None:
    everything = _joined(keys)
    if len(split := everything[everything.duplicated()].unique()):
        example = ", ".join(
            f"{name}={label(value)}" for name, value in split.to_frame().iloc[:1].to_dict("records")[0].items()
        )
        raise DataError(
            f"whole_groups=True, but {counted(len(split), 'group')} lie in several partitions, such as {example}. "
            "Leave it out, and Dask brings each group's rows together."
        )


def merge(parts: Sequence[Summaries], dropped: Ledger, incomplete: Sequence[dict[str, pd.Index]]) -> Summaries:
    first = parts[0]
    if any(part.columns != first.columns for part in parts):
        raise DataError("The formula gives different columns in different partitions. Check that their types agree.")
    varying = sorted({position for part in parts for position in part.varying})
    parts = [part.with_varying(varying) for part in parts]
    own = [part.groups for part in parts]
    groups = Groups(
        names=first.groups.names,
        labels={name: _joined([part.labels[name] for part in own]) for name in first.groups.labels},
        numbers={name: np.concatenate([part.numbers[name] for part in own]) for name in first.groups.numbers},
        dropped=dropped,
        **{name: np.concatenate([getattr(part, name) for part in own]) for name in GROUP_ARRAYS},
    )
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ARRAYS
        if getattr(first, name) is not None
    }
    clusters = {
        name: _joined([part[name] for part in incomplete if name in part]).unique() for name in first.incomplete
    }
    whole = replace(parts[0], groups=groups, incomplete=clusters, **arrays)  # type: ignore[arg-type]
    return whole.take(np.lexsort([groups.labels[name].factorize(sort=True)[0] for name in reversed(groups.names)]))
