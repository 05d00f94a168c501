"""Each cluster's contribution to a set of estimates, by the cluster's label."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.errors import NotApplicableError
from gqr.stage2.clusters import ClusterLabels


@dataclass(frozen=True)
class Influences:
    """For one way of clustering. The covariance is the factor times the cross-product of `values`."""

    labels: ClusterLabels
    values: Floats  # (clusters, terms, cells)
    small_sample_factor: float = 1.0
    # For instrumented terms: under the null b, the influence is `values` + (estimate − b) × `null_slopes`.
    null_slopes: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the data that define the clusters."""
        return tuple(self.labels)

    @property
    def variances(self) -> Floats:
        """`(terms, cells)`"""
        return self.small_sample_factor * np.einsum("ckt,ckt->kt", self.values, self.values)

    def rearranged(self, arrange: Callable[[Floats], Floats]) -> "Influences":
        """With some terms or cells, or with all in another shape."""
        null_slopes = None if self.null_slopes is None else arrange(self.null_slopes)
        return replace(self, values=arrange(self.values), null_slopes=null_slopes)

    def scaled(self, terms: Sequence[int], cells: Sequence[int]) -> Floats:
        """`(clusters, estimates)` with the factor's square root in them, the cells running fastest."""
        chosen = self.values[:, np.asarray(terms)[:, None], np.asarray(cells)]
        return np.sqrt(self.small_sample_factor) * chosen.reshape(len(self), -1)


def combine_terms(weights: Floats, values: Floats) -> Floats:
    """`weights` `(new terms, terms)` times `(any, terms, cells)`. A NaN reaches only the combinations that use it."""
    is_missing = np.isnan(values).any(axis=0)
    known = np.where(is_missing, 0.0, values) if is_missing.any() else values
    result = np.ascontiguousarray(np.tensordot(weights, known, axes=(1, 1)).transpose(1, 0, 2))
    result[:, (weights != 0) @ is_missing] = np.nan
    return result


def stack_influences(parts: Sequence[Influences]) -> Influences:
    """All parts' influences side by side, over the union of their clusters. A cluster that a part lacks has none.

    The parts' small-sample factors differ, so here alone they are multiplied in.
    """
    labels, positions = union_of_labels([part.labels for part in parts])
    cluster_count = len(next(iter(labels.values())))

    def stacked(arrays: Sequence[Floats | None]) -> Floats:
        blocks = [np.zeros((cluster_count, *part.values.shape[1:])) for part in parts]
        for block, part, own_clusters, array in zip(blocks, parts, positions, arrays, strict=True):
            if array is not None:
                block[own_clusters] = np.sqrt(part.small_sample_factor) * array
        return np.concatenate(blocks, axis=1)

    null_slopes = [part.null_slopes for part in parts]
    has_slopes = any(slopes is not None for slopes in null_slopes)
    values = stacked([part.values for part in parts])
    return Influences(labels, values, null_slopes=stacked(null_slopes) if has_slopes else None)


def stack_draws(parts: Sequence[Influences]) -> Influences:
    """The same for centred bootstrap draws, which are paired by their number."""
    return Influences({}, np.concatenate([np.sqrt(part.small_sample_factor) * part.values for part in parts], axis=1))


def union_of_labels(parts: Sequence[ClusterLabels]) -> tuple[dict[str, pd.Index], list[Ints]]:
    """The distinct labels of several sets on the same columns, and each set's positions among them."""
    columns = {name: _comparable(name, [part[name] for part in parts]) for name in parts[0]}
    codes, distinct = pd.MultiIndex.from_arrays(list(columns.values())).factorize()
    labels = {name: distinct.get_level_values(level) for level, name in enumerate(columns)}
    sizes = [len(next(iter(part.values()))) for part in parts]
    return labels, np.split(codes, np.cumsum(sizes)[:-1])


def _comparable(name: str, columns: Sequence[pd.Index]) -> pd.Index:
    """One after the other. Labels of different kinds would never match, and make overlapping samples look disjoint."""
    kinds = list(dict.fromkeys(map(_kind, columns)))
    if len(kinds) > 1:
        raise NotApplicableError(
            f"The fits' clusters cannot be matched: {name!r} holds {kinds[0]} in one and {kinds[1]} in the other. "
            "Give it one type in both data sets."
        )
    if kinds == ["numbers"] and len({column.dtype for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]  # A common float type would round long identifiers.
    return columns[0].append(list(columns[1:]))


def _kind(labels: pd.Index) -> str:
    if labels.dtype.kind in "biuf" or labels.inferred_type in ("integer", "floating", "mixed-integer-float"):
        return "numbers"
    if isinstance(labels, pd.DatetimeIndex):
        return "dates" if labels.tz is None else "dates with a time zone"
    if isinstance(labels, pd.PeriodIndex):
        return f"periods of the frequency {labels.freqstr}"
    return "text" if labels.inferred_type == "string" else f"values of the type {labels.inferred_type}"
