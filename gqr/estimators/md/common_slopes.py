"""Melly and Pons's estimator with common slopes: the slopes, and a regression of the groups' intercepts."""

from functools import partial

import numpy as np

from gqr.arrays import Floats
from gqr.errors import IdentificationError, SampleWarning, listing
from gqr.stage1.summaries import Summaries
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.endogenous_within import remedies
from gqr.stage2.fixed_effects.absorb import absorbed_effects
from gqr.stage2.linear.iv import LinearStage, gmm_or_2sls
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.stacking import between_system
from gqr.stage2.linear.system import NoTermsError
from gqr.stage2.rounding import Rounding, typical_spread
from gqr.stage2.solution import Solution


def fit_with_common_slopes(
    summaries: Summaries, clusters: Clusters, *, weights: Floats, weighting: str, gmm: bool, title: str
) -> Solution:
    if varying := [column for column in summaries.varying_columns if column.role == "endogenous"]:
        raise IdentificationError(
            f'The endogenous {listing(varying)} varies within groups, so slopes="common" would take its effect from '
            f"that variation and ignore the instruments. {remedies(varying, summaries)}"
        )
    at_zero = np.eye(1 + len(summaries.varying))[0]
    intercepts = summaries.effects(at_zero)
    fixed_effects = absorbed_effects(summaries.groups, summaries.model_inputs.spec.absorbed)
    observations = int(summaries.groups.sizes.sum())
    try:
        system = between_system(summaries, intercepts, weights, fixed_effects)
    except NoTermsError:
        if not any(column.role != "instrument" for column in summaries.varying_columns):
            raise
        solution = _without_terms(summaries, clusters, title=title, weighting=weighting, observations=observations)
    else:
        stage = LinearStage((system,), gmm_or_2sls(gmm, system, clusters), clusters)
        solution = Solution.of_linear(stage, summaries, title=title, observations=observations, group_weights=weighting)
    return solution.with_first_stage_error(summaries, at_zero, report=True)


def _without_terms(
    summaries: Summaries, clusters: Clusters, *, title: str, weighting: str, observations: int
) -> Solution:
    """The second stage where fe() absorbs all that is group-level, so that only the slopes are left to report."""
    groups = summaries.groups
    values = np.zeros((0, len(summaries.quantiles)))
    form = LinearForm(
        basis=np.zeros((len(groups), 0)),
        mixing=np.zeros((0, 0)),
        group_of_row=np.arange(len(groups)),
        sqrt_weights=np.ones(len(groups)),
        outcome_rounding=Rounding.of(summaries.chosen_fits[:, :, 0], typical_spread(summaries)),
    )
    constant = [column for column in summaries.columns if summaries.coordinate(column) is None]
    lost = [column for column in constant if column.role != "instrument"]
    return Solution(
        title=title,
        terms=(),
        cells=Cells.of(summaries.quantiles),
        values=values,
        clusters=clusters,
        influences=tuple(np.zeros((clustering.count, *values.shape)) for clustering in clusters.clusterings),
        observations=observations,
        absorbed=absorbed_effects(groups, summaries.model_inputs.spec.absorbed),
        refit=partial(_unchanged, values),
        linear_forms=(form,),
        group_weights=weighting,
        notes=(SampleWarning(f"Dropped as absorbed by fe(): {listing(lost, 20)}."),) if lost else (),
    )


def _unchanged(values: Floats, multipliers: Floats) -> Floats:
    return values
