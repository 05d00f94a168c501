"""De Chaisemartin and D'Haultfœuille (2024): event studies for a dose that changes more than once.

A unit whose dose first changes is compared, from then on, with the units that had its first dose and still have it.
With Δ the change since its last period at that dose, and s = 1 after a rise and −1 after a fall,

    gap = s (its Δ − mean Δ of the comparison units)

    event::k = Σ w·gap / Σ w                           over the units k periods after their first change
    ATT      = Σ w·gap / Σ w·|dose − first dose|       over all units and periods from the first change

A lead mirrors an effect about the base period: it has the same units on both sides, and their Δ runs as far back.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, counted, listing
from gqr.estimators.did.changes import ChangeAverages, ChangeMethod, Changes, changes_since_base
from gqr.estimators.did.comparisons import Effects, StaggeredPanel, StaggeredProblem
from gqr.estimators.did.doses.paths import DosePaths
from gqr.estimators.did.rollout import Rollout, rollout_of
from gqr.estimators.did.targets import Targets
from gqr.expressions.variables import label
from gqr.formula.columns import Column
from gqr.stage1.summaries import Summaries
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.solution import Solution

# These averages run over the periods since the first change, and are divided by the change in the dose.
PER_UNIT_OF_DOSE = ("overall", "cohort")
NOT_NEEDED = "no unit with its first dose ever changes"
UNDATED = "its unit's first change follows a gap, so it has no date"
CROSSED = "its unit has been both above and below its first dose"
# The user must find these units, so a message names more of them than usual.
MOST_NAMED = 20


class DoseMethod(ChangeMethod):
    takes_no_controls = (
        "With dose=, gqr.did compares plain changes among units with one first dose, so it cannot control for {what}. "
        "Leave that out. To compare only like units, fit each kind of unit on its own."
    )

    @abstractmethod
    def _can_compare(self, rollout: Rollout) -> Bools:
        """The groups that may serve as comparisons."""

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        if effect := cls.effect_that_stays(rollout, effects):
            cls.check_control(f"fe({effect.name})")
        return cls()

    @classmethod
    def eligible(cls, summaries: Summaries) -> Summaries:
        rollout = rollout_of(summaries)
        paths = _paths(rollout)
        _require_comparisons(rollout)
        for is_unwanted, reason in (
            (~np.isin(paths.first, paths.first[paths.changes])[:, None], NOT_NEEDED),
            (paths.is_undated[:, None] & (np.arange(paths.doses.shape[1]) >= paths.first_change[:, None]), UNDATED),
            (paths.has_crossed, CROSSED),
        ):
            rollout = rollout_of(summaries)
            of_groups = np.broadcast_to(is_unwanted, paths.doses.shape)[rollout.unit, rollout.period]
            if reason == NOT_NEEDED:
                summaries = summaries.without(of_groups, reason, ordinary=True)
            else:
                named = listing(_unit_names(rollout, np.unique(rollout.unit[of_groups])), 3)
                summaries = summaries.without(of_groups, f"{reason} ({rollout.columns.unit} = {named})")
        return summaries

    def targets(self, rollout: Rollout, by: str, leads: int) -> tuple[Targets, ...]:
        has_effect = self.has_effect(rollout)
        if by in PER_UNIT_OF_DOSE:
            has_effect &= rollout.exposure != 0
            if not has_effect.any():
                raise IdentificationError(
                    "Every unit that has a comparison is back at its first dose by then, so there is no effect of one "
                    'unit of dose. Pass by="event".'
                )
        return (Targets.of(by, rollout, has_effect),)

    def effects(self, panel: StaggeredPanel, targets: Targets) -> Effects:
        rollout = panel.rollout
        return ChangeAverages(
            self.changes(rollout, panel.weights > 0),
            panel,
            targets,
            signs=_paths(rollout).direction[rollout.unit],
            sizes=np.abs(rollout.exposure) if targets.by in PER_UNIT_OF_DOSE else None,
        )

    def changes(self, rollout: Rollout, is_present: Bools) -> Changes:
        """A cell holds the units with one first dose, for one date of the first change and one period."""
        paths = _paths(rollout)
        unit, period = rollout.unit, rollout.period
        # The sample has no such groups, but a permutation may hand a unit a path that makes them.
        is_unknown = rollout.is_treated & (np.isnan(rollout.exposure) | paths.has_crossed[unit, period])
        is_present = is_present & ~is_unknown

        changes = changes_since_base(rollout, is_present, self._can_compare(rollout))
        changes = changes.where(period[changes.now] > period[changes.base])
        first_doses, first_dose = np.unique(paths.first, return_inverse=True)
        cells = np.unique(changes.cell * len(first_doses) + first_dose[unit[changes.now]], return_inverse=True)[1]
        later = changes._replace(cell=2 * cells).with_both_sides()

        group_at = np.full(paths.doses.shape, -1)
        group_at[unit[is_present], period[is_present]] = np.flatnonzero(is_present)
        mirrored = 2 * period[later.base] - period[later.now]
        earlier = later._replace(now=group_at[unit[later.now], mirrored.clip(min=0)], cell=later.cell + 1)
        return Changes.joined([later, earlier.where((mirrored >= 0) & (earlier.now >= 0)).with_both_sides()])

    def solve(self, problem: StaggeredProblem, **fields: Any) -> Solution:
        notes = (*fields.pop("notes"), _changes_in_words(problem.panel))
        return super().solve(problem, notes=notes, **fields)

    @classmethod
    def estimand(cls, rollout: Rollout, by: str) -> str:
        dose = rollout.columns.adopted
        if by in PER_UNIT_OF_DOSE:
            return f"of one unit of {dose}"
        return f"of all changes in {dose} so far, with the sign of a rise"


class NotYetChanged(DoseMethod):
    method = "not_yet"
    name = "Dose, not yet"
    title = "de Chaisemartin-D'Haultfœuille, against units whose dose has not yet changed"
    needs = "its unit's last period at its first dose, and another unit that still has that first dose at both dates"

    def _can_compare(self, rollout: Rollout) -> Bools:
        return ~rollout.is_treated


class NeverChanged(DoseMethod):
    method = "never"
    name = "Dose, never"
    title = "de Chaisemartin-D'Haultfœuille, against units whose dose never changes"
    needs = "its unit's last period at its first dose, and a unit that always has that dose and is seen at both dates"

    def _can_compare(self, rollout: Rollout) -> Bools:
        return np.isinf(rollout.adopted)


def _paths(rollout: Rollout) -> DosePaths:
    assert rollout.paths is not None
    return rollout.paths


def _unit_names(rollout: Rollout, units: Ints) -> list[str]:
    return [label(unit) for unit in rollout.unit_labels.take(units).tolist()]


def _require_comparisons(rollout: Rollout) -> None:
    paths, columns = _paths(rollout), rollout.columns
    if not paths.changes.any():
        raise IdentificationError(
            f"{columns.adopted!r} never changes within a {columns.unit}. dose= takes the dose in force in each period, "
            "also before the policy. If the column is the date from which a unit is treated, pass it as adopted=."
        )
    levels, level, counts = np.unique(paths.first, return_inverse=True, return_counts=True)
    is_in_sample = np.bincount(rollout.unit, minlength=len(level)) > 0
    alone = np.flatnonzero(is_in_sample & paths.changes & (counts[level] == 1))
    if len(alone):
        pairs = zip(_unit_names(rollout, alone), paths.first[alone], strict=True)
        named = listing((f"{name} ({dose:.7g})" for name, dose in pairs), MOST_NAMED)
        remedy = "Leave those units out, or round" if len(alone) < paths.changes.sum() else "Round"
        raise IdentificationError(
            f"A unit is compared with others that had the same first dose, and no other has that of "
            f"{counted(len(alone), 'unit')}: {columns.unit} = {named}. {remedy} {columns.adopted!r} to levels that "
            "units share."
        )
    if len(set(zip(level, paths.first_change, strict=True))) == len(levels):
        raise IdentificationError(
            f"Each unit's {columns.adopted!r} first changes at the same date as all others with its first dose, so "
            "none is left to compare with. If it is divided by prices, give it as the law sets it. If a national law "
            "moves all units, give the excess over the national level."
        )


def _changes_in_words(panel: StaggeredPanel) -> str:
    rollout = panel.rollout
    treated = rollout.is_treated
    directions = _paths(rollout).direction[np.unique(rollout.unit[treated])]
    distance = np.average(np.abs(rollout.exposure[treated]), weights=panel.weights[treated])
    return (
        f"{rollout.columns.adopted} first rises in {counted(int((directions > 0).sum()), 'unit')} and falls in "
        f"{(directions < 0).sum():,}, and then lies {distance:.3g} from its first value on average. ATT and cohorts "
        "are effects of one unit of it. Event times and cells are effects of all changes so far."
    )
