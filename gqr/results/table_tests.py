"""Read the `tests` of gqr.table: find each fit's frame, and check that it is that fit's."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import NotApplicableError, OptionError, counted
from gqr.report.arguments import as_text
from gqr.report.named_fits import NamedFit, values_by_name
from gqr.report.tables.shown_tests import ShownTest, TestOfFit
from gqr.results.collection import Member

_EXAMPLE = '{"Permutation": lambda fit: fit.permutation_test("d")}'
# A frame may have been through a file that rounds it.
_SAME_NUMBER = 1e-5


def read_tests(given: Any, members: Sequence[Member]) -> tuple[ShownTest, ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise OptionError(f"tests is a dict such as {_EXAMPLE}, not a {type(given).__name__}.")
    return tuple(_read_test(as_text(name), source, members) for name, source in given.items())


def _read_test(name: str, source: Any, members: Sequence[Member]) -> ShownTest:
    frames = _frames(name, source, members)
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
    if callable(source):
        return _where_it_applies(source, members)
    if isinstance(source, Mapping):
        return values_by_name(source, [member.named for member in members], f"The test {name!r}")
    frames = list(source) if isinstance(source, list | tuple) else [source]
    if len(frames) != len(members):
        raise OptionError(
            f"The test {name!r} has {counted(len(frames), 'frame')} for {counted(len(members), 'fit')}. "
            f"Give a list, a dict by the fits' names, or a function, as in {_EXAMPLE}."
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
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=_SAME_NUMBER, atol=0, equal_nan=True)


def _tests_another_value(row: Mapping[Any, Any]) -> bool:
    tested = row["statistic"] * row["std_error"]
    return bool(np.isfinite(tested)) and not _agree(tested, row["estimate"])
