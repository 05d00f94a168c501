"""gqr fit --by: the same model for each value of a column."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import OptionError, SampleWarning, counted, warn
from gqr.fitting.named_calls import run_named
from gqr.io.source import LoadedColumns, Source
from gqr.sample.shared import SharedSource

# More would not stand side by side, and a column with more is probably the wrong one.
MOST_SUBSAMPLES = 20


def fit_subsamples(source: Source, column: str, fit: Callable[[Source], Any]) -> dict[str, Any]:
    """By names such as "sex = f"."""
    source.require(column, "--by")
    source = SharedSource.of(source)
    values = source.take([column])[column]
    codes, levels = pd.factorize(values, sort=True)
    if not 0 < len(levels) <= MOST_SUBSAMPLES:
        raise OptionError(f"--by takes a column with 1 to {MOST_SUBSAMPLES} values, and {column} has {len(levels):,}.")
    if missing := int((codes < 0).sum()):
        warn(SampleWarning(f"{column} is missing in {counted(missing, 'row')}, which no subsample holds."))
    calls = {}
    for code, level in enumerate(levels):
        name = f"{column} = {str(level).removesuffix('.0') if isinstance(level, float) else level}"
        calls[name] = partial(fit, _rows_of(source, np.flatnonzero(codes == code)))
    return run_named(calls)


def _rows_of(source: Source, rows: Any) -> Source:
    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: values.iloc[rows].reset_index(drop=True) for name, values in source.load(names).items()}

    return Source(source.names, load, source.labels)
