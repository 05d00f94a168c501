"""Arrange fits into a grid: what runs across, what runs down, and what makes a panel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

from gqr.errors import OptionError
from gqr.formula.columns import Column
from gqr.report.names import join, name_quantiles, name_term
from gqr.report.record import Fit, prominence
from gqr.report.tables import foot
from gqr.report.tables.choices import Choices, choose_quantiles
from gqr.report.tables.model import Cell, Grid, Panel, Row
from gqr.report.tables.numbers import suitable_decimals, write, write_p_value

UNDER = {"se": "std_error", "ci": "interval", "p": "p_value"}


class Entry(NamedTuple):
    path: tuple[str, ...]  # its panels' names, then its own
    fit: Fit


class Place(NamedTuple):
    """Where a cell's number comes from."""

    entry: int | None
    quantile: Any = None
    group_quantile: Any = None

    @property
    def cell(self) -> tuple[Any, ...]:
        return (self.quantile,) if self.group_quantile is None else (self.quantile, self.group_quantile)


def lay_out(entries: Sequence[Entry], choices: Choices) -> Grid:
    maker, is_chen = (_Maker(entries, choices), [bool(entry.fit.estimates.cells.group_quantiles) for entry in entries])
    layout = choices.layout
    if layout == "auto":
        layout = "models" if len(entries) > 1 else "grid" if is_chen[0] else "quantiles"
    if layout == "grid" and not all(is_chen):
        raise OptionError('layout="grid" shows Chen\'s group quantiles, so it takes only fits of gqr.chen.')
    corner, heads, panels = {"quantiles": maker.quantiles_across, "models": maker.models_across, "grid": maker.grid}[
        layout
    ]()
    if len(panels) > 1:
        letters = [ascii_uppercase[k] if len(panels) <= 26 else k + 1 for k in range(len(panels))]
        panels = [
            Panel(join([f"Panel {letter}", ": " * bool(p.title), p.title]), p.body, p.foot)
            for letter, p in zip(letters, panels, strict=True)
        ]
    named: dict[str, list[Fit]] = {}
    for entry in entries:
        named.setdefault(join(entry.path, ", "), []).append(entry.fit)
    notes = tuple(filter(None, (foot.note(named, choices, maker.labels), *choices.notes)))
    return Grid(corner, tuple(heads), tuple(panels), notes, choices.caption, choices.label)


Parts = tuple[str, list[tuple[str, ...]], list[Panel]]


