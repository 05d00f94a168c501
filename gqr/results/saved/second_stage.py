"""What a saved fit keeps of its second stage.

The default errors of a combination of terms are no function of the terms' own: the jackknife is run on the design for
that combination. So `combine`, `contrast` and `wald` need the design, and a file holds it. It holds no way to refit.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.adjust import carried_changes, is_jackknifed
from gqr.inference.adjusted.linear import leave_out_linear
from gqr.report.record import Fit
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.leave_out import LeaveOut, LeftOut
from gqr.stage2.linear.iv import LinearStage
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution, Ties


@dataclass(frozen=True, kw_only=True)
class SavedSecondStage:
    clusters: Clusters
    linear_forms: tuple[LinearForm, ...]  # for effective clusters
    own_positions: tuple[int, ...]  # as in `Solution`
    jackknifed: LinearStage | LeaveOut | None = None
    carried: tuple[Floats, ...] = ()  # (clusters, own terms, cells) for each clustering: the first stage's part
    twin: System | None = None  # of a fit that is not jackknifed
    ties: Ties | None = None
    # The solution's own, for a fit whose errors stretch them: one with a twin, or a bootstrap.
    influences: tuple[Floats, ...] = ()
    refits: tuple[Floats, ...] = ()  # its `kept_refits`, for each clustering
    is_linear_in_outcomes: bool = False

    @classmethod
    def of(cls, solution: Solution, fit: Fit) -> "SavedSecondStage":
        if isinstance(solution, LoadedSolution):
            return solution.saved
        fields: dict[str, Any] = {}
        if fit.estimates.is_adjusted and len(solution.terms) > 1:  # A lone term can only be rescaled.
            if not is_jackknifed(solution):
                fields["twin"] = solution.system
            elif jackknifed := solution.linear or solution.leave_out:
                changes = (carried_changes(solution, way) for way in solution.clusters.clusterings)
                fields = {"jackknifed": jackknifed, "carried": tuple(own for own in changes if own is not None)}
            if "twin" in fields or fit.estimates.resampling is not None:
                fields |= {"influences": solution.influences, "refits": tuple(solution.kept_refits.values())}
        return cls(
            clusters=solution.clusters,
            linear_forms=solution.linear_forms,
            own_positions=tuple(solution.own_positions),
            ties=solution.ties,
            is_linear_in_outcomes=solution.is_linear_in_outcomes,
            **fields,
        )

    def leave_out(self, way: Clustering, combinations: Floats) -> LeftOut:
        assert self.jackknifed is not None
        if isinstance(self.jackknifed, LinearStage):
            own = leave_out_linear(self.jackknifed, way, combinations)
        else:
            own = self.jackknifed(way, combinations)
        if not self.carried:
            return own
        changes = self.carried[position_of(way, self.clusters)]
        return own._replace(influences=own.influences + combinations @ changes)


@dataclass(frozen=True, kw_only=True)
class LoadedSolution(Solution):
    """Enough of a solution for combinations of its terms. `Results` refuses every other use."""

    saved: SavedSecondStage

    @classmethod
    def of(cls, saved: SavedSecondStage, fit: Fit) -> Self:
        estimates = fit.estimates
        shapes = [(way.count, *estimates.values.shape) for way in saved.clusters.clusterings]
        loaded = cls(
            saved=saved,
            title=fit.title,
            terms=estimates.terms,
            cells=estimates.cells,
            values=estimates.values,
            clusters=saved.clusters,
            influences=saved.influences or tuple(np.broadcast_to(np.nan, shape) for shape in shapes),
            observations=len(saved.clusters.clusterings[0].codes),
            leave_out=None if saved.jackknifed is None else saved.leave_out,
            system=saved.twin,
            linear_forms=saved.linear_forms,
            ties=saved.ties,
            is_linear_in_outcomes=saved.is_linear_in_outcomes,
        )
        loaded.kept_refits.update(enumerate(saved.refits))
        return loaded

    @property
    def own_positions(self) -> list[int]:
        return list(self.saved.own_positions)


def position_of(way: Clustering, clusters: Clusters) -> int:
    return [np.array_equal(own.codes, way.codes) for own in clusters.clusterings].index(True)
