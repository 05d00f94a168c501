"""The methods that `compare`, `second_stage` and the command line choose among, and whose option is whose."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from inspect import signature
from typing import Any

from gqr import options
from gqr.errors import OptionError
from gqr.estimators.chen import Chen
from gqr.estimators.clp.estimator import Clp
from gqr.estimators.md.estimator import MinimumDistance
from gqr.estimators.qq import QuantileOnQuantiles
from gqr.fitting.estimator import Estimator

# Each takes by keyword exactly the options that its method has.
METHODS: dict[str, Callable[..., Estimator]] = {
    "clp": Clp.read,
    "md": MinimumDistance.read,
    "chen": Chen.read,
    "qq": QuantileOnQuantiles.read,
}


@cache
def _keywords(read: Callable[..., Estimator]) -> tuple[str, ...]:
    return tuple(signature(read).parameters)


def methods_with(option: str) -> list[str]:
    """The methods that have an option of their own by this name; none if it is a shared one."""
    if option in ("group_weights", "threads"):
        return []
    return [method for method, read in METHODS.items() if option in _keywords(read)]


def read_methods(methods: Sequence[str], given: Mapping[str, Any], function: Callable[..., Any]) -> list[Estimator]:
    """Hand each method its options. One that none of them has must be at its default in `function`."""
    for option, parameter in signature(function).parameters.items():
        owners = methods_with(option)
        if owners and set(owners).isdisjoint(methods) and not _is_default(given[option], parameter.default):
            raise OptionError(f"{option}= is an option of {' and '.join(owners)}, not of {' or '.join(methods)}.")
    return [METHODS[method](**{option: given[option] for option in _keywords(METHODS[method])}) for method in methods]


def _is_default(value: Any, default: Any) -> bool:
    """By value, so that a list equals a tuple and 1 equals 1.0."""
    return not isinstance(value, Mapping) and options.as_list(value) == options.as_list(default)
