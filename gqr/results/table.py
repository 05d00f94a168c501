"""gqr.table: any collection of fits as a Table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr import options
from gqr.errors import NotApplicableError, OptionError, counted
from gqr.report.arguments import as_text, read_labels, read_text, read_texts
from gqr.report.baseline import baselines
from gqr.report.named_fits import NamedFit, values_by_name
from gqr.report.names import join
from gqr.report.tables.layout import lay_out
from gqr.report.tables.population import NamedPopulation, lay_out_populations
from gqr.report.tables.shown_tests import ShownTest, TestOfFit
from gqr.report.tables.table import Table
from gqr.report.tables.table_options import LAYOUTS, STARS, TableOptions, read_rows, read_stars, read_statistics
from gqr.results.collection import Member, PopulationResult, collect
from gqr.results.other_intervals import SAME_NUMBER, is_permutation_test
from gqr.results.results import Results
from gqr.results.stepdown import NAME_IN_TABLES, frames_by_fit, is_stepdown

_TESTS_EXAMPLE = '{"Permutation": lambda fit: fit.permutation_test("d")}'


def table(
    fits: Results | PopulationResult | Sequence[Any] | Mapping[Any, Any],
    *,
    layout: str = "auto",
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    quantiles: Any = None,
    group_quantiles: Any = None,
    show: str | None = "se",
    tests: Mapping[str, Any] | pd.DataFrame | None = None,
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

    Results of `gqr.population` give the columns Before, After and Effect, and a row for each quantity.

    Parameters
    ----------
    fits : Results, Comparison, PopulationEffects, or a list or dict of them
        A dict's keys name the fits.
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
        A permutation test adds its intervals under `show="ci"`, and `sensitivity` gives a row for each bound.
        The frame of `gqr.stepdown` serves all the fits, and needs no name.
    baseline : str
        A group-level treatment. It adds the average quantile of the groups in which that is 0.
    stars : sequence of float, or None
        The significance levels that earn a star each.
    digits : int
        Decimal places. By default they suit the standard errors, and are the same for terms of like size.
    statistics : list of str
        The rows at the foot, from "uniform_p", "observations", "groups", "clusters", "fixed_effects", "weights",
        "group_weights", "point", "instrument_f", "j" and "pretrends". By default, all that apply. "outcome" adds
        a row for the outcomes, which otherwise stand in the heads or the note.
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

    Returns
    -------
    Table
        It prints as text, and `Table.save` writes LaTeX, Word, Excel and other files.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> table = gqr.table(fit, keep="treated", labels={"treated": "Tutoring"}, quantiles=[0.1, 0.5, 0.9])
    >>> print(table)
    ===============================================
                               Quantile
                    -------------------------------
                       0.1         0.5        0.9
    -----------------------------------------------
    Tutoring         5.629***    3.291***    0.192
                    (0.609)     (0.531)     (0.569)
    -----------------------------------------------
    Observations                 4,800
    Groups                        60
    Clusters                      60
    Group weights                size
    ===============================================
    The outcome is score. First stage: bias-corrected. Standard
    errors in parentheses are from the adjusted jackknife,
    clustered by school. Tests use each term's Satterthwaite
    degrees of freedom. * p < 0.1, ** p < 0.05, *** p < 0.01.
    >>> table.save("effects.tex")
    """
    members = collect(fits, "table")
    populations = _populations(members, has_tests=tests is not None)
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
        tests=_read_tests(tests, members, show),
        baseline=treatment,
        baselines=()
        if treatment is None or populations
        else baselines([member.named.fit for member in members], treatment),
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
    if populations:
        return Table(lay_out_populations(populations, chosen), chosen.columns)
    return Table(lay_out([member.named for member in members], chosen), chosen.columns)


def _populations(members: Sequence[Member], has_tests: bool) -> list[NamedPopulation]:
    """All of the members, or none."""
    found = [NamedPopulation(named, whole.statistics._fit, whole.levels) for named, _, whole in members if whole]
    if found and (has_tests or len(found) < len(members)):
        raise OptionError(
            "A population's table shows Before, After and Effect, and has no room for other fits or for tests=. "
            "Pass its .curve or its .statistics, which are fits like any other."
        )
    return found


def _read_tests(given: Any, members: Sequence[Member], show: str | None) -> tuple[ShownTest, ...]:
    """Find each fit's frame for each of the `tests`, and check that it is that fit's."""
    if given is None:
        return ()
    if is_stepdown(given):
        given = {NAME_IN_TABLES: given}
    if not isinstance(given, Mapping):
        raise OptionError(f"tests is a dict such as {_TESTS_EXAMPLE}, not a {type(given).__name__}.")
    return tuple(
        _read_test(row_name, frames, members)
        for name, source in given.items()
        for row_name, frames in _rows_of_test(as_text(name), _frames(as_text(name), source, members), show)
    )


