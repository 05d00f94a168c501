"""gqr.table: any collection of fits as a Table."""

from collections.abc import Mapping, Sequence
from typing import Any

from gqr import options
from gqr.report.arguments import read_labels, read_text, read_texts
from gqr.report.baseline import baselines
from gqr.report.tables.layout import lay_out
from gqr.report.tables.rendered import Table
from gqr.report.tables.table_options import LAYOUTS, STARS, TableOptions, read_rows, read_stars, read_statistics
from gqr.results.collection import collect
from gqr.results.single import Results
from gqr.results.table_tests import read_tests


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
    tests: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    stars: Sequence[float] | bool | None = STARS,
    digits: int | None = None,
    statistics: Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    notes: str | Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
    columns: int | None = None,
    numbered: bool | None = None,
) -> Table:
    """A table of one fit, a list of them, a `Comparison`, or a dict of named ones. Nesting gives panels.

    Parameters
    ----------
    layout : "auto", "quantiles", "models", "grid" or "specifications"
        What runs across: quantiles, with a panel for each fit; fits, with quantiles down; or Chen's
        group quantiles. "specifications" has quantiles across and a row for each fit, with the number of
        observations as a column. "auto" takes "models" for several fits.
    keep, drop, order : str or list of str
        Terms, by name or by a pattern with `*`. `"C(race)"` or `"rel"` stands for all of its dummies.
    labels : dict
        Names for terms, for columns of the data, and for rows such as "Observations". Wrap one in `gqr.Latex`
        to pass it to LaTeX unescaped.
    quantiles, group_quantiles : sequence of float
        Which to show.
    show : "se", "ci", "p" or None
        What stands under each estimate.
    tests : dict
        Further p-values or confidence sets under the estimates, by their name in the note:
        `{"Permutation": lambda fit: fit.permutation_test("d")}`. In place of a function, give the frame that it
        returns; for several fits, a list of frames or a dict by their names. Stars follow the first p-values.
    baseline : str
        A group-level treatment. It adds the average quantile of the groups in which that is 0.
    stars : sequence of float, or None
        The significance levels that earn a star each.
    digits : int
        Decimal places. By default they suit the standard errors, and are the same for terms of like size.
    statistics : list of str
        The rows at the foot, from "uniform_p", "observations", "groups", "clusters", "fixed_effects", "weights",
        "group_weights", "point", "instrument_f", "j" and "pretrends". By default, all that apply.
    rows : dict
        Your own rows: a name, and one value, a list with a value for each fit or else for each column, a dict by
        the fits' names, or a dict or Series by quantile.
    notes : str or list of str
        Added to the note on standard errors.
    caption, label : str
        The title, and LaTeX's cross-reference.
    columns : int
        The most columns side by side. By default, as many as fit 100 characters or a portrait page.
    numbered : bool
        Whether columns are numbered (1), (2); under "specifications", rows. By default, where each is a fit.
    """
    members = collect(fits, "table")
    treatment = read_text(baseline, "baseline")
    chosen = TableOptions(
        layout=options.read_choice(layout, "layout", LAYOUTS),
        keep=None if keep is None else read_texts(keep, "keep"),
        drop=read_texts(drop, "drop"),
        order=read_texts(order, "order"),
        labels=read_labels(labels),
        quantiles=quantiles,
        group_quantiles=group_quantiles,
        show=None if show is None else options.read_choice(show, "show", ("se", "ci", "p")),
        tests=read_tests(tests, members),
        baseline=treatment,
        baselines=() if treatment is None else baselines([member.named.fit for member in members], treatment),
        stars=read_stars(stars),
        digits=None if digits is None else options.read_count(digits, "digits", 0, 15),
        statistics=read_statistics(statistics),
        rows=read_rows(rows),
        notes=read_texts(notes, "notes"),
        caption=read_text(caption, "caption"),
        label=read_text(label, "label"),
        columns=None if columns is None else options.read_count(columns, "columns"),
        numbered=None if numbered is None else options.read_flag(numbered, "numbered"),
    )
    return Table(lay_out([member.named for member in members], chosen), chosen.columns)
