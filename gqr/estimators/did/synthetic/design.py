"""A balanced panel of units by periods, who in it is treated from when, and the placebos that imitate that."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.errors import IdentificationError, counted, listing
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import NO_TARGET, Targets
from gqr.expressions.variables import label
from gqr.inference.resampling.draws import Draws

# A placebo that is compared with a single unit has no weights to choose.
FEWEST_PLACEBO_DONORS = 2
UNITS_NAMED = 10
PERIODS_NAMED = 3


class Cohort(NamedTuple):
    date: float
    start: int  # how many periods come before its adoption
    units: Ints


@dataclass(frozen=True)
class Assignment:
    """Units are known by their positions in the `BalancedPanel`."""

    cohorts: tuple[Cohort, ...]
    donors: Ints  # never treated

    @property
    def treated_count(self) -> int:
        return sum(len(cohort.units) for cohort in self.cohorts)

    def placebos(self, draws: Draws) -> list[Self]:
        """The same cohorts, made up of donors and compared with the other donors: Arkhangelsky and others' Algorithm 4.

        If there are no more ways to do that than `draws`, each is taken once.
        """
        sizes = [len(cohort.units) for cohort in self.cohorts]
        ways, left = 1, len(self.donors)
        for size in sizes:
            ways, left = ways * comb(left, size), left - size
        if ways <= draws.count:
            return [self._dealt(order) for order in _all_deals(self.donors, sizes)]
        generator = draws.generator()
        return [self._dealt(generator.permutation(self.donors)) for _ in range(draws.count)]

    def _dealt(self, order: Ints) -> Self:
        *hands, rest = np.split(order, np.cumsum([len(cohort.units) for cohort in self.cohorts]))
        cohorts = tuple(cohort._replace(units=hand) for cohort, hand in zip(self.cohorts, hands, strict=True))
        return replace(self, cohorts=cohorts, donors=rest)


def _all_deals(units: Ints, sizes: list[int]) -> Iterator[Ints]:
    if not sizes:
        yield units
        return
    for hand in combinations(units, sizes[0]):
        for rest in _all_deals(np.setdiff1d(units, hand), sizes[1:]):
            yield np.concatenate([hand, rest])


@dataclass(frozen=True)
class BalancedPanel:
    rollout: Rollout
    group_at: Ints  # (periods, units)

    @classmethod
    def of(cls, rollout: Rollout, method: str) -> Self:
        """It refuses a roll-out with gaps, or with too few donors."""
        units, unit = np.unique(rollout.unit, return_inverse=True)
        periods, period = np.unique(rollout.time, return_inverse=True)
        group_at = np.full((len(periods), len(units)), -1)
        group_at[period, unit] = np.arange(len(unit))
        if (group_at < 0).any():
            columns = rollout.columns
            gaps = [
                f"{label(name)} ({listing(map(rollout.calendar.name, periods[is_missing]), PERIODS_NAMED)})"
                for name, is_missing in zip(rollout.unit_labels.take(units).tolist(), (group_at < 0).T, strict=True)
                if is_missing.any()
            ]
            raise IdentificationError(
                f'method="{method}" needs every {columns.unit} in every {columns.time}, and periods are missing for '
                f"{counted(len(gaps), 'unit')}: {columns.unit} = {listing(gaps, UNITS_NAMED)}. Leave out those units "
                'or those periods, or use method="imputation".'
            )
        panel = cls(rollout, group_at)
        panel._require_donors(method)
        return panel

    def _require_donors(self, method: str) -> None:
        treated, donors = self.assignment.treated_count, len(self.assignment.donors)
        if donors < treated + FEWEST_PLACEBO_DONORS:
            raise IdentificationError(
                f'method="{method}" takes its errors from placebos among the units that are never treated. For '
                f"{counted(treated, 'treated unit')} it needs {treated + FEWEST_PLACEBO_DONORS} of them, and has "
                f'{donors}. End the data before the later units adopt, or use method="imputation".'
            )

    @property
    def unit_labels(self) -> pd.Index:
        return self.rollout.unit_labels.take(self.rollout.unit[self.group_at[0]])

    @property
    def periods(self) -> Floats:
        return self.rollout.time[self.group_at[:, 0]]

    @cached_property
    def assignment(self) -> Assignment:
        dates = self.rollout.adopted[self.group_at[0]]
        starts = (~self.rollout.is_treated[self.group_at]).sum(axis=0)
        adopts = starts < len(self.group_at)
        members = {date: np.flatnonzero(dates == date) for date in np.unique(dates[adopts])}
        cohorts = tuple(Cohort(date, int(starts[units[0]]), units) for date, units in members.items())
        return Assignment(cohorts, np.flatnonzero(~adopts))

    def by_unit(self, values: Floats) -> Floats:
        """From `(groups, quantiles)` to `(quantiles, periods, units)`."""
        return np.ascontiguousarray(values.T[:, self.group_at])

    def shares(self, targets: Targets) -> Floats:
        """`(targets, cohorts, periods)`: each treated group counts equally in its target."""
        target_at = np.where(self.rollout.is_treated, targets.of_groups(self.rollout), NO_TARGET)[self.group_at]
        is_in = target_at == np.arange(len(targets))[:, None, None]
        counts = np.stack([is_in[:, :, cohort.units].sum(axis=2) for cohort in self.assignment.cohorts], axis=1)
        return counts / counts.sum(axis=(1, 2), keepdims=True)
