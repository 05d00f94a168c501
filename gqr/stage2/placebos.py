"""Estimates in which untreated units stand in for the treated ones. Their spread gives a fit its errors."""

from collections.abc import Hashable
from dataclasses import dataclass

from gqr.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Placebos:
    values: Floats  # (placebos, terms, cells)
    rounding: Floats  # (1, cells) the size up to which an estimate is rounding
    donor_count: int  # the units that they were dealt from
    design: Hashable  # if two fits' are equal, their placebos are the same units, one by one
