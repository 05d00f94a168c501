"""The rows and the note that describe a table's fits."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from gqr import options
from gqr.errors import OptionError, counted, nearest
from gqr.report.names import join, name_effect
from gqr.report.record import Fit
from gqr.report.tables.choices import Choices
from gqr.report.tables.model import Cell
from gqr.report.tables.numbers import write

_UNDER = {
    "se": "Standard errors in parentheses",
    "ci": "{} confidence intervals in brackets",
    "p": "p-values in brackets",
}


def statistic_rows(
    fits: Sequence[Fit], choices: Choices, labels: Mapping[str, str]
) -> Iterator[tuple[str, list[Cell]]]:
    """Each row's name and one cell for each fit."""

    def counts(numbers: Sequence[int]) -> Cell:
        return Cell(" / ".join(f"{number:,}" for number in numbers), is_number=True)

    if len({fit.specification.outcome for fit in fits}) > 1:
        yield "Outcome", [Cell(labels.get(fit.specification.outcome, fit.specification.outcome)) for fit in fits]
    for statistic in choices.statistics:
        if statistic == "observations" and any(fit.specification.group for fit in fits):
            yield "Observations", [counts(fit.row_counts if fit.specification.group else []) for fit in fits]
        elif statistic == "groups":
            yield "Groups", [counts(fit.group_counts) for fit in fits]
        elif statistic == "clusters":
            yield "Clusters", [counts(fit.estimates.cluster_counts) for fit in fits]
        elif statistic == "fixed_effects":
            for effect in dict.fromkeys(effect for fit in fits for effect in fit.specification.absorbed):
                yield (
                    join([name_effect(effect, labels), " FE"]),
                    [Cell("Yes" if effect in fit.specification.absorbed else "No") for fit in fits],
                )
        elif statistic == "group_weights":
            yield "Group weights", [Cell(labels.get(fit.group_weights or "", fit.group_weights or "")) for fit in fits]
        elif statistic == "point" and any(fit.point for fit in fits):
            yield "Evaluated at", [Cell(fit.point or "") for fit in fits]
        elif statistic == "instrument_f":
            yield from _strength_rows(fits, labels)


def _strength_rows(fits: Sequence[Fit], labels: Mapping[str, str]) -> Iterator[tuple[str, list[Cell]]]:
    several = any(len(fit.strength) > 1 for fit in fits)
    terms = dict.fromkeys(strength.term for fit in fits for strength in fit.strength)
    for term in terms:
        found = [next((s.conditional_f for s in fit.strength if s.term == term), None) for fit in fits]
        name = "Conditional F" if several else "Instrument F"
        cells = [
            Cell() if f is None else Cell(write(f, 1 if f < 1e6 else None), is_number=bool(np.isfinite(f)))
            for f in found
        ]
        yield name if len(terms) == 1 else join([name, ", ", labels.get(term, term)]), cells


def own_rows(paths: Sequence[tuple[str, ...]], rows: Mapping[str, Any]) -> Iterator[tuple[str, list[Cell]]]:
    for name, given in rows.items():
        if isinstance(given, Mapping):
            known = [*paths, *(part for path in paths for part in path)]
            if unknown := [key for key in given if key not in known]:
                raise OptionError(
                    f"The row {name!r} names {unknown[0]!r}, not a fit. {nearest(unknown[0], known[len(paths) :])}"
                )
            values = [next((given[key] for key in (path, *reversed(path)) if key in given), None) for path in paths]
        else:
            values = options.as_list(given)
            values = values * len(paths) if len(values) == 1 else values
            if len(values) != len(paths):
                raise OptionError(
                    f"The row {name!r} has {counted(len(values), 'value')} for {counted(len(paths), 'fit')}."
                )
        yield name if isinstance(name, str) else str(name), [_own_cell(value) for value in values]


def _own_cell(value: Any) -> Cell:
    if value is None or isinstance(value, str):
        return Cell(value or "")
    if isinstance(value, bool | np.bool_):
        return Cell("Yes" if value else "No")
    if isinstance(value, Real) and options.is_number(value):
        whole = isinstance(value, Integral) or 1000 <= abs(float(value)) < 1e12
        return Cell(f"{value:,.0f}" if whole else f"{float(value):.4g}", is_number=True)
    return Cell(str(value))


def note(fits: Mapping[str, list[Fit]], choices: Choices, labels: Mapping[str, str]) -> str:
    """The outcome, what stands under the estimates, the kind of standard error, and the stars."""
    everyone = [fit for named in fits.values() for fit in named]
    sentences = []
    if len({fit.specification.outcome for fit in everyone}) == 1 and everyone[0].specification.group:
        outcome = everyone[0].specification.outcome
        sentences.append(join(["The outcome is ", labels.get(outcome, outcome), "."]))
    kinds: dict[str, dict[str, None]] = {}
    for name, named in fits.items():
        for fit in named:
            kinds.setdefault(_errors(fit, labels), {})[name] = None
    described = [
        text if len(kinds) == 1 else join([text, " (", join(names, ", "), ")"]) for text, names in kinds.items()
    ]
    levels = " or ".join(dict.fromkeys(f"{100 * fit.estimates.level:g}%" for fit in everyone))
    lead = {"se": f"{_UNDER['se']} are ", None: "Standard errors are "}.get(
        choices.show
    ) or f"{_UNDER[str(choices.show)].format(levels)}; standard errors are "
    if choices.show or choices.stars:
        sentences.append(join([lead, join(described, "; "), "."]))
    if choices.stars:
        sentences.append(
            ", ".join(f"{'*' * k}\xa0p\xa0<\xa0{level:g}" for k, level in enumerate(choices.stars, 1)) + "."
        )
    return join(sentences, " ")


def _errors(fit: Fit, labels: Mapping[str, str]) -> str:
    specification = fit.specification
    by = [labels.get(name, name) for name in specification.cluster or specification.group]
    clustered = (
        join(["clustered by ", join(by, " and " if specification.cluster else " × ")])
        if by
        else "robust to heteroskedasticity"
    )
    kind = ""
    if fit.estimates.small_sample == "jackknife":
        kind = "jackknifed and "
    elif fit.variance_formula:
        kind = f"from {fit.variance_formula}, "
    return join([kind, clustered, "" if fit.estimates.small_sample else ", with no small-sample correction"])
