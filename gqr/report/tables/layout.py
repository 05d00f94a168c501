"""Arrange fits into a grid: what runs across, what runs down, and what makes a panel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from string import ascii_uppercase

from gqr.report.named_fits import NamedFit
from gqr.report.names import join, name_term, warn_of_unmatched
from gqr.report.tables.body import Body, Place, Places
from gqr.report.tables.contents import Contents
from gqr.report.tables.foot import Foot, foot_names
from gqr.report.tables.grid import Entry, Grid, Panel, Row
from gqr.report.tables.note import write_note
from gqr.report.tables.own_rows import ByFit, read_own_rows
from gqr.report.tables.table_options import TableOptions
from gqr.stage1.summaries import Quantile


def lay_out(named_fits: Sequence[NamedFit], options: TableOptions) -> Grid:
    contents = Contents(named_fits, options)
    arrange = {
        "quantiles": _quantiles_across,
        "models": _models_across,
        "grid": _group_quantiles_across,
        "specifications": _specifications_down,
    }
    grid = arrange[contents.layout](contents)
    if contents.is_numbered and contents.layout != "specifications":
        grid = replace(grid, numbers=tuple(f"({number})" for number in range(1, grid.column_count + 1)))
    warn_of_unmatched(options.labels, contents.fits, foot_names(contents))
    return finished(grid, contents)


def finished(grid: Grid, contents: Contents) -> Grid:
    """With its panels' letters, its notes and its caption."""
    options = contents.options
    return replace(
        grid,
        panels=_lettered(grid.panels),
        notes=tuple(filter(None, (write_note(contents), *options.notes))),
        csv_notes=tuple(filter(None, (write_note(contents, has_parentheses=False), *options.notes))),
        caption=options.caption,
        label=options.label,
    )


def _lettered(panels: tuple[Panel, ...]) -> tuple[Panel, ...]:
    if len(panels) == 1:
        return panels
    marks = ascii_uppercase if len(panels) <= len(ascii_uppercase) else range(1, len(panels) + 1)
    return tuple(
        replace(panel, title=join(filter(None, [f"Panel {mark}", panel.title]), ": "))
        for mark, panel in zip(marks, panels, strict=False)
    )


def _body_and_foot(contents: Contents, column_count: int) -> tuple[Body, Foot]:
    own_rows = read_own_rows(contents, column_count)
    return Body(contents, own_rows), Foot(contents, own_rows)


def _quantiles_across(contents: Contents) -> Grid:
    """A panel for each fit."""
    body, foot = _body_and_foot(contents, len(contents.quantiles))
    panels = []
    for fit in range(len(contents.fits)):
        places = {}
        for group_quantile in contents.group_quantiles_of(fit):
            stub = ""
            if group_quantile is not None:
                stub = join([contents.word("Group quantile"), " ", contents.group_quantiles[group_quantile]])
            places[stub] = [Place(fit, quantile, group_quantile) for quantile in contents.quantiles]
        fit_of_column = [fit] * len(contents.quantiles)
        panels.append(Panel(title=_title(contents, fit), body=tuple(body.rows(places)), foot=foot.rows(fit_of_column)))
    return Grid(heads=contents.quantile_heads, panels=tuple(panels))


def _group_quantiles_across(contents: Contents) -> Grid:
    """A panel for each fit, with quantiles down."""
    body, foot = _body_and_foot(contents, len(contents.group_quantiles))
    panels = []
    for fit in range(len(contents.fits)):
        places = _quantiles_down(contents, [(fit, group_quantile) for group_quantile in contents.group_quantiles])
        fit_of_column = [fit] * len(contents.group_quantiles)
        panels.append(Panel(title=_title(contents, fit), body=tuple(body.rows(places)), foot=foot.rows(fit_of_column)))
    heads = tuple((contents.word("Group quantile"), name) for name in contents.group_quantiles.values())
    return Grid(corner=contents.word("Quantile"), stub_name="quantile", heads=heads, panels=tuple(panels))