def _rows_of_test(name: str, frames: list[Any], show: str | None) -> Iterator[tuple[str, list[Any]]]:
    """The name and the fits' frames for each row that a test takes under an estimate."""
    given = [frame for frame in frames if frame is not None]

    def each(part: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [None if frame is None else part(frame, *arguments) for frame in frames]

    if given and all(isinstance(frame, pd.DataFrame) and "bound" in frame for frame in given):
        for bound in sorted({bound for frame in given for bound in frame["bound"]}):
            yield join([name, f" (bound {bound:g})"]), each(lambda frame, at: frame[frame["bound"] == at], bound)
        return
    yield (
        name,
        each(lambda frame: frame.drop(columns=["conf_low", "conf_high"]) if is_permutation_test(frame) else frame),
    )
    if show == "ci" and all(map(is_permutation_test, given)):
        yield name, each(lambda frame: frame.drop(columns=["p_value", "p_value_uniform"]).dropna(subset="conf_low"))


def _read_test(name: str, frames: list[Any], members: Sequence[Member]) -> ShownTest:
    by_fit = {
        position: _read_frame(name, frame, member.named)
        for position, (frame, member) in enumerate(zip(frames, members, strict=True))
        if frame is not None
    }
    kinds = {test.is_set for test in by_fit.values()}
    if len(kinds) != 1:
        raise OptionError(f"The test {name!r} needs a frame for at least one fit, and all of p-values or all of sets.")
    return ShownTest(name=name, is_set=kinds.pop(), by_fit=by_fit)


def _frames(name: str, source: Any, members: Sequence[Member]) -> list[Any]:
    """One for each fit, or None."""
    if is_stepdown(source):
        return frames_by_fit(name, source, members)
    if callable(source):
        return _where_it_applies(source, members)
    if isinstance(source, Mapping):
        return values_by_name(source, [member.named for member in members], f"The test {name!r}")
    frames = list(source) if isinstance(source, list | tuple) else [source]
    if len(frames) != len(members):
        raise OptionError(
            f"The test {name!r} has {counted(len(frames), 'frame')} for {counted(len(members), 'fit')}. "
            f"Give a list, a dict by the fits' names, or a function, as in {_TESTS_EXAMPLE}."
        )
    return frames


def _where_it_applies(test: Callable[[Any], Any], members: Sequence[Member]) -> list[Any]:
    """A table may mix fits that have the test with others, such as their difference, that do not."""
    frames = []
    refusals = []
    for member in members:
        try:
            frames.append(test(member.results))
        except NotApplicableError as refusal:
            frames.append(None)
            refusals.append(refusal)
    if len(refusals) == len(members):
        raise refusals[0]
    return frames


def _read_frame(name: str, frame: Any, named: NamedFit) -> TestOfFit:
    estimates = named.fit.estimates
    key_columns = ["term", *estimates.cells.names]
    columns = set(frame.columns) if isinstance(frame, pd.DataFrame) else set()
    is_set = columns >= {"conf_low", "conf_high"}
    if not columns.issuperset(key_columns) or not (is_set or "p_value" in columns):
        raise OptionError(
            f"The test {name!r} takes frames such as wild_bootstrap() and anderson_rubin() return, with the "
            f"columns {', '.join(key_columns)}, and p_value or else conf_low and conf_high."
        )
    p_values = {}
    sets: dict[Any, list[tuple[float, float]]] = {}
    for row in frame.to_dict("records"):
        at = estimates.find_one(row["term"]), estimates.cells.find(*(row[axis] for axis in estimates.cells.names))
        is_foreign = "estimate" in row and not _agree(row["estimate"], estimates.values[at])
        if is_foreign or ("estimates" in frame.attrs and not _agree(frame.attrs["estimates"], estimates.values[at[0]])):
            raise OptionError(f"The test {name!r} has other estimates than the fit {named.full_name!r}.")
        if not is_set:
            if {"statistic", "std_error", "estimate"} <= columns and _tests_another_value(row):
                raise OptionError(f"The test {name!r} is of a value other than 0, which a table's reader would assume.")
            p_values[at] = float(row["p_value"])
        elif row.get("shape") == "empty":
            sets[at] = []
        else:
            sets.setdefault(at, []).append((float(row["conf_low"]), float(row["conf_high"])))
    uniform = frame["p_value_uniform"].dropna().unique() if "p_value_uniform" in columns else []
    return TestOfFit(
        is_set=is_set,
        p_values=p_values,
        sets=sets,
        level=frame.attrs.get("level"),
        uniform_p_value=float(uniform[0]) if len(uniform) == 1 else None,
    )


def _agree(one: Any, other: Any) -> bool:
    """Numbers, or arrays of them."""
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=SAME_NUMBER, atol=0, equal_nan=True)


def _tests_another_value(row: Mapping[Any, Any]) -> bool:
    tested = row["statistic"] * row["std_error"]
    return bool(np.isfinite(tested)) and not _agree(tested, row["estimate"])
