"""The layout with a row for each fit: quantiles run across, and what would be the foot follows them as columns."""

from collections.abc import Iterator, Mapping, Sequence

from gqr.report.names import join, name_term
from gqr.report.tables.body import Body, Place
from gqr.report.tables.contents import Contents
from gqr.report.tables.foot import Foot
from gqr.report.tables.grid import Entry, Grid, Panel, Row
from gqr.report.tables.own_rows import ByFit, read_own_rows


def specifications_down(contents: Contents) -> Grid:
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