def _models_across(contents: Contents) -> Grid:
    """A column for each name of a fit, and for each of Chen's group quantiles. Nested fits make panels."""
    group_quantiles_by_name: dict[str, dict[Quantile | None, None]] = {}
    fits_by_panel: dict[tuple[str, ...], dict[tuple[str, Quantile | None], int]] = {}
    for fit, named in enumerate(contents.named_fits):
        for group_quantile in contents.group_quantiles_of(fit):
            group_quantiles_by_name.setdefault(named.name, {})[group_quantile] = None
            fits_by_panel.setdefault(named.panel, {})[named.name, group_quantile] = fit
    columns = [(name, group_quantile) for name, own in group_quantiles_by_name.items() for group_quantile in own]

    body, foot = _body_and_foot(contents, len(columns))
    panels = []
    for path, fits in fits_by_panel.items():
        sources = [(fits.get((name, group_quantile)), group_quantile) for name, group_quantile in columns]
        places = _quantiles_down(contents, sources)
        if len(places) == 1:  # The corner names the one quantile.
            places = {"": next(iter(places.values()))}
        fit_of_column = [fit for fit, _ in sources]
        panels.append(Panel(title=join(path, ", "), body=tuple(body.rows(places)), foot=foot.rows(fit_of_column)))
    # A name such as "(2) MD" would repeat the column's number.
    shown = {named.name: named.unnumbered_name if contents.is_numbered else named.name for named in contents.named_fits}
    return Grid(
        corner=_corner(contents),
        heads=tuple(_model_head(contents, shown[name], group_quantile) for name, group_quantile in columns),
        frame_heads=tuple(" ".join(filter(None, _model_head(contents, *column))) for column in columns),
        stub_name=contents.axis_name,
        panels=tuple(panels),
    )


def _quantiles_down(contents: Contents, columns: Sequence[tuple[int | None, Quantile | None]]) -> Places:
    """`columns` holds each one's fit and group quantile."""
    return {
        name: [Place(fit, quantile, group_quantile) for fit, group_quantile in columns]
        for quantile, name in contents.quantiles.items()
    }


def _title(contents: Contents, fit: int) -> str:
    return contents.named_fits[fit].full_name if len(contents.fits) > 1 else ""


def _model_head(contents: Contents, name: str, group_quantile: Quantile | None) -> tuple[str, ...]:
    if group_quantile is None:
        return "", name
    return join([name, ", group quantile"]), contents.group_quantiles[group_quantile]


def _corner(contents: Contents) -> str:
    if len(contents.quantiles) > 1:
        return contents.axis_word
    [(quantile, name)] = contents.quantiles.items()
    return name if isinstance(quantile, str) else join([contents.axis_word, " ", name])


def _specifications_down(contents: Contents) -> Grid:
    """A row for each fit. Quantiles run across, and what would be the foot follows them as columns."""
    own_rows = read_own_rows(contents, len(contents.quantiles))
    body = Body(contents, own_rows)
    foot = Foot(contents, own_rows)
    facts = [fact for fact in foot.facts if isinstance(fact, ByFit) and any(entry.text for entry in fact.entries)]
    blanks = (Entry(),) * len(facts)
    by_column = tuple(row._replace(entries=row.entries + blanks) for row in foot.rows([None] * len(contents.quantiles)))

    bodies = {}
    for path, places in _places_by_panel(contents).items():
        bodies[path] = list(_with_facts(list(body.rows(places)), places, facts))
    # A single term is named once, in the corner.
    has_one_term = len({row.key.term for rows in bodies.values() for row in rows if row.entries}) == 1
    panels = tuple(
        Panel(title=join(path, ", "), body=tuple(_without_heading(rows) if has_one_term else rows), foot=by_column)
        for path, rows in bodies.items()
    )
    return Grid(
        corner=name_term(contents.terms[0], contents.labels) if has_one_term else "",
        heads=(*contents.quantile_heads, *(("", fact.name) for fact in facts)),
        stub_name="fit",
        panels=panels,
    )


def _places_by_panel(contents: Contents) -> dict[tuple[str, ...], dict[str, list[Place]]]:
    panels: dict[tuple[str, ...], dict[str, list[Place]]] = {}
    for fit, named in enumerate(contents.named_fits):
        name = join([f"({fit + 1}) ", named.unnumbered_name]) if contents.is_numbered else named.name
        for group_quantile in contents.group_quantiles_of(fit):
            stub = name
            if group_quantile is not None:
                stub = join([name, ", group quantile ", contents.group_quantiles[group_quantile]])
            places = [Place(fit, quantile, group_quantile) for quantile in contents.quantiles]
            panels.setdefault(named.panel, {})[stub or " "] = places
    return panels


def _with_facts(rows: Sequence[Row], places: Mapping[str, Sequence[Place]], facts: Sequence[ByFit]) -> Iterator[Row]:
    """Each fit's facts stand once, on its first row."""
    waiting = {stub: own[0].fit for stub, own in places.items()}
    for row in rows:
        if not row.entries:
            yield row
            continue
        fit = waiting.pop(row.key.stub, None)
        added = tuple(Entry() if fit is None else fact.entries[fit] for fact in facts)
        yield row._replace(entries=row.entries + added)


def _without_heading(rows: Sequence[Row]) -> Iterator[Row]:
    return (row._replace(indented=False, attached=not row.stub) for row in rows if row.entries)
