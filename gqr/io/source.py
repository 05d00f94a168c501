"""One view of whatever `data=` is: its column names, and the few columns that a model uses."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from gqr.errors import DataError, nearest

LoadedColumns = dict[str, pd.Series]


@dataclass(frozen=True)
class Source:
    names: tuple[str, ...]
    load: Callable[[Sequence[str]], LoadedColumns]
    labels: Mapping[str, str] = field(default_factory=dict)  # descriptions of columns, as Stata keeps them

    def require(self, name: str, option: str) -> None:
        if name not in self.names:
            raise DataError(f"{option} names {name!r}, which is not a column. {nearest(name, self.names)}")

    def take(self, names: Sequence[str]) -> LoadedColumns:
        counts = Counter(self.names)
        for name in names:
            self.require(name, "The model")
            if counts[name] > 1:
                raise DataError(f"The data have {counts[name]} columns named {name!r}. Rename or remove all but one.")
        return self.load(names)
