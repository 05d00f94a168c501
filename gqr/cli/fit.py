"""gqr fit and gqr did"""

import os
import re
from argparse import Namespace
from functools import partial
from typing import Any

import gqr
from gqr.api import CompareCall, DidCall, methods_with
from gqr.cli import robustness
from gqr.cli.flags import given_options
from gqr.cli.subsamples import fit_subsamples
from gqr.errors import FileError, OptionError, flag_of
from gqr.estimators.compliers.api import CompliersCall
from gqr.fitting.keywords import declared
from gqr.io.read import open_file
from gqr.io.read_options import read_options
from gqr.io.source import Source
from gqr.io.writing import as_path, check_writable
from gqr.report.figures import canvas
from gqr.report.record import Fit
from gqr.report.summary import summary_of
from gqr.report.tables.table import EXTENSIONS

SAVED_FIT = ".gqr"
_COMMA_BETWEEN_TERMS = re.compile(r",(?![^()\[\]]*[)\]])")


def run(arguments: Namespace) -> None:
    robustness.check_flags(arguments, has_several_fits=arguments.method == "all" or arguments.by is not None)
    source = _open(arguments)
    given = given_options(arguments, CompareCall, source.names)
    for name in given:
        owners = methods_with(name)
        if owners and arguments.method not in ("all", *owners):
            raise OptionError(f"{flag_of(name)} is for --method {' or '.join(owners)}, not {arguments.method}.")
        if arguments.method == "compliers" and name not in declared(CompliersCall):
            raise OptionError(f"{flag_of(name)} is for a quantile regression in each group, and compliers fits none.")
    estimator = getattr(gqr, "compare" if arguments.method == "all" else arguments.method)
    fit_to = partial(estimator, arguments.formula, **given)
    fits = fit_to(source) if arguments.by is None else _side_by_side(fit_subsamples(source, arguments.by, fit_to))
    _show(fits, source, arguments)


def run_did(arguments: Namespace) -> None:
    robustness.check_flags(arguments, has_several_fits=False)
    figures: dict[str, Any] = {"rollout": gqr.Results.plot_rollout, "synthetic": gqr.Results.plot_synthetic}
    paths = {flag: path for flag in figures if (path := getattr(arguments, flag)) is not None}
    for flag, path in paths.items():
        if as_path(path).suffix.lower() not in canvas.EXTENSIONS:
            raise OptionError(f"--{flag} takes a figure ({' '.join(canvas.EXTENSIONS)}), not {path!r}.")
        _check_output(path, arguments.file)
    source = _open(arguments)
    fit = gqr.did(arguments.formula, source, **given_options(arguments, DidCall, source.names))
    for flag, path in paths.items():
        canvas.save_figure(figures[flag](fit), path)
    _show(fit, source, arguments)


def _open(arguments: Namespace) -> Source:
    for path in arguments.out:  # Before a long fit, not after it.
        _check_output(path, arguments.file)
    reading = read_options(
        sep=arguments.sep,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        member=arguments.member,
        labels=arguments.labels,
    )
    return open_file(arguments.file, reading)


def _show(fits: Any, source: Source, arguments: Namespace) -> None:
    keep = _terms(arguments.keep)
    summaries = [summary_of(records, keep) for records in _records(fits)]
    tests = robustness.tests_of(fits, source, arguments)
    try:
        print(*summaries, *map(robustness.as_text, tests.items()), sep="\n\n")
    finally:  # The files are wanted even if nobody reads the output.
        for path in arguments.out:
            suffix = as_path(path).suffix.lower()
            if suffix == SAVED_FIT:
                _in_one_object(fits).save(path)
            elif suffix in EXTENSIONS:
                gqr.table(fits, keep=keep, tests=tests, show="ci" if arguments.permutation else "se").save(path)
            elif tests:
                canvas.save_figure(robustness.figure_of(fits, tests, arguments), path)
            else:
                canvas.save_figure(gqr.plot(fits, keep), path)


def _side_by_side(subsamples: dict[str, Any]) -> Any:
    """With several methods or outcomes, each is a panel."""
    first = next(iter(subsamples.values()))
    if isinstance(first, gqr.Results):
        return gqr.Comparison(subsamples)
    return {
        shown: gqr.Comparison({name: fits[key] for name, fits in subsamples.items()})
        for key, shown in zip(first, first._records, strict=True)
    }


def _in_one_object(fits: Any) -> gqr.Results | gqr.Comparison:
    if isinstance(fits, gqr.Results | gqr.Comparison):
        return fits
    return gqr.Comparison({f"{method}, {name}": fit for method, panel in fits.items() for name, fit in panel.items()})


def _records(fits: Any) -> list[dict[str, Fit]]:
    """The fits of each summary."""
    if isinstance(fits, gqr.Results):
        return [{fits._fit.name: fits._fit}]
    if isinstance(fits, gqr.Comparison):
        return [fits._records]
    return [
        {f"{method}, {name}": fit for name, fit in comparison._records.items()} for method, comparison in fits.items()
    ]


def _terms(words: list[str] | None) -> tuple[str, ...] | None:
    """Split at commas, except those within a term's own brackets."""
    if words is None:
        return None
    return tuple(term.strip() for word in words for term in _COMMA_BETWEEN_TERMS.split(word) if term.strip())


def _check_output(path: str, data: str) -> None:
    target = as_path(path)
    if target.suffix.lower() not in (*EXTENSIONS, *canvas.EXTENSIONS, SAVED_FIT):
        raise OptionError(
            f"--out takes a table ({' '.join(EXTENSIONS)}), a figure ({' '.join(canvas.EXTENSIONS)}) or the "
            f"fit itself ({SAVED_FIT}), not {path!r}."
        )
    check_writable(path)
    if target.exists() and os.path.exists(as_path(data)) and os.path.samefile(target, as_path(data)):
        raise FileError(f"--out {path} would overwrite the data.")
    if target.suffix.lower() in canvas.EXTENSIONS:
        canvas.pyplot().switch_backend("Agg")
