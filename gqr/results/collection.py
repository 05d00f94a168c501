"""Name the fits in whatever a table or a figure is given: one fit, a list, a comparison or nested dicts."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import pandas as pd

from gqr.errors import OptionError
from gqr.report.arguments import as_text
from gqr.report.named_fits import NamedFit
from gqr.results.comparison import Comparison
from gqr.results.results import Results

# A list that holds itself would otherwise never end.
_DEEPEST = 5


@runtime_checkable
class PopulationResult(Protocol):
    """What a table asks of the result of `gqr.population`."""

    @property
    def curve(self) -> Results: ...

    @property
    def statistics(self) -> Results: ...

    @property
    def levels(self) -> pd.DataFrame: ...


class Member(NamedTuple):
    named: NamedFit
    results: Results
    population: PopulationResult | None = None  # if the fit is its curve


def collect(fits: Any, product: str) -> list[Member]:
    """`product` is "table" or "figure"."""
    members = list(_flatten(fits, (), product))
    if not members:
        raise OptionError(f"A {product} needs at least one fit.")
    return members


def _flatten(fits: Any, path: tuple[str, ...], product: str, is_numbered: bool = False) -> Iterator[Member]:
    if isinstance(fits, Results):
        yield Member(NamedFit(path or (fits._fit.name,), fits._fit, is_numbered), fits)
        return
    if isinstance(fits, PopulationResult) and product == "table":
        curve = fits.curve
        yield Member(NamedFit(path or (curve._fit.name,), curve._fit, is_numbered), curve, fits)
        return
    if not isinstance(fits, Mapping | list | tuple) or len(path) > _DEEPEST:
        raise OptionError(f"A {product} takes fits, and lists or dicts of them, not a {type(fits).__name__}.")
    items = list(fits.values() if isinstance(fits, Mapping) else fits)
    if isinstance(fits, Comparison):
        names = list(fits._records)
    elif isinstance(fits, Mapping):
        names = [as_text(key) for key in fits]
    else:
        names = [item._fit.name if isinstance(item, Results) else "" for item in items]
    needs_numbers = len(set(names)) < len(names) or ("" in names and not isinstance(fits, Mapping))
    if needs_numbers:
        names = [f"({number}) {name}".strip() for number, name in enumerate(names, 1)]
    for name, item in zip(names, items, strict=True):
        yield from _flatten(item, (*path, name), product, needs_numbers and not isinstance(fits, Mapping))
