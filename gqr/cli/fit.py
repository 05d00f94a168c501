"""gqr fit and gqr did"""

import os
import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import gqr
from gqr.cli.subsamples import fit_subsamples
from gqr.errors import FileError, GqrError, OptionError
from gqr.estimators.methods import methods_with
from gqr.io.files import open_file
from gqr.io.paths import as_path
from gqr.io.read_options import read_options
from gqr.io.source import Source
from gqr.report.figures import canvas
from gqr.report.record import Fit
from gqr.report.summary import summarise
from gqr.report.tables.table import EXTENSIONS

# As messages name them, such as sep= or decimal=",".
_READING_ARGUMENT = re.compile(r"""(?<![\w'"])(sep|decimal|encoding|sheet|member|labels)=(?:("[.,]")|(?=[\s.,:]))""")
_COMMA_BETWEEN_TERMS = re.compile(r",(?![^()\[\]]*[)\]])")
SMALL_SAMPLE = {"true": True, "false": False, "jackknife": "jackknife"}


def run(arguments: Namespace) -> None:
    with _reading_arguments_as_flags():
        _fit(arguments)


def run_did(arguments: Namespace) -> None:
    with _reading_arguments_as_flags():
        _fit_did(arguments)


@contextmanager
def _reading_arguments_as_flags() -> Iterator[None]:
    try:
        yield
    except GqrError as error:
        error.args = (_READING_ARGUMENT.sub(_as_flag, str(error)),)
        raise


def _as_flag(argument: re.Match[str]) -> str:
    name, value = argument.groups()
    return f"--{name} {value}" if value else f"--{name}"


def _fit(arguments: Namespace) -> None:
    source = _open(arguments)
    given = _given(
        arguments,
        source,
        group=_columns(arguments.group, source.names),
        group_quantiles=_quantiles(arguments.group_quantiles),
        model=arguments.model,
        effect=arguments.effect,
        random_coefficients=arguments.random_coefficients,
        rank_bandwidth=arguments.rank_bandwidth,
        draws=arguments.draws,
        seed=arguments.seed,
    )
    for name in given:
        owners = ["clp", "qq"] if name in ("draws", "seed") else methods_with(name)
        if owners and arguments.method not in ("all", *owners):
            raise OptionError(
                f"--{name.replace('_', '-')} is for --method {' or '.join(owners)}, not {arguments.method}."
            )
    estimator = getattr(gqr, "compare" if arguments.method == "all" else arguments.method)
    fit_to = partial(estimator, arguments.formula, **given)
    fits = fit_to(source) if arguments.by is None else _side_by_side(fit_subsamples(source, arguments.by, fit_to))
    _show(fits, arguments)


def _fit_did(arguments: Namespace) -> None:
    if arguments.rollout is not None:
        if as_path(arguments.rollout).suffix.lower() not in canvas.EXTENSIONS:
            raise OptionError(f"--rollout takes a figure ({' '.join(canvas.EXTENSIONS)}), not {arguments.rollout!r}.")
        _check_output(arguments.rollout, arguments.file)
    source = _open(arguments)
    own = {name: getattr(arguments, name) for name in ("unit", "time", "adopted", "method", "by", "leads")}
    fit = gqr.did(arguments.formula, source, **_given(arguments, source, **own))
    if arguments.rollout is not None:
        canvas.save_figure(fit.plot_rollout(), arguments.rollout)
    _show(fit, arguments)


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


def _given(arguments: Namespace, source: Source, **own: Any) -> dict[str, Any]:
    """The options that were given, of a command's own and of those that all estimators share."""
    as_they_are = ("weights", "group_weights", "slopes", "bias_correction", "min_df", "threads")
    shared = {
        "cluster": _columns(arguments.cluster, source.names),
        "quantiles": _quantiles(arguments.quantiles),
        "small_sample": SMALL_SAMPLE.get(arguments.small_sample),
        "at": _point(arguments.at),
        **{name: getattr(arguments, name) for name in as_they_are},
    }
    return {name: value for name, value in (own | shared).items() if value is not None}


def _show(fits: Any, arguments: Namespace) -> None:
    keep = _terms(arguments.keep)
    summaries = [summarise(records, keep) for records in _records(fits)]
    try:
        print(*summaries, sep="\n\n")
    finally:  # The files are wanted even if nobody reads the output.
        for path in arguments.out:
            if as_path(path).suffix.lower() in EXTENSIONS:
                gqr.table(fits, keep=keep).save(path)
            else:
                canvas.save_figure(gqr.plot(fits, keep), path)


def _side_by_side(subsamples: dict[str, Any]) -> Any:
    """With several methods, each is a panel."""
    first = next(iter(subsamples.values()))
    if isinstance(first, gqr.Results):
        return gqr.Comparison(subsamples)
    return {
        results._fit.name: gqr.Comparison({name: fits[method] for name, fits in subsamples.items()})
        for method, results in first.items()
    }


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
    if target.suffix.lower() not in (*EXTENSIONS, *canvas.EXTENSIONS):
        raise OptionError(
            f"--out takes a table ({' '.join(EXTENSIONS)}) or a figure ({' '.join(canvas.EXTENSIONS)}), not {path!r}."
        )
    if not target.parent.is_dir():
        raise FileError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and as_path(data).exists() and os.path.samefile(target, as_path(data)):
        raise FileError(f"--out {path} would overwrite the data.")
    if target.suffix.lower() in canvas.EXTENSIONS:
        canvas.pyplot().switch_backend("Agg")


def _columns(words: list[str] | None, known: tuple[str, ...]) -> list[str] | None:
    """Split at commas, or else at colons or spaces, unless the whole is a column's name."""
    if words is None:
        return None
    for separator in (",", r"[\s:+]+"):
        words = [
            part
            for word in words
            for part in ([word] if word in known else map(str.strip, re.split(separator, word)))
            if part
        ]
    return words or [""]


def _quantiles(words: list[str] | None) -> Any:
    if words is None:
        return None
    text = " ".join(words).strip(" []()")
    try:
        return ["mean" if part.lower() == "mean" else float(part) for part in re.split(r"[\s,;]+", text) if part]
    except ValueError:
        raise OptionError(f"Quantiles are numbers such as 0.1,0.5,0.9, not {text!r}.") from None


def _point(words: list[str] | None) -> Any:
    if words is None or words == ["mean"]:
        return words and "mean"
    point: dict[str, Any] = {}
    for pair in (pair for word in words for pair in word.split(",") if pair.strip()):
        name, _, value = (part.strip() for part in pair.rpartition("="))
        if not name:
            raise OptionError(f"--at takes mean, or values such as age=40,female=1, not {pair!r}.")
        try:
            point[name] = float(value)
        except ValueError:
            point[name] = value
    return point
