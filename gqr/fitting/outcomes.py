"""Fit one model to several outcomes."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

from gqr import options
from gqr.errors import DataError, GqrError, GqrWarning, OptionError, listing, warn
from gqr.formula.factors import Names
from gqr.formula.outcomes import lists_outcomes, split_outcomes
from gqr.io.frames import dask_source, is_dask
from gqr.io.read import open_source
from gqr.results.comparison import Comparison
from gqr.results.results import Results
from gqr.sample.dropped import EmptySampleError
from gqr.sample.shared import SharedSource

Returned = TypeVar("Returned")
FitFunction = TypeVar("FitFunction", bound=Callable[..., Results | Comparison])


def takes_outcomes(fit: FitFunction) -> FitFunction:
    """Let a public function take `c(a, b) ~ ...`, for which it returns a Comparison."""

    @wraps(fit)
    def for_each(formula: str, data: Any, **given: Any) -> Results | Comparison:
        if not lists_outcomes(formula):
            return fit(formula, data, **given)
        if given.get("first_stage") is not None:
            raise OptionError("first_stage= holds the fits of one outcome. Leave it out, or fit that outcome alone.")
        context = options.read_context(given.get("context"))
        source = dask_source(data) if is_dask(data) else open_source(data, context)
        outcomes = split_outcomes(formula, Names(source.names, context))
        if not is_dask(data):  # Dask's rows need not fit in memory, so each outcome passes over them again.
            data = SharedSource.of(source, [column for outcome in outcomes for column in outcome.factor.columns])
        calls = {outcome.factor.name: partial(fit, outcome.formula, data, **given) for outcome in outcomes}
        return _side_by_side(run_named(calls))

    return cast(FitFunction, for_each)


def run_named(calls: Mapping[str, Callable[[], Returned]]) -> dict[str, Returned]:
    """An error says which call it is from. A warning comes once, and says so too unless it is from all."""
    results = {}
    sources: dict[tuple[type[Warning], str], dict[str, None]] = {}
    for name, call in calls.items():
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", GqrWarning)
                results[name] = call()
        except EmptySampleError as error:  # It writes its own message.
            raise DataError(f"For {name}: {error}") from None
        except GqrError as error:
            error.args = (f"For {name}: {error}",)
            raise
        for one in caught:
            if issubclass(one.category, GqrWarning):
                sources.setdefault((one.category, str(one.message)), {})[name] = None
            else:
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    for (category, message), names in sources.items():
        warn(cast(GqrWarning, category(message if len(names) == len(calls) else f"For {listing(names)}: {message}")))
    return results


def _side_by_side(by_outcome: Mapping[str, Results | Comparison]) -> Comparison:
    fits = {}
    for outcome, found in by_outcome.items():
        if isinstance(found, Results):
            fits[outcome] = found
        else:
            fits |= {f"{outcome}, {results._fit.name}": results for results in found.values()}
    return Comparison(fits)
