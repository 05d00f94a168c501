"""What a staggered second stage asks of a way to compare treated groups with untreated ones."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import GqrWarning, OptionError
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import Targets
from gqr.formula.columns import Column
from gqr.formula.spec import Spec
from gqr.inference.infer import InferenceOptions
from gqr.stage1.fitters import FirstStageFitter, Fitter
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import Clusters
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.group_effect import EffectPoint
from gqr.stage2.solution import Solution


class Effects(ABC):
    """Estimates that are v'q, for the groups' quantiles q."""

    values: Floats  # (targets, quantiles); NaN for a target that has no group

    @abstractmethod
    def influences(self, cluster_of_group: Ints) -> Floats:
        """`(clusters, targets, quantiles)`"""

    @abstractmethod
    def influence_weights(self) -> tuple[Any, Floats]:
        """v `(groups, targets)` as a sparse basis times a small dense matrix."""


class StaggeredPanel(NamedTuple):
    rollout: Rollout
    outcomes: Floats  # (groups, quantiles)
    weights: Floats  # (groups,) where zero leaves a group out
    all_are_compared: bool  # if not, treated groups may have lost their comparison


class StaggeredProblem(NamedTuple):
    panel: StaggeredPanel
    targets: tuple[Targets, ...]
    clusters: Clusters
    summaries: Summaries
    point: EffectPoint  # where in each group the panel's outcomes were taken
    inference: InferenceOptions  # for errors from placebos


class DidMethod(ABC):
    """One `method=` of `gqr.did`, set up for a sample. A Results keeps it, so it must be picklable."""

    method: ClassVar[str]  # as the user writes it
    name: ClassVar[str]  # for the head of a column
    title: ClassVar[str]  # for the summary
    needs: ClassVar[str]  # what a treated group needs for a comparison
    # Whether placebos are asked for with leads=. If not, every fit tests those that the method gives by itself.
    takes_leads: ClassVar[bool]
    # Whether its errors come from untreated units that stand in for the treated ones. All units then count equally.
    has_placebo_errors: ClassVar[bool] = False
    # If it takes no group-level controls, the refusal of `{what}`.
    takes_no_controls: ClassVar[str | None] = None

    @classmethod
    def further_fitters(cls, fitter: FirstStageFitter) -> tuple[Fitter, ...]:
        """What it needs of the first stage besides the chosen one."""
        return ()

    @classmethod
    def check(cls, spec: Spec) -> None:
        """Refuse a formula that it cannot fit, before the first stage runs."""
        if spec.group_level:
            cls.check_control("group-level terms")

    @classmethod
    def check_control(cls, what: str) -> None:
        if cls.takes_no_controls is not None:
            raise OptionError(cls.takes_no_controls.format(method=cls.method, what=what))

    @classmethod
    @abstractmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        """`effects` are those of fe(), and each control is `(groups,)`. It refuses what it cannot use."""

    @classmethod
    def partly_treated(cls, rollout: Rollout) -> Bools:
        """The groups that are left out because a unit adopts in the course of their period."""
        return rollout.is_partly_treated

    @classmethod
    def eligible(cls, summaries: Summaries) -> Summaries:
        """Without the groups that its rules leave out, whichever others there are."""
        return summaries

    @classmethod
    def estimand(cls, rollout: Rollout, by: str) -> str | None:
        """What its effects are of, if not of adoption."""
        return None

    def check_clusters(self, rollout: Rollout, clusters: Clusters) -> None:  # noqa: B027
        """Refuse clusters for which its influences would be wrong."""

    @abstractmethod
    def has_effect(self, rollout: Rollout) -> Bools:
        """The treated groups that have a comparison, and any untreated ones that give a placebo."""

    def unusable(self, rollout: Rollout) -> Bools:
        """The groups that are dropped for want of a comparison."""
        return rollout.is_treated & ~self.has_effect(rollout)

    def lacks_overlap(self, rollout: Rollout, weights: Floats) -> Bools:
        """The groups that are dropped because their controls are unlike those of all their comparisons."""
        return np.zeros(len(weights), bool)

    @abstractmethod
    def targets(self, rollout: Rollout, by: str, leads: int) -> tuple[Targets, ...]:
        """What the fit reports, in the order of its terms."""

    @abstractmethod
    def solve(self, problem: StaggeredProblem, **fields: Any) -> Solution:
        """`fields` gives the cells and the description."""

    def references(self, rollout: Rollout) -> dict[str, list[str]]:
        """By variable, the levels that the effects are measured from."""
        return {}

    def notes(self) -> Iterable[GqrWarning]:
        return ()


def shares_within(weights: Floats, codes: Ints, count: int) -> tuple[Floats, Floats]:
    """Each positive weight as a share of those with its code, and each code's total."""
    totals = np.bincount(codes, weights, minlength=count)
    return weights / totals[codes], totals


def sums_by_pair(weights: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Floats:
    return np.bincount(rows * shape[1] + columns, weights, minlength=shape[0] * shape[1]).reshape(shape)
