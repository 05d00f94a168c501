"""gqr.table: any collection of fits as a Table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gqr import options
from gqr.errors import OptionError
from gqr.report.arguments import as_text, read_labels, read_text, read_texts
from gqr.report.named_fits import NamedFit
from gqr.report.tables.layout import lay_out
from gqr.report.tables.rendered import Table
from gqr.report.tables.table_options import LAYOUTS, STARS, TableOptions, read_rows, read_stars, read_statistics
from gqr.results.comparison import Comparison
from gqr.results.single import Results

_DEEPEST = 5


def table(
    fits: Results | Sequence[Any] | Mapping[Any, Any],
    *,
    layout: str = "auto",
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    quantiles: Any = None,
    group_quantiles: Any = None,
    show: str | None = "se",
    stars: Sequence[float] | bool | None = STARS,
    digits: int | None = None,
    statistics: Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    notes: str | Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
    columns: int | None = None,
) -> Table:
    """A table of one fit, a list of them, a `Comparison`, or a dict of named ones. Nesting gives panels.

    Parameters
    ----------
    layout : "auto", "quantiles", "models" or "grid"
        What runs across: quantiles, with a panel for each fit; fits, with quantiles down; or Chen's
        group quantiles. "auto" takes "models" for several fits.
    keep, drop, order : str or list of str
        Terms, by name or by a pattern with `*`. `"C(race)"` or `"rel"` stands for all of its dummies.
    labels : dict
        Names for terms and columns. Wrap one in `gqr.Latex` to pass it to LaTeX unescaped.
    quantiles, group_quantiles : sequence of float
        Which to show.
    show : "se", "ci", "p" or None
        What stands under each estimate.
    stars : sequence of float, or None
        The significance levels that earn a star each.
    digits : int
        Decimal places. By default they suit each term's standard errors.
    statistics : list of str
        The rows at the foot, from "observations", "groups", "clusters", "fixed_effects", "group_weights",
        "point", "instrument_f" and "j". By default, all that apply.
    rows : dict
        Your own rows: a name, and one value, a list with a value for each fit, or a dict by the fits' names.
    notes : str or list of str
        Added to the note on standard errors.
    caption, label : str
        The title, and LaTeX's cross-reference.
    columns : int
        The most columns side by side. By default, as many as fit 100 characters or a portrait page.
    """
    named_fits = list(_flatten(fits, ()))
    if not named_fits:
        raise OptionError("A table needs at least one fit.")
    chosen = TableOptions(
        layout=options.read_choice(layout, "layout", LAYOUTS),
        keep=None if keep is None else read_texts(keep, "keep"),
        drop=read_texts(drop, "drop"),
        order=read_texts(order, "order"),
        labels=read_labels(labels),
        quantiles=quantiles,
        group_quantiles=group_quantiles,
        show=None if show is None else options.read_choice(show, "show", ("se", "ci", "p")),
        stars=read_stars(stars),
        digits=None if digits is None else options.read_count(digits, "digits", 0, 15),
        statistics=read_statistics(statistics),
        rows=read_rows(rows),
        notes=read_texts(notes, "notes"),
        caption=read_text(caption, "caption"),
        label=read_text(label, "label"),
        columns=None if columns is None else options.read_count(columns, "columns"),
    )
    return Table(lay_out(named_fits, chosen), chosen.columns)


def _flatten(fits: Any, path: tuple[str, ...]) -> Iterator[NamedFit]:
    if isinstance(fits, Results):
        yield NamedFit(path or (fits._fit.name,), fits._fit)
        return
    if not isinstance(fits, Mapping | list | tuple) or len(path) > _DEEPEST:
        raise OptionError(f"A table takes fits, and lists or dicts of them, not a {type(fits).__name__}.")
    items = list(fits.values() if isinstance(fits, Mapping) else fits)
    if isinstance(fits, Mapping) and not isinstance(fits, Comparison):
        names = [as_text(key) for key in fits]
    else:
        names = [item._fit.name if isinstance(item, Results) else "" for item in items]
        if len(set(names)) < len(names) or "" in names:
            names = [f"({number}) {name}".strip() for number, name in enumerate(names, 1)]
    for name, item in zip(names, items, strict=True):
        yield from _flatten(item, (*path, name))
