"""How many digits a number gets."""

import math

import numpy as np

from gqr.arrays import Floats

# Beyond these, zeros are harder to count than an exponent is to read.
MOST_DECIMALS, LARGEST = 6, 1e9


def suitable_decimals(values: Floats, errors: Floats) -> int | None:
    """Three as a rule, and always enough for two digits of the standard errors. None asks for exponents."""
    sizes = np.abs(values[np.isfinite(values)])
    informative = errors[errors > 1e-10 * sizes.max(initial=0)]
    if not sizes.any() and not len(informative):
        return 3
    power = math.floor(math.log10(informative.min() if len(informative) else sizes.max() / 10))
    decimals = 1 - power if power < -2 else min(max(3 - power, 0), 3) - (power in (1, 2))
    return None if decimals > MOST_DECIMALS or sizes.max(initial=0) >= LARGEST else decimals


def write(value: float, decimals: int | None) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    text = f"{value:.2e}" if decimals is None else f"{value:,.{decimals}f}"
    return text.lstrip("-") if not float(text.replace(",", "")) else text


def write_p_value(value: float) -> str:
    return "<0.001" if value < 0.0005 else write(value, 3)
