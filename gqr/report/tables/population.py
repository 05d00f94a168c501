"""Effects on a population as a grid: a row for each quantity, and the columns Before, After and Effect."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from gqr.errors import OptionError
from gqr.formula.columns import Column, named_column
from gqr.report.arguments import choose_quantiles
from gqr.report.named_fits import NamedFit
from gqr.report.names import join, name_quantiles, warn_of_unmatched
from gqr.report.record import Fit
from gqr.report.tables.body import Body, EntryByStatistic, Place, stacked_rows
from gqr.report.tables.contents import Contents
from gqr.report.tables.foot import Foot, foot_names
from gqr.report.tables.grid import Entry, Grid, Panel, Row
from gqr.report.tables.layout import finished
from gqr.report.tables.numbers import write
from gqr.report.tables.own_rows import ByQuantile, read_own_rows
from gqr.report.tables.table_options import TableOptions
from gqr.stage1.summaries import Quantile

_HEADS = ("Before", "After", "Effect")
_STATISTICS = {
    "mean": "Mean",
    "gini": "Gini coefficient",
    "within": "Variance within groups",
    "between": "Variance between groups",
}


class NamedPopulation(NamedTuple):
    curve: NamedFit
    statistics: Fit
    levels: pd.DataFrame  # before and after, of the quantiles and then of the statistics


class _Quantity(NamedTuple):
    """A row of one population."""

    key: str  # as in its `levels`: "below::5"
    name: str  # "Share under 5"
    term: Column
    place: Place


def lay_out_populations(populations: Sequence[NamedPopulation], options: TableOptions) -> Grid:
    """Populations stand side by side, and nested ones make panels."""
    if options.layout != "auto" or options.baseline or options.group_quantiles is not None:
        raise OptionError(
            "A population's table shows Before, After and Effect, and takes no layout=, baseline= or group_quantiles=."
        )
    # keep, drop and order choose among the quantities, which are no terms of the curves.
    of_all = replace(options, keep=None, drop=(), order=(), quantiles=None)
    curves = Contents([one.curve for one in populations], of_all)
    statistics = [one.curve._replace(fit=one.statistics) for one in populations]
    quantities = Contents([*(one.curve for one in populations), *statistics], of_all, mixed_units=True)
    rows = _Rows(populations, quantities, options)

    names = list(dict.fromkeys(named.name for named in curves.named_fits))
    own_rows = read_own_rows(curves, len(_HEADS) * len(names))
    if by_quantile := [row.name for row in own_rows if isinstance(row, ByQuantile)]:
        raise OptionError(f"The row {by_quantile[0]!r} is by quantile. Give one value for each population or column.")
    foot = Foot(curves, own_rows)
    by_panel: dict[tuple[str, ...], dict[str, int]] = {}
    for position, named in enumerate(curves.named_fits):
        by_panel.setdefault(named.panel, {})[named.name] = position
    panels = []
    for path, by_name in by_panel.items():
        shown = [by_name.get(name) for name in names]
        of_column = [position for position in shown for _ in _HEADS]
        panels.append(Panel(title=join(path, ", "), body=tuple(rows.of(shown)), foot=foot.rows(of_column)))

    heads = tuple((name if len(names) > 1 else "", curves.word(head)) for name in names for head in _HEADS)
    numbers = tuple(f"({number})" for number in range(1, len(heads) + 1)) if options.numbered else ()
    warn_of_unmatched(options.labels, curves.fits, [*foot_names(curves), *_HEADS, *rows.words])
    return finished(Grid(heads=heads, numbers=numbers, panels=tuple(panels)), curves)


class _Rows:
    def __init__(self, populations: Sequence[NamedPopulation], contents: Contents, options: TableOptions) -> None:
        """`contents` has all the curves, and then all the statistics."""
        self._populations = populations
        self._contents = contents
        self._body = Body(contents, [])
        every = sorted({one for fit in contents.fits[: len(populations)] for one in fit.estimates.cells.quantiles})
        names = name_quantiles(every)
        self._quantities = [
            {quantity.key: quantity for quantity in self._quantities_of(position, names)}
            for position in range(len(populations))
        ]
        listed = [quantity for own in self._quantities for quantity in own.values()]
        self.words = [word for quantity in listed for word in (quantity.key, quantity.name)]
        chosen = choose_quantiles(options.quantiles, every, "quantile")
        keys = [one.key for quantile in chosen for one in listed if one.place.quantile == quantile]
        keys += [one.key for one in listed if one.place.quantile not in every]
        self._keys = [term.name for term in options.choose_terms([named_column(key) for key in dict.fromkeys(keys)])]

    def _quantities_of(self, position: int, names: Mapping[Quantile, str]) -> Iterator[_Quantity]:
        curve, statistics, levels = self._populations[position]
        quantiles = curve.fit.estimates.cells.quantiles
        for key, quantile in zip(levels.index, quantiles, strict=False):
            name = join([self._contents.word("Quantile"), " ", names[quantile]])
            yield _Quantity(key, name, curve.fit.estimates.terms[0], Place(position, quantile))
        place = Place(len(self._populations) + position, *statistics.estimates.cells.quantiles)
        for term in statistics.estimates.terms:
            name = _STATISTICS.get(term.name, f"Share under {term.name.removeprefix('below::')}")
            if term.name == "gap":
                name = f"Gap, quantile {names[min(quantiles)]} to {names[max(quantiles)]}"
            yield _Quantity(term.name, name, term, place)

    def of(self, shown: Sequence[int | None]) -> Iterator[Row]:
        """For some populations, by their positions. Gaps between other quantiles get rows of their own."""
        for key in self._keys:
            found = [None if position is None else self._quantities[position].get(key) for position in shown]
            for name in dict.fromkeys(quantity.name for quantity in found if quantity):
                stacks: list[EntryByStatistic] = []
                for position, quantity in zip(shown, found, strict=True):
                    if position is None or quantity is None or quantity.name != name:
                        stacks += [{}] * len(_HEADS)
                    else:
                        stacks += self._stacks(quantity, self._populations[position].levels)
                label = self._contents.options.labels.get(key, self._contents.word(name))
                yield from stacked_rows(label, {"": stacks}, self._body.under)

    def _stacks(self, quantity: _Quantity, levels: pd.DataFrame) -> list[EntryByStatistic]:
        assert quantity.place.fit is not None
        effect = self._body.estimate(quantity.term, quantity.place)
        decimals = self._contents.decimals.of(quantity.term.name, quantity.place.fit)
        texts = [write(level, decimals) for level in levels.loc[quantity.key].to_numpy()]
        aligned = effect["estimate"].aligned
        return [*({"estimate": Entry(text, is_number=True, aligned=aligned)} for text in texts), effect]
