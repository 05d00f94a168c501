"""The normal density and tail as polynomials, which vectorise where the C library's calls do not."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from gqr.jit import step

# Beyond nine standard deviations the density and the tail are below 1e-17.
FAR = 9.0
_LOWEST = 4 / (4 + FAR)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _mills_ratio(mapped: float) -> float:
    """Tail over density, in a variable that takes [0, FAR] to [1, -1] and makes it nearly linear."""
    distance = 4 / (_LOWEST + (mapped + 1) * (1 - _LOWEST) / 2) - 4
    return math.erfc(distance / math.sqrt(2)) / 2 * math.exp(distance**2 / 2) * _ROOT_TWO_PI


# Highest power first. Both series are good to 1e-13.
_MILLS = Chebyshev.interpolate(np.vectorize(_mills_ratio), 15).convert(kind=Polynomial).coef[::-1].copy()
_EXP = np.array([1 / math.factorial(power) for power in range(14, -1, -1)])


@step
def density(distance: float) -> float:
    """φ at a distance in [0, FAR], as the 64th power of a short series."""
    small, value = distance * distance * (-0.5 / 64), 0.0
    for k in range(15):
        value = value * small + _EXP[k]
    for _ in range(6):
        value *= value
    return value * (1 / _ROOT_TWO_PI)


@step
def mills_ratio(distance: float) -> float:
    mapped, value = (4 / (4 + distance) - _LOWEST) * (2 / (1 - _LOWEST)) - 1, 0.0
    for k in range(16):
        value = value * mapped + _MILLS[k]
    return value
