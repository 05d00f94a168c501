"""Fit one model to several outcomes."""

from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

from gqr import options
from gqr.errors import OptionError
from gqr.fitting.named_calls import run_named
from gqr.formula.factors import Names
from gqr.formula.outcomes import lists_outcomes, split_outcomes
from gqr.io.frames import dask_source, is_dask
from gqr.io.read import open_source
from gqr.results.comparison import Comparison
from gqr.results.results import Results
from gqr.sample.shared import SharedSource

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


def _side_by_side(by_outcome: Mapping[str, Results | Comparison]) -> Comparison:
    fits = {}
    for outcome, found in by_outcome.items():
        if isinstance(found, Results):
            fits[outcome] = found
        else:
            fits |= {f"{outcome}, {results._fit.name}": results for results in found.values()}
    return Comparison(fits)
