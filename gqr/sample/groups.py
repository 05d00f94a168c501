"""What is known of each group before any quantile is fitted."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.expressions.variables import label
from gqr.sample.dropped import Loss, Losses, add_up

GROUP_ARRAYS = ("sizes", "weight_sums", "weights_vary")


@dataclass(frozen=True)
class UnusedGroups:
    """Groups that had complete rows, but could not be used."""

    reason: str
    groups: "Groups"


@dataclass(frozen=True)
class Groups:
    names: tuple[str, ...]  # the columns that identify a group
    labels: dict[str, pd.Index]  # each group's value of those, and of the cluster and fe() columns
    numbers: dict[str, Floats]  # group-level columns that options name, such as group weights
    sizes: Ints
    weight_sums: Floats  # the sum of the row weights
    weights_vary: Bools
    dropped: Losses
    # The formula's group-level columns as the data hold them, and a roll-out's dates, each a pandas array
    variables: dict[str, Any] = field(default_factory=dict)
    left_out: tuple[UnusedGroups, ...] = ()

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def index(self) -> pd.Index:
        keys = [self.labels[name].rename(name) for name in self.names]
        return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)

    def describe(self, group: int) -> str:
        return ", ".join(f"{name}={label(self.labels[name][[group]].tolist()[0])}" for name in self.names)

    def take(self, positions: Ints) -> Self:
        return replace(
            self,
            labels={name: values.take(positions) for name, values in self.labels.items()},
            numbers={name: values[positions] for name, values in self.numbers.items()},
            variables={name: values.take(positions) for name, values in self.variables.items()},
            sizes=self.sizes[positions],
            weight_sums=self.weight_sums[positions],
            weights_vary=self.weights_vary[positions],
        )

    def without(self, unwanted: Bools, reason: str, ordinary: bool = False) -> Self:
        loss = Loss(reason=reason, rows=int(self.sizes[unwanted].sum()), groups=int(unwanted.sum()), ordinary=ordinary)
        left_out = UnusedGroups(reason, replace(self.take(np.flatnonzero(unwanted)), dropped=(), left_out=()))
        kept = self.take(np.flatnonzero(~unwanted))
        return replace(kept, dropped=add_up(self.dropped, (loss,)), left_out=(*self.left_out, left_out))
