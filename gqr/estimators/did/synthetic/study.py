"""Each cohort beside its synthetic control, for the units that are treated and for the placebos."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.estimators.did.synthetic.design import Assignment, BalancedPanel, Cohort
from gqr.inference.resampling.draws import Draws
from gqr.stage1.summaries import Quantile


class SyntheticControl(NamedTuple):
    observed: Floats  # (quantiles, periods) the mean of the cohort's units
    synthetic: Floats  # (quantiles, periods) what that would be without the treatment
    unit_weights: Floats  # (quantiles, donors), or (1, donors) if all quantiles share them
    period_weights: Floats | None  # (quantiles, earlier periods)


class Gaps(NamedTuple):
    """Of one assignment, or with a first axis over several."""

    values: Floats  # (cohorts, quantiles, periods) observed less synthetic
    earlier_sizes: Floats  # (quantiles,) their root mean square before adoption

    def effects(self, shares: Floats) -> Floats:
        """`(targets, quantiles)`, from `BalancedPanel.shares`."""
        return np.einsum("kct,...cqt->...kq", shares, self.values)


class Misfit(NamedTuple):
    ratio: float  # of the treated units' gaps before adoption to the placebos', as a root mean square over quantiles
    rank: float  # the share of placebos with a smaller ratio


@dataclass(frozen=True, kw_only=True)
class SyntheticStudy:
    panel: BalancedPanel
    quantiles: tuple[Quantile, ...]
    control: Callable[[Cohort, Ints], SyntheticControl]  # of a cohort, from some donors
    draws: Draws

    @cached_property
    def controls(self) -> list[SyntheticControl]:
        """Of the real cohorts."""
        return self._controls(self.panel.assignment)

    @cached_property
    def gaps(self) -> Gaps:
        return _gaps(self.panel.assignment, self.controls)

    @cached_property
    def placebos(self) -> list[Assignment]:
        return self.panel.assignment.placebos(self.draws)

    @cached_property
    def placebo_gaps(self) -> Gaps:
        return Gaps(*map(np.array, zip(*map(self.gaps_under, self.placebos), strict=True)))

    @property
    def design(self) -> Hashable:
        """The names of the units in each cohort, the real ones and then each placebo's."""
        names = self.panel.unit_labels.tolist()
        assignments = (self.panel.assignment, *self.placebos)
        return tuple(frozenset(names[unit] for unit in cohort.units) for one in assignments for cohort in one.cohorts)

    def misfit(self, rounding: Floats) -> Misfit | None:
        """None if the placebos' gaps are no more than `rounding` `(quantiles,)`."""
        sizes = np.vstack([self.gaps.earlier_sizes, self.placebo_gaps.earlier_sizes])
        typical = np.sqrt((sizes[1:] ** 2).mean(axis=0))
        varies = typical > rounding
        if not varies.any():
            return None
        ratios = np.sqrt(((sizes[:, varies] / typical[varies]) ** 2).mean(axis=1))
        return Misfit(float(ratios[0]), float((ratios[1:] < ratios[0]).mean()))

    def gaps_under(self, assignment: Assignment) -> Gaps:
        return _gaps(assignment, self._controls(assignment))

    def _controls(self, assignment: Assignment) -> list[SyntheticControl]:
        return [self.control(cohort, assignment.donors) for cohort in assignment.cohorts]


def _gaps(assignment: Assignment, controls: list[SyntheticControl]) -> Gaps:
    values = np.array([control.observed - control.synthetic for control in controls])
    squares = sum(
        len(cohort.units) * (own[:, : cohort.start] ** 2).mean(axis=1)
        for cohort, own in zip(assignment.cohorts, values, strict=True)
    )
    return Gaps(values, np.sqrt(squares / assignment.treated_count))
