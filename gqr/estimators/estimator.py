"""What the pipeline asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gqr.arrays import Floats
from gqr.errors import GqrWarning, IdentificationError, OptionError, counted
from gqr.estimators.common import Common
from gqr.formula.spec import Spec
from gqr.formula.terms import term_name
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import Plan
from gqr.stage2 import linear
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear import Solved
from gqr.stage2.point import Point, Target, usable_groups
from gqr.stage2.system import System


@dataclass(frozen=True)
class Model:
    """An estimator's second stage on one sample."""

    systems: tuple[System, ...]  # one for all quantiles, or one for each
    method: str  # a linear.Method, or "smoothed"
    estimated_weights: bool = False
    point: str | None = None
    remarks: tuple[GqrWarning | str, ...] = ()  # a plain text shows in the summary, without a warning


class Estimator(ABC):
    """An estimator with its own options checked. The pipeline calls these methods in this order."""

    OPTIONS: ClassVar[tuple[str, ...]]  # its own arguments
    default_weights: ClassVar[str] = "equal"
    counts_rows: ClassVar[bool] = False  # whether the small-sample factor's N is micro rows, not groups
    group_quantiles: tuple[float, ...] = ()

    @classmethod
    @abstractmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """From a public function's arguments."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, str]:
        """For the head of a column, and in full."""

    def check(self, spec: Spec, common: Common) -> None:
        """Refuse what is wrong whatever the data hold."""
        if spec.endogenous and not spec.instruments:
            raise IdentificationError(
                f"The model is not identified: it has {counted(len(spec.endogenous), 'endogenous term')} "
                f"({', '.join(map(term_name, spec.endogenous))}) and 0 instruments. "
                'Only model="hausman_taylor" needs none.'
            )

    def plan(self, plan: Plan) -> Plan:
        """Add what it needs of the first stage."""
        return plan

    @abstractmethod
    def usable(self, summaries: Summaries, spec: Spec, common: Common) -> Summaries:
        """Drop the groups that it cannot use."""

    @abstractmethod
    def model(self, summaries: Summaries, spec: Spec, common: Common, weights: Floats) -> Model: ...

    def solve(self, system: System, method: Any, clusters: Clusters, common: Common) -> Solved:
        return linear.solve(system, method, clusters)

    def uses_theorem(self, clusters: Clusters, common: Common) -> bool:
        """Whether the covariance comes from a formula, not from the empirical scores."""
        return False

    def notes(self, solved: Solved, summaries: Summaries) -> tuple[GqrWarning, ...]:
        return ()


class GroupEffectEstimator(Estimator):
    """One that regresses a single effect of each group on the group-level regressors."""

    target: Target

    def point(self, summaries: Summaries, spec: Spec, context: Mapping[str, Any]) -> Point:
        return self.target.locate(summaries, spec, context)

    def usable(self, summaries: Summaries, spec: Spec, common: Common) -> Summaries:
        if common.weights and not common.group_weights and not summaries.groups.weights_vary.any():
            raise OptionError(
                f"The weights {common.weights!r} are constant within every group, so they would change nothing: "
                f'CLP and Chen weight groups equally. Pass group_weights="{common.weights}" or "size" to weight the '
                'groups, or "equal".'
            )
        return usable_groups(summaries, self.target, lambda fewer: self.point(fewer, spec, common.context))


def linear_method(system: System, gmm: bool, clusters: tuple[str, ...]) -> linear.Method:
    if gmm and len(clusters) > 1:
        raise OptionError("GMM's weight matrix needs one-way clustering. Pass one cluster column, or gmm=False.")
    return "gmm" if gmm and len(system.z) > len(system.x) else "2sls"
