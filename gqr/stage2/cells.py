"""Where a term is estimated: at each quantile, or at each combination of several indices."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools
from gqr.errors import OptionError, listing
from gqr.expressions.variables import as_written
from gqr.options import is_number
from gqr.stage1.summaries import Quantile, has_mean_too, without_mean
from gqr.stage1.thresholds import are_thresholds, axis_name, place_word

# A quantile that a user types equals a stored one if they are this close.
SAME_QUANTILE = 1e-9
# And a threshold, within this share of the largest.
SAME_THRESHOLD = 1e-14


def find_quantile(wanted: Any, known: Sequence[Quantile], what: str = "quantile") -> int:
    if are_thresholds(known):
        return _find_threshold(wanted, known)
    for position, quantile in enumerate(known):
        if isinstance(quantile, str):
            if isinstance(wanted, str) and wanted == quantile:
                return position
        elif isinstance(wanted, Real) and abs(float(wanted) - quantile) < SAME_QUANTILE:
            return position
    raise OptionError(f"The fit has no {what} {wanted!r}. It has {listing(known, 20)}.")


def _find_threshold(wanted: Any, known: Sequence[Quantile]) -> int:
    if isinstance(wanted, str) and wanted in known:  # A table may have a fit of the mean beside them.
        return known.index(wanted)
    if is_number(wanted):
        thresholds = np.array(without_mean(known))
        distances = np.abs(thresholds - float(as_written(np.array([wanted]))[0]))
        if distances.min() <= SAME_THRESHOLD * np.abs(thresholds).max():
            return int(distances.argmin())
    raise OptionError(f"The fit has no threshold {wanted!r}. It has {listing(known, 20)}.")


@dataclass(frozen=True)
class Axis:
    name: str  # as a column of tidy(): "group_quantile"
    values: tuple[Any, ...]

    @property
    def words(self) -> str:
        return "threshold" if self.name == "below" else self.name.replace("_", " ")


@dataclass(frozen=True)
class Cells:
    """Every combination of the axes' values, the last axis running fastest. The first is the quantile or threshold."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, quantiles: Sequence[Quantile], group_quantiles: Sequence[float] = ()) -> Self:
        axes = [Axis(axis_name(quantiles), tuple(quantiles))]
        if group_quantiles:
            axes.append(Axis("group_quantile", tuple(group_quantiles)))
        return cls(tuple(axes))

    def __len__(self) -> int:
        return prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def keys(self) -> list[tuple[Any, ...]]:
        """Each cell's value on every axis."""
        return list(product(*(axis.values for axis in self.axes)))

    @property
    def quantiles(self) -> tuple[Quantile, ...]:
        return self.axes[0].values

    @property
    def are_thresholds(self) -> bool:
        return self.names[0] == "below"

    @property
    def word(self) -> str:
        """What to call a place on the first axis."""
        return place_word(self.quantiles)

    @property
    def group_quantiles(self) -> tuple[float, ...]:
        """Empty if there is no such axis."""
        return next((axis.values for axis in self.axes if axis.name == "group_quantile"), ())

    @property
    def index(self) -> pd.Index:
        if len(self.axes) == 1:
            return pd.Index(self.axes[0].values, name=self.axes[0].name)
        return pd.MultiIndex.from_product([axis.values for axis in self.axes], names=self.names)

    def over_quantiles(self) -> "Cells":
        """Those that a band or a test over quantiles covers: a mean that stands beside quantiles is left out."""
        if not has_mean_too(self.quantiles):
            return self
        return Cells((Axis(self.axes[0].name, without_mean(self.quantiles)), *self.axes[1:]))

    @property
    def in_band(self) -> Bools:
        """`(cells,)`: which are among `over_quantiles`."""
        quantiles = self.over_quantiles().quantiles
        return np.array([key[0] in quantiles for key in self.keys])

    def find(self, *key: Any) -> int:
        """The position of the cell with these values, one for each axis."""
        pairs = zip(key, self.axes, strict=True)
        return int(
            np.ravel_multi_index([find_quantile(value, axis.values, axis.words) for value, axis in pairs], self.shape)
        )

    def shared_with(self, other: "Cells") -> "Cells":
        """The cells that both have, given the same axes."""
        return Cells(
            tuple(
                Axis(axis.name, tuple(value for value in axis.values if value in other_axis.values))
                for axis, other_axis in zip(self.axes, other.axes, strict=True)
            )
        )


# The one cell of a statistic that is at no quantile, such as a Gini coefficient.
WHOLE = Cells((Axis("quantile", ("all",)),))
