"""The balance table: a mean and a count for each arm, then the differences and their p-value."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.estimators.balance.comparisons import Compared, joint_test
from gqr.inference.uniform import Test
from gqr.report.named_fits import NamedFit
from gqr.report.names import join, name_effect, warn_of_unmatched
from gqr.report.tables.body import NOT_AVAILABLE
from gqr.report.tables.contents import Contents
from gqr.report.tables.grid import Entry, Grid, Panel, Row, RowKey
from gqr.report.tables.note import write_note
from gqr.report.tables.numbers import LARGEST_ALIGNED, suitable_decimals, write, write_p_value
from gqr.report.tables.table_options import TableOptions

_NAMES_OF_TWO_ARMS: dict[tuple[str, ...], tuple[str, ...]] = {
    ("0", "1"): ("Control", "Treated"),
    ("False", "True"): ("Control", "Treated"),
}
_WORDS = ("Control", "Treated", "Mean", "N", "Difference", "p-value", "Groups", "Joint p-value")


def check_labels(given: Mapping[str, str], rows: Sequence[Compared]) -> None:
    names = [name for row in rows for name in (row.covariate.name, row.covariate.title)]
    warn_of_unmatched(given, [rows[0].fit], [*names, *rows[0].arms, *_WORDS])


def lay_out_balance(rows: Sequence[Compared], options: TableOptions) -> Grid:
    labels = options.labels
    levels = tuple(rows[0].arms)
    usual = _NAMES_OF_TWO_ARMS.get(levels, levels)
    names = [labels.get(level, labels.get(name, name)) for level, name in zip(levels, usual, strict=True)]
    others = range(len(levels) - 1)

    def word(text: str) -> str:
        return labels.get(text, text)

    heads = [(name, word(statistic)) for name in names for statistic in ("Mean", "N")]
    heads += [(word("Difference"), name) for name in names[1:]] if len(others) > 1 else [("", word("Difference"))]
    heads.append(("", word("p-value")))

    tested = [row for row in rows if not row.covariate.is_implied]
    tests = [joint_test(tested, [arm]) for arm in others] if len(others) > 1 else []
    tests.append(joint_test(tested, others))
    joint = [Entry()] * (len(heads) - len(tests)) + [_p_value(test) for test in tests]
    groups = [entry for level in levels for entry in (Entry(), _count(_group_count(rows, level)))]
    groups += [Entry()] * len(levels)
    foot = {word("Groups"): groups, word("Joint p-value"): joint}
    panel = Panel(
        title="",
        body=tuple(line for row in rows for line in _lines(row, options)),
        foot=tuple(Row(name, tuple(entries), RowKey(term=name)) for name, entries in foot.items()),
    )
    return Grid(
        heads=tuple(heads),
        panels=(panel,),
        notes=(_note(rows, names, tests, options, has_parentheses=True), *options.notes),
        csv_notes=(_note(rows, names, tests, options, has_parentheses=False), *options.notes),
        caption=options.caption,
        label=options.label,
    )


def _lines(row: Compared, options: TableOptions) -> Iterator[Row]:
    estimates = row.fit.estimates
    differences, errors, p_values = (
        own[row.terms, 0] for own in (estimates.values, estimates.std_errors, estimates.p_values)
    )
    means = np.array([arm.mean for arm in row.arms.values()])
    decimals = _decimals(row, means, errors) if options.digits is None else options.digits
    aligned = decimals is not None and bool(np.abs(means).max() < LARGEST_ALIGNED)

    def number(value: float, form: str = "{}", stars: str = "") -> Entry:
        if np.isnan(value):
            return NOT_AVAILABLE
        return Entry(form.format(write(value, decimals)), is_number=True, aligned=aligned, stars=stars)

    first = [entry for arm in row.arms.values() for entry in (number(arm.mean), _count(arm.rows))]
    second = [entry for arm in row.arms.values() for entry in (number(arm.deviation, "[{}]"), Entry())]
    for difference, error, p_value in zip(differences, errors, p_values, strict=True):
        first.append(number(difference, stars="*" * sum(p_value < level for level in options.stars)))
        second.append(number(error, "({})"))
    name = _name(row, options.labels)
    yield Row(name, (*first, _p_value(joint_test([row], range(len(row.terms))))), RowKey(name, "", "estimate"))
    yield Row("", (*second, Entry()), RowKey(name, "", "std_error"), attached=True)


def _decimals(row: Compared, means: Floats, errors: Floats) -> int | None:
    """Those that suit the covariate's spread, so that like rows look alike, unless they would hide an error."""
    for_spread = suitable_decimals(means, np.array([arm.deviation for arm in row.arms.values()]))
    for_errors = suitable_decimals(means, errors)
    return None if for_spread is None or for_errors is None else max(for_spread, for_errors - 1)


def _name(row: Compared, labels: Mapping[str, str]) -> str:
    covariate = row.covariate
    name = labels.get(covariate.name, covariate.name)
    return labels.get(covariate.title, name if covariate.level is None else join([name, ": ", covariate.level]))


def _group_count(rows: Sequence[Compared], level: str) -> int:
    return len(reduce(pd.Index.append, (row.arms[level].groups for row in rows)).unique())


def _count(count: int) -> Entry:
    return Entry(f"{count:,}", is_number=True, aligned=True)


def _p_value(test: Test | None) -> Entry:
    return NOT_AVAILABLE if test is None else Entry(write_p_value(test.p_value), is_number=True, aligned=True)


def _note(
    rows: Sequence[Compared],
    arms: Sequence[str],
    tests: Sequence[Test | None],
    options: TableOptions,
    has_parentheses: bool,
) -> str:
    labels, specification = options.labels, rows[0].fit.specification
    pieces = ["Standard deviations are in brackets. "]
    if specification.weights:
        pieces += ["Rows are weighted by ", labels.get(specification.weights, specification.weights), ". "]
    pieces += ["Differences from ", arms[0], " come from a regression on the arms"]
    if specification.absorbed:
        effects = [name_effect(effect, labels) for effect in specification.absorbed]
        pieces += [", with fixed effects for ", join(effects, " and ")]
    pieces.append(". The last column tests that the arms are alike. The last row tests all covariates at once")
    is_by_largest = any(test is not None and test.distribution.startswith("max") for test in tests)
    pieces.append(
        ", by the largest t-value where the clusters are too few for a Wald test. " if is_by_largest else ". "
    )
    named = [NamedFit((_name(row, labels),), replace(row.fit, first_stage=None)) for row in rows]
    differences = tuple(rows[0].fit.estimates.names[term] for term in rows[0].terms)
    # The stubs name the outcomes, so the note on errors need not.
    contents = Contents(named, replace(options, keep=differences, statistics=("outcome",)))
    return join([*pieces, write_note(contents, has_parentheses)])
