"""Make several fits, and say which of them an error or a warning is from."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self, TypeVar

from gqr.errors import DataError, GqrError, GqrWarning, warn
from gqr.sample.dropped import EmptySampleError

Returned = TypeVar("Returned")


class NamedCalls:
    """On leaving, it gives each warning once, with the names of the calls that it is from unless that is all."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._sources: dict[tuple[type[GqrWarning], str], dict[str, None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for (category, message), names in self._sources.items():
            warn(category(message if len(names) == len(self._names) else f"For {'; '.join(names)}: {message}"))

    @contextmanager
    def call(self, name: str) -> Iterator[None]:
        self._names.add(name)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", GqrWarning)
                yield
        except EmptySampleError as error:  # It writes its own message.
            raise DataError(f"For {name}: {error}") from None
        except GqrError as error:
            error.args = (f"For {name}: {error}",)
            raise
        finally:
            for one in caught:
                if issubclass(one.category, GqrWarning):
                    self._sources.setdefault((one.category, str(one.message)), {})[name] = None
                else:
                    warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def run_named(calls: Mapping[str, Callable[[], Returned]]) -> dict[str, Returned]:
    results = {}
    with NamedCalls() as named:
        for name, call in calls.items():
            with named.call(name):
                results[name] = call()
    return results
