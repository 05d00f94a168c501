"""A study makes many fits. Give each of their warnings once, and say which fits it is about."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from gqr.errors import GqrError, GqrWarning, SpecificationWarning, warn


class FitWarnings:
    def __init__(self) -> None:
        self._fits: dict[tuple[type[GqrWarning], str], list[str]] = {}
        self.failures: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for (category, message), fits in self._fits.items():
            warn(category(f"{message} [{'; '.join(dict.fromkeys(fits))}]"))

    @contextmanager
    def of(self, fit: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GqrWarning)
            yield
        for one in caught:
            if issubclass(one.category, GqrWarning):
                self._fits.setdefault((one.category, str(one.message)), []).append(fit)
            else:
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)

    @contextmanager
    def of_optional(self, fit: str) -> Iterator[None]:
        """For a fit beyond the paper. If the data cannot support it, the rest of the study still stands."""
        with self.of(fit):
            try:
                yield
            except (GqrError, MemoryError) as error:
                reason = str(error) or "There is not enough memory."
                self.failures.append(f"Not estimated: {fit}. {reason}")
                warn(SpecificationWarning(f"Not estimated: {reason}"))