@dataclass
class _Maker:
    entries: Sequence[Entry]
    choices: Choices

    def __post_init__(self) -> None:
        self.fits = fits = [entry.fit for entry in self.entries]
        self.labels: Mapping[str, str] = {name: text for fit in fits for name, text in fit.labels.items()} | dict(
            self.choices.labels
        )
        by_name: dict[str, Column] = {}
        for term in sorted((term for fit in fits for term in fit.estimates.terms), key=prominence):
            by_name.setdefault(term.name, term)
        self.terms = self.choices.choose_terms(list(by_name.values()))
        within = (quantile for fit in fits for quantile in fit.estimates.cells.quantiles)
        between = (quantile for fit in fits for quantile in fit.estimates.cells.group_quantiles)
        self.quantiles = name_quantiles(choose_quantiles(self.choices.quantiles, within, "quantile"))
        self.group_quantiles = name_quantiles(choose_quantiles(self.choices.group_quantiles, between, "group quantile"))

    def _own_group_quantiles(self, entry: int) -> list[Any]:
        own = self.fits[entry].estimates.cells.group_quantiles
        if own and not set(own) & set(self.group_quantiles):
            raise OptionError(f"The fit {self.entries[entry].path[-1]!r} has none of the chosen group quantiles.")
        return [quantile for quantile in self.group_quantiles if quantile in own]

    def _title(self, entry: int) -> str:
        return join(self.entries[entry].path, ", ") if len(self.entries) > 1 else ""

    def quantiles_across(self) -> Parts:
        panels = []
        for entry in range(len(self.entries)):
            lines = {
                f"Group quantile {self.group_quantiles[tau]}" if tau else "": [
                    Place(entry, quantile, tau) for quantile in self.quantiles
                ]
                for tau in self._own_group_quantiles(entry) or [None]
            }
            panels.append(self._panel(self._title(entry), lines, [entry] * len(self.quantiles)))
        return (
            "",
            [("" if quantile == "mean" else "Quantile", name) for quantile, name in self.quantiles.items()],
            panels,
        )

    def grid(self) -> Parts:
        panels = [
            self._panel(
                self._title(entry),
                self._quantiles_down([(entry, tau) for tau in self.group_quantiles], False),
                [entry] * len(self.group_quantiles),
            )
            for entry in range(len(self.entries))
        ]
        return "Quantile", [("Group quantile", name) for name in self.group_quantiles.values()], panels

    def models_across(self) -> Parts:
        by_name: dict[str, dict[Any, None]] = {}
        members: dict[tuple[str, ...], dict[tuple[str, Any], int]] = {}
        for entry, (path, _) in enumerate(self.entries):
            for tau in self._own_group_quantiles(entry) or [None]:
                by_name.setdefault(path[-1], {})[tau] = None
                members.setdefault(path[:-1], {})[path[-1], tau] = entry
        columns = [(name, tau) for name, taus in by_name.items() for tau in taus]
        panels, single = [], len(self.quantiles) == 1
        for path, own in members.items():
            owners = [own.get(column) for column in columns]
            lines = self._quantiles_down(
                [(owner, tau) for owner, (_, tau) in zip(owners, columns, strict=True)], single
            )
            panels.append(self._panel(join(path, ", "), lines, owners))
        heads: list[tuple[str, ...]] = [
            (join([name, ", group quantile"]), self.group_quantiles[tau]) if tau else ("", name)
            for name, tau in columns
        ]
        only = next(iter(self.quantiles.values()))
        return "Quantile" if not single else only if only == "Mean" else f"Quantile {only}", heads, panels

    def _quantiles_down(self, columns: Sequence[tuple[int | None, Any]], single: bool) -> dict[str, list[Place]]:
        return {
            "" if single else name: [Place(entry, quantile, tau) for entry, tau in columns]
            for quantile, name in self.quantiles.items()
        }

    def _panel(self, title: str, lines: Mapping[str, list[Place]], owners: Sequence[int | None]) -> Panel:
        """`lines` are the rows that each term gets, by their stub; one with no stub takes the term's name."""
        body: list[Row] = []
        for term in self.terms:
            cells = {stub: [self._estimate(term.name, place) for place in places] for stub, places in lines.items()}
            body += _rows(name_term(term, self.labels), cells, UNDER.get(str(self.choices.show)))
        if "j" in self.choices.statistics:
            cells = {stub: [self._j(place) for place in places] for stub, places in lines.items()}
            body += _rows("J test [p-value]", cells, "p_value")
        feet = [
            Row(
                name,
                tuple(Cell() if owner is None else cells[owner]._replace(owner=owner) for owner in owners),
                (name, "", ""),
            )
            for name, cells in self._feet
        ]
        return Panel(title, tuple(body), tuple(row for row in feet if any(cell.text for cell in row.cells)))

    @cached_property
    def _feet(self) -> list[tuple[str, list[Cell]]]:
        own = foot.own_rows([entry.path for entry in self.entries], self.choices.rows)
        return [*own, *foot.statistic_rows(self.fits, self.choices, self.labels)]

    @cached_property
    def _decimals(self) -> dict[tuple[str, int], int | None]:
        """By term and fit; the same across a term's fits unless their scales are far apart."""
        decimals: dict[tuple[str, int], int | None] = {}
        for term in (term.name for term in self.terms):
            own = {
                (term, entry): suitable_decimals(fit.estimates.values[row], fit.estimates.std_errors[row])
                for entry, fit in enumerate(self.fits)
                if term in fit.estimates.names
                for row in [fit.estimates.names.index(term)]
            }
            plain = [places for places in own.values() if places is not None]
            alike = len(plain) == len(own) and max(plain) - min(plain) <= 2
            decimals |= dict.fromkeys(own, max(plain)) if alike else own
        return decimals if self.choices.digits is None else dict.fromkeys(decimals, self.choices.digits)

    def _estimate(self, term: str, place: Place) -> tuple[Cell, Cell]:
        if place.entry is None or (term, place.entry) not in self._decimals:
            return Cell(), Cell()
        estimates, decimals = self.fits[place.entry].estimates, self._decimals[term, place.entry]
        if place.quantile not in estimates.cells.quantiles or place.group_quantile not in (
            estimates.cells.group_quantiles or [None]
        ):
            return Cell(), Cell()
        at = estimates.names.index(term), estimates.cells.find(*place.cell)
        value, error, p_value = estimates.values[at], estimates.std_errors[at], estimates.p_values[at]
        if np.isnan(value):
            return Cell("unsolved"), Cell()
        # Aligning millions or exponents with ordinary numbers would double the columns' width.
        aligned = decimals is not None and np.nanmax(np.abs(estimates.values[at[0]])) < 1e4
        estimate = Cell(
            write(value, decimals), True, aligned, "*" * sum(p_value < level for level in self.choices.stars)
        )
        if np.isnan(p_value if self.choices.show == "p" else error):
            return estimate, Cell("n/a")
        if self.choices.show == "ci":
            half = estimates.null_distribution.critical_value(estimates.level) * error
            return estimate, Cell(f"[{write(value - half, decimals)}, {write(value + half, decimals)}]", True)
        return estimate, Cell(
            f"[{write_p_value(p_value)}]" if self.choices.show == "p" else f"({write(error, decimals)})", True, aligned
        )

    def _j(self, place: Place) -> tuple[Cell, Cell]:
        fit = None if place.entry is None else self.fits[place.entry]
        if fit is None or fit.j_test is None or place.quantile not in fit.estimates.cells.quantiles:
            return Cell(), Cell()
        at = fit.estimates.cells.find(place.quantile)
        return Cell(write(fit.j_test.statistics[at], 2), True, True), Cell(
            f"[{write_p_value(fit.j_test.p_values[at])}]", True, True
        )


def _rows(name: str, lines: Mapping[str, list[tuple[Cell, Cell]]], under: str | None) -> Iterator[Row]:
    filled = {stub: pairs for stub, pairs in lines.items() if any(cell.text for cell, _ in pairs)}
    for position, (stub, pairs) in enumerate(filled.items()):
        if stub and position == 0:
            yield Row(name, ())
        yield Row(
            stub or name,
            tuple(cell for cell, _ in pairs),
            (name, stub, "estimate"),
            bool(stub),
            bool(stub) and position == 0,
        )
        if under:
            yield Row("", tuple(cell for _, cell in pairs), (name, stub, under), attached=True)
