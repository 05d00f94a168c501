"""The second stage: 2SLS of the shares over all rows, as pooled MD computes it, and then their inversion."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.estimators.compliers.inversion import crossings, derivatives, perturbations
from gqr.estimators.compliers.shares import Grids
from gqr.estimators.md.estimator import MinimumDistance
from gqr.fitting.estimator import Estimator
from gqr.formula.columns import CONSTANT
from gqr.inference.adjusted.linear import leave_out_linear
from gqr.results.saved.schema import SCHEMA, Record
from gqr.stage1.summaries import Quantile, Summaries, without_mean
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.leave_out import LeftOut
from gqr.stage2.linear.iv import LinearStage
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.rounding import Rounding
from gqr.stage2.solution import Solution, Ties

# An estimate that more of its draws leave exactly where it is sits on a mass point, and is far from normal.
MOST_UNMOVED = 0.5


@dataclass(frozen=True, kw_only=True)
class Compliers(Estimator):
    """Its terms are the compliers' quantile without the treatment, as the constant, and the treatment's effect."""

    pooled: MinimumDistance
    grids: Grids
    quantiles: tuple[Quantile, ...]

    default_group_weights = "size"

    @property
    def name(self) -> str:
        return "Compliers"

    @property
    def estimand(self) -> str:
        return "on the quantiles of all compliers"

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        shares = self.pooled.fit(summaries, clusters)
        stage = shares.require_linear(self.name)
        (treatment,) = stage.system.model.endogenous
        row = shares.terms.index(treatment)
        influences = [own[:, row] for own in shares.influences]
        jacobian, are_held = self._linearised(shares.values[row], min(influences, key=len))
        cells = Cells.of(self.quantiles)
        return Solution(
            title="Abadie's estimator for compliers",
            terms=(CONSTANT, treatment),
            cells=cells,
            values=self._invert(shares.values[row]),
            clusters=clusters,
            influences=tuple(np.tensordot(own, jacobian, axes=(1, 2)) for own in influences),
            observations=shares.observations,
            absorbed=shares.absorbed,
            refit=partial(self._refit, stage, row),
            leave_out=ComplierJackknife(stage, row, jacobian),
            system=stage.system,
            linear_forms=(_linear_twin(shares.linear_forms[0], row, len(cells)),),
            ties=Ties(np.zeros(len(cells), bool), are_held),
            group_weights=shares.group_weights,
            notes=("The Intercept is the compliers' outcome without the treatment.",),
        )

    def _states(self) -> list[tuple[slice, float, Floats]]:
        """Without and with the treatment: the cells, the sign that makes D's slope a share, and the grid's outcomes."""
        count = len(self.grids.treated.outcomes)
        untreated = (slice(count, count + len(self.grids.untreated.outcomes)), -1.0, self.grids.untreated.outcomes)
        return [untreated, (slice(count), 1.0, self.grids.treated.outcomes)]

    def _invert(self, slopes: Floats) -> Floats:
        """`(terms, quantiles)`, from D's slope in each of the summaries' cells."""
        quantiles = np.array(without_mean(self.quantiles))
        levels = [crossings(sign * slopes[cells], quantiles).of(outcomes) for cells, sign, outcomes in self._states()]
        if "mean" in self.quantiles:
            levels = [np.append(own, mean) for own, mean in zip(levels, (-slopes[-1], slopes[-2]), strict=True)]
        return _as_terms(np.array(levels))

    def _linearised(self, slopes: Floats, influences: Floats) -> tuple[Floats, Bools]:
        """The estimates' derivatives by those slopes `(terms, quantiles, cells)`, and which estimates cannot move."""
        quantiles = np.array(without_mean(self.quantiles))
        count, moves = len(quantiles), perturbations(influences)
        jacobian = np.zeros((2, len(self.quantiles), len(slopes)))
        draws = []
        for own, (cells, sign, outcomes) in zip(jacobian, self._states(), strict=True):
            by_share, drawn = derivatives(sign * slopes[cells], sign * moves[:, cells], outcomes, quantiles)
            own[:count, cells] = sign * by_share
            draws.append(drawn)
        jacobian[0, count:, -1], jacobian[1, count:, -2] = -1.0, 1.0
        are_held = np.zeros(jacobian.shape[:2], bool)
        are_unmoved = _as_terms(np.array(draws)) == self._invert(slopes)[:, None, :count]
        are_held[:, :count] = are_unmoved.mean(axis=1) > MOST_UNMOVED
        return np.where(are_held[:, :, None], 0.0, _as_terms(jacobian)), are_held

    def _refit(self, stage: LinearStage, row: int, multipliers: Floats) -> Floats:
        return self._invert(stage.refit(multipliers)[row])


def _as_terms(by_state: Floats) -> Floats:
    return np.array([by_state[0], by_state[1] - by_state[0]])


@dataclass(frozen=True)
class ComplierJackknife:
    """The shares' adjusted jackknife, carried to the quantiles. All shares have the same degrees of freedom."""

    stage: LinearStage
    row: int  # the treatment's, among its terms
    jacobian: Floats  # (terms, quantiles, the shares' cells)

    def __call__(self, way: Clustering, combinations: Floats) -> LeftOut:
        of_shares = leave_out_linear(self.stage, way, np.eye(len(self.stage.system.terms))[[self.row]])
        combined = np.tensordot(combinations, self.jacobian, axes=1)
        influences = np.tensordot(of_shares.influences[:, 0], combined, axes=(1, 2))
        # A weak instrument is the divisor of every share, and so to first order of every quantile, as of the mean.
        assert of_shares.null_slopes is not None
        null_slopes = np.broadcast_to(of_shares.null_slopes[:, :, :1], influences.shape)
        return LeftOut(influences, np.full(combined.shape[:2], of_shares.df[0, 0]), null_slopes)


SCHEMA.add(Record("complier_jackknife", ComplierJackknife, "stage row jacobian"))


def _linear_twin(form: LinearForm, row: int, cell_count: int) -> LinearForm:
    """For counting effective clusters. The constant rests on the groups that D's slope subtracts."""
    weights = form.influence_weights[:, row]
    none = Rounding(np.zeros((len(form.sqrt_weights), cell_count)), np.zeros(cell_count), len(weights))
    basis = np.column_stack([np.maximum(-weights, 0.0), weights])
    return replace(form, basis=basis, mixing=np.eye(2), outcome_rounding=none)
