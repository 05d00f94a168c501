"""gqr fit --by: the same model for each value of a column."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import GqrError, OptionError, SampleWarning, counted, warn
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
    fits = {}
    for code, level in enumerate(levels):
        name = f"{column} = {str(level).removesuffix('.0') if isinstance(level, float) else level}"
        fits[name] = _fit_named(name, fit, _rows_of(source, np.flatnonzero(codes == code)))
    return fits


def _rows_of(source: Source, rows: Any) -> Source:
    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: values.iloc[rows].reset_index(drop=True) for name, values in source.load(names).items()}

    return Source(source.names, load, source.labels)


def _fit_named(name: str, fit: Callable[[Source], Any], source: Source) -> Any:
    """Its errors and warnings say which subsample they concern."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return fit(source)
    except GqrError as error:
        error.args = (f"For {name}: {error}",)
        raise
    finally:
        for warning in caught:
            warnings.warn(f"For {name}: {warning.message}", warning.category, stacklevel=1)
