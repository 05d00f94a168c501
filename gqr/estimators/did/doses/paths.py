"""Each unit's dose over the periods, read as a roll-out: a unit adopts when its dose first changes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints

# Doses are one dose if they differ by no more than single precision's rounding,
SAME_DOSE = 2e-7
# or by this share of the largest, which is what a subtraction leaves in place of zero.
SAME_AS_ZERO = 1e-12


@dataclass(frozen=True)
class DosePaths:
    doses: Floats  # (units, periods); NaN where a unit is not seen

    @classmethod
    def of(cls, dose: Floats, unit: Ints, period: Ints) -> Self:
        """Each is `(groups,)`."""
        shape = (int(unit.max()) + 1, int(period.max()) + 1)
        limits.check_memory(4.0 * shape[0] * shape[1], "The dose of each unit in each period", "Use coarser periods.")
        doses = np.full(shape, np.nan)
        doses[unit, period] = _without_rounding(dose)
        return cls(doses)

    @cached_property
    def first(self) -> Floats:
        """`(units,)`: the dose with which each is first seen."""
        return self.doses[np.arange(len(self.doses)), np.isfinite(self.doses).argmax(axis=1)]

    @cached_property
    def moves(self) -> Floats:
        """`(units, periods)`: the dose less the first dose."""
        return self.doses - self.first[:, None]

    @cached_property
    def first_change(self) -> Ints:
        """`(units,)`: a position among the periods, or their number if the dose never changes."""
        return (~np.logical_or.accumulate(np.abs(self.moves) > 0, axis=1)).sum(axis=1)

    @cached_property
    def changes(self) -> Bools:
        """`(units,)`"""
        return self.first_change < self.doses.shape[1]

    @cached_property
    def direction(self) -> Floats:
        """`(units,)`: 1 if the first change is a rise, −1 if it is a fall, and otherwise 0."""
        at_change = self.moves[np.arange(len(self.doses)), np.where(self.changes, self.first_change, 0)]
        return np.where(self.changes, np.sign(at_change), 0.0)

    @cached_property
    def has_crossed(self) -> Bools:
        """`(units, periods)`: the dose has by then been both above and below the first."""
        return np.logical_or.accumulate(self.moves * self.direction[:, None] < 0, axis=1)

    @cached_property
    def is_undated(self) -> Bools:
        """`(units,)`: it is not seen just before its first change, which may so have come earlier."""
        return self.changes & np.isnan(self.doses[np.arange(len(self.doses)), self.first_change - 1])

    @cached_property
    def codes(self) -> Ints:
        """`(units,)`: equal for units with the same path."""
        return np.unique(np.nan_to_num(self.doses, nan=np.inf), axis=0, return_inverse=True)[1].ravel()

    def dates(self, periods: Floats) -> Floats:
        """`(units,)`: of the first change; inf if there is none."""
        return np.append(periods, np.inf)[self.first_change]

    def traded(self, unit: Ints, donor_unit: Ints) -> Self:
        """Each of some units takes its donor's path."""
        doses = self.doses.copy()
        doses[unit] = self.doses[donor_unit]
        return replace(self, doses=doses)


def _without_rounding(dose: Floats) -> Floats:
    levels, positions = np.unique(dose, return_inverse=True)
    is_new = np.append(True, np.diff(levels) > SAME_DOSE * np.abs(levels[1:]) + SAME_AS_ZERO * np.abs(levels).max())
    return levels[is_new][np.cumsum(is_new) - 1][positions]
