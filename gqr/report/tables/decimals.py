"""How many decimals each of a table's estimates gets."""

from collections.abc import Mapping, Sequence

from gqr.formula.columns import Column
from gqr.report.record import Fit
from gqr.report.tables.numbers import suitable_decimals

# Estimates whose needs differ by more decimals than this are on different scales.
_APART = 2


class Decimals:
    """One number for the whole table, except for terms on quite another scale. None asks for exponents."""

    def __init__(
        self,
        terms: Sequence[Column],
        fits: Sequence[Fit],
        term_positions: Sequence[Mapping[str, int]],
        digits: int | None,
    ) -> None:
        self._needs = {term.name: _needs_of(term.name, fits, term_positions) for term in terms}
        self._digits = digits
        needs = [need for by_fit in self._needs.values() for need in by_fit.values() if need is not None]
        self._shared = max((_near(needs, least) for least in dict.fromkeys(needs)), key=len, default=[])

    @property
    def common(self) -> int | None:
        return max(self._shared, default=None) if self._digits is None else self._digits

    def of(self, term: str, fit: int) -> int | None:
        need = self._needs[term][fit]
        return self.common if self._digits is not None or need in self._shared else need


def _near(needs: Sequence[int], least: int) -> list[int]:
    return [need for need in needs if least <= need <= least + _APART]


def _needs_of(term: str, fits: Sequence[Fit], term_positions: Sequence[Mapping[str, int]]) -> dict[int, int | None]:
    """By fit; the same for all unless their scales are far apart."""
    needs = {}
    for position, fit in enumerate(fits):
        if term in term_positions[position]:
            row = term_positions[position][term]
            needs[position] = suitable_decimals(fit.estimates.values[row], fit.estimates.std_errors[row])
    plain = [need for need in needs.values() if need is not None]
    if len(plain) == len(needs) and max(plain) - min(plain) <= _APART:
        return dict.fromkeys(needs, max(plain))
    return needs
