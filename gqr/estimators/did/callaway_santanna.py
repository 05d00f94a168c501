"""Callaway and Sant'Anna (2021): each cohort's change against that of the units not yet treated, or never treated.

Without controls that is the comparison in `changes`, and with them the one in `doubly_robust`.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import GqrWarning, IdentificationError, OptionError, SampleWarning, listing
from gqr.estimators.did.changes import ChangeAverages, ChangeMethod, Changes, changes_since_base
from gqr.estimators.did.comparisons import Effects, StaggeredPanel, StaggeredProblem
from gqr.estimators.did.doubly_robust import DoublyRobustAverages, varies, with_like_comparisons, without_overlap
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import Targets
from gqr.formula.columns import Column
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.solution import Solution

_WITH_CONTROLS = "; with controls, those units' controls must be able to predict its change"


@dataclass(frozen=True)
class CallawaySantAnna(ChangeMethod):
    controls: Mapping[Column, Floats]

    @abstractmethod
    def _can_compare(self, rollout: Rollout) -> Bools:
        """The groups that may serve as comparisons."""

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        if effect := cls.effect_that_stays(rollout, effects):
            raise OptionError(
                f'method="{cls.method}" compares changes since one period, so it cannot control for fe({effect.name}). '
                'For a trend of each category, list it among the controls, as in C(region), or use method="imputation".'
            )
        return cls(controls)

    @cached_property
    def _x(self) -> Floats:
        return np.column_stack(list(self.controls.values()))

    def changes(self, rollout: Rollout, is_present: Bools) -> Changes:
        changes = changes_since_base(rollout, is_present, self._can_compare(rollout))
        return with_like_comparisons(changes, rollout, self._x) if self.controls else changes

    def lacks_overlap(self, rollout: Rollout, weights: Floats) -> Bools:
        """A unit that is left with no effect goes whole, since its leads would be extrapolated too."""
        if not self.controls:
            return super().lacks_overlap(rollout, weights)
        is_lost = rollout.is_treated & without_overlap(self.changes(rollout, weights > 0), rollout, self._x, weights)
        loses_all = np.setdiff1d(rollout.unit[is_lost], rollout.unit[rollout.is_treated & ~is_lost])
        return is_lost | np.isin(rollout.unit, loses_all)

    def effects(self, panel: StaggeredPanel, targets: Targets) -> Effects:
        changes = self.changes(panel.rollout, panel.weights > 0)
        if self.controls:
            return DoublyRobustAverages(changes, panel, targets, self._x)
        return ChangeAverages(changes, panel, targets)

    def solve(self, problem: StaggeredProblem, **fields: Any) -> Solution:
        if self.controls:
            fields["title"] += ", doubly robust"
            fields["notes"] += tuple(self._notes_on_controls(problem.panel))
        return super().solve(problem, **fields)

    def _notes_on_controls(self, panel: StaggeredPanel) -> Iterator[GqrWarning | str]:
        """Of all cells, so that every aggregation says the same."""
        rollout = panel.rollout
        yield "Controls are taken in each cohort's last period before adoption."
        changes = self.changes(rollout, panel.weights > 0)
        bases = np.unique(changes.base)
        by_period = [varies(self._x[bases[rollout.period[bases] == at]]) for at in np.unique(rollout.period[bases])]
        has_no_use = zip(self.controls, ~np.any(by_period, axis=0), strict=True)
        if unused := [column for column, is_unused in has_no_use if is_unused and not column.reference_levels]:
            yield SampleWarning(f"Dropped as equal for all units in each cohort's base period: {listing(unused)}.")


class NotYetTreated(CallawaySantAnna):
    method = "not_yet"
    name = "CS, not yet"
    title = "Callaway-Sant'Anna, against units not yet treated"
    needs = "its unit's last period before adoption, and other units that are untreated at both dates" + _WITH_CONTROLS

    def _can_compare(self, rollout: Rollout) -> Bools:
        return ~rollout.is_treated


class NeverTreated(CallawaySantAnna):
    method = "never"
    name = "CS, never"
    title = "Callaway-Sant'Anna, against units never treated"
    needs = (
        "its unit's last period before adoption, and units never treated that are seen at both dates" + _WITH_CONTROLS
    )

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        if np.isfinite(rollout.adopted).all():
            raise IdentificationError(
                'method="never" needs units that are never treated, and every unit adopts. Use "not_yet" or '
                '"imputation", which compare with later adopters.'
            )
        return super().of(rollout, effects, controls)

    def _can_compare(self, rollout: Rollout) -> Bools:
        return np.isinf(rollout.adopted)
