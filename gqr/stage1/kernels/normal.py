"""The normal density and tail as polynomials, which take lanes and vectorise where the C library's calls do not."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from gqr.stage1.kernels.jit import step

# Beyond nine standard deviations the density and the tail are below 1e-17.
FAR = 9.0
# With this many terms, both series are good to 1e-13.
_MILLS_TERMS = 16
_EXP_TERMS = 15
# exp(x) is exp(x / 64) squared six times, and the smaller argument needs a short series.
_SQUARINGS = 6
_POWER = 2**_SQUARINGS
# Mills's ratio is nearly linear in 4 / (4 + distance), which falls from one to this.
_LOWEST = 4 / (4 + FAR)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _exact_mills_ratio(mapped: float) -> float:
    """Tail over density, at a distance that has been mapped from [0, FAR] to [1, -1]."""
    distance = 4 / (_LOWEST + (mapped + 1) * (1 - _LOWEST) / 2) - 4
    tail = math.erfc(distance / math.sqrt(2)) / 2
    return tail * math.exp(distance**2 / 2) * _ROOT_TWO_PI


# Coefficients, highest power first.
_MILLS_SERIES = Chebyshev.interpolate(np.vectorize(_exact_mills_ratio), _MILLS_TERMS - 1)
_MILLS = _MILLS_SERIES.convert(kind=Polynomial).coef[::-1].copy()
_EXP = np.array([1 / math.factorial(power) for power in reversed(range(_EXP_TERMS))])


@step
def density(distance: float) -> float:
    """φ at a distance in [0, FAR]."""
    exponent = distance * distance * (-0.5 / _POWER)
    value = _EXP[0] * exponent + _EXP[1]
    for k in range(2, _EXP_TERMS):
        value = value * exponent + _EXP[k]
    for _ in range(_SQUARINGS):
        value = value * value
    return value * (1 / _ROOT_TWO_PI)


@step
def mills_ratio(distance: float) -> float:
    """(1 − Φ) / φ at a distance in [0, FAR]."""
    mapped = (4.0 / (4.0 + distance) - _LOWEST) * (2 / (1 - _LOWEST)) - 1.0
    value = _MILLS[0] * mapped + _MILLS[1]
    for k in range(2, _MILLS_TERMS):
        value = value * mapped + _MILLS[k]
    return value
