"""Group summaries: all that later steps know of the micro rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.formula.columns import Column
from gqr.sample.build import Design, EmptySampleError
from gqr.sample.groups import Groups
from gqr.stage1.effects import has_rank

Quantile = float | Literal["mean"]
MEAN: tuple[Quantile, ...] = ("mean",)

# The axes of each array that run over the constant and the varying columns.
_COLUMN_AXES = {"triangles": (1, 2), "projections": (1,), "fits": (2,), "smoothed": (2,), "variances": (2, 3)}
ARRAYS = ("means", "varies", "ranges", "marks", *_COLUMN_AXES)


@dataclass(frozen=True)
class Summaries:
    """Each group's design as QR, with weights that sum to one, and its fits as coordinates in Q.

    `p` counts the constant and the `varying` columns: those that vary within some group.
    """

    groups: Groups
    design: Design
    quantiles: tuple[Quantile, ...]
    varying: tuple[int, ...]  # positions in the design; instruments come last
    means: Floats  # (groups, design columns)
    varies: Bools  # (groups, p - 1)
    ranges: Floats  # (groups, p - 1, 2)
    triangles: Floats  # (groups, p, p) R; a column without rank in a group has a line of zeros
    projections: Floats  # (groups, p) the least-squares fit
    marks: Floats  # (groups, marks) statistics that change if the rows do
    fits: Floats  # (groups, quantiles, p)
    smoothed: Floats | None = None  # like `fits`
    variances: Floats | None = None  # (groups, quantiles, p, p) of `fits`
    incomplete: dict[str, pd.Index] = field(default_factory=dict)  # the clusters that had missing values

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.design.columns

    @cached_property
    def varying_columns(self) -> tuple[Column, ...]:
        return tuple(self.columns[position] for position in self.varying)

    @cached_property
    def ranked(self) -> Bools:
        """`(groups, p)`"""
        return has_rank(self.triangles)

    def is_micro(self, position: int) -> bool:
        return self.columns[position].role == "micro" and position in self.varying

    def _arrays(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in ARRAYS if getattr(self, name) is not None}

    def take(self, positions: Ints, groups: Groups | None = None) -> Self:
        arrays = {name: values[positions] for name, values in self._arrays().items()}
        taken = replace(self, groups=self.groups.take(positions) if groups is None else groups, **arrays)  # type: ignore[arg-type]
        return taken.with_varying([self.varying[k] for k in np.flatnonzero(taken.varies.any(axis=0))])

    def without(self, unwanted: Bools, reason: str, ordinary: bool = False) -> Self:
        if not unwanted.any():
            return self
        groups = self.groups.without(unwanted, reason, ordinary)
        if not len(groups):
            raise EmptySampleError(groups.dropped)
        return self.take(np.flatnonzero(~unwanted), groups)

    def with_varying(self, varying: Sequence[int]) -> Self:
        """The same summaries with columns that vary in no group added to, or taken from, `varying`."""
        if tuple(varying) == self.varying:
            return self
        known = np.array([True, *(position in self.varying for position in varying)])
        source = np.array([0, *(self.varying.index(p) + 1 for p in varying if p in self.varying)])
        arrays = {}
        for name, values in self._arrays().items():
            for axis in _COLUMN_AXES.get(name, ()):
                wider = np.zeros((*values.shape[:axis], len(known), *values.shape[axis + 1 :]))
                np.moveaxis(wider, axis, 0)[known] = np.moveaxis(values, axis, 0)[source]
                arrays[name] = values = wider
        means = self.means[:, list(varying)]
        arrays["triangles"][:, 0, 1:] = means
        arrays["varies"], arrays["ranges"] = np.zeros(means.shape, bool), np.stack([means, means], axis=2)
        arrays["varies"][:, known[1:]] = self.varies[:, source[1:] - 1]
        arrays["ranges"][:, known[1:]] = self.ranges[:, source[1:] - 1]
        return replace(self, varying=tuple(varying), **arrays)  # type: ignore[arg-type]
