"""How many decimals a table's numbers get, and how they are written."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gqr.arrays import Floats
from gqr.formula.columns import Column
from gqr.report.record import Fit

# Beyond these, zeros are harder to count than an exponent is to read.
MOST_DECIMALS = 6
LARGEST = 1e9
# Aligning larger numbers, or exponents, with ordinary ones would double the columns' width.
LARGEST_ALIGNED = 1e4
# A standard error below this share of the estimates is rounding noise, and says nothing of their precision.
_NOISE = 1e-10
# Estimates whose needs differ by more decimals than this are on different scales.
_APART = 2


def suitable_decimals(values: Floats, errors: Floats) -> int | None:
    """Three as a rule, and always enough for two digits of the standard errors. None asks for exponents."""
    sizes = np.abs(values[np.isfinite(values)])
    informative = errors[np.isfinite(errors) & (errors > _NOISE * sizes.max(initial=0))]
    if not sizes.any() and not len(informative):
        return 3
    power = math.floor(math.log10(informative.min() if len(informative) else sizes.max() / 10))
    decimals = _decimals_for(power)
    return None if decimals > MOST_DECIMALS or sizes.max(initial=0) >= LARGEST else decimals


def _decimals_for(power: int) -> int:
    """For standard errors of about ten to this power."""
    if power < -2:
        return 1 - power
    if power <= 0:
        return 3
    return 1 if power == 1 else 0


def write(value: float, decimals: int | None) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    text = f"{value:.2e}" if decimals is None else f"{value:,.{decimals}f}"
    return text.lstrip("-") if not float(text.replace(",", "")) else text


def write_beside(value: float, decimals: int | None) -> str:
    """A number of the user's, with the estimates' decimals unless those would hide it."""
    if decimals is None or 0 < abs(value) < 10.0**-decimals or abs(value) >= LARGEST:
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    return write(value, decimals)


def write_set(intervals: Sequence[tuple[float, float]], decimals: int | None) -> str:
    """In signs that any console has. `Entry.typeset` has the proper ones."""
    pieces = []
    for low, high in intervals:
        start = "(-inf" if math.isinf(low) else f"[{write(low, decimals)}"
        end = "inf)" if math.isinf(high) else f"{write(high, decimals)}]"
        pieces.append(f"{start}, {end}")
    return " U ".join(pieces)


def write_p_value(value: float) -> str:
    return "<0.001" if value < 0.0005 else write(value, 3)


class Decimals:
    """One number for the whole table, except for terms on quite another scale. None asks for exponents.

    Terms in `mixed_units`, such as a mean and a share, each keep their own number.
    """

    def __init__(
        self,
        terms: Sequence[Column],
        fits: Sequence[Fit],
        term_positions: Sequence[Mapping[str, int]],
        digits: int | None,
        mixed_units: bool,
    ) -> None:
        self._needs = {term.name: _needs_of(term.name, fits, term_positions) for term in terms}
        self._digits = digits
        needs = [need for by_fit in self._needs.values() for need in by_fit.values() if need is not None]
        alike = [] if mixed_units else [_near(needs, least) for least in dict.fromkeys(needs)]
        self._shared = max(alike, key=len, default=[])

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
