"""Errors that are not a jackknife's, adjusted as those of the linear twin would be: 2SLS on the same rows."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.leverage import Leverage
from gqr.inference.adjusted.linear import leave_out_linear, null_slopes_of
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.reweighting import centred_draws, quick_draws
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.leave_out import BLIND, lengths
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# With fewer degrees of freedom, a formula that estimates a density across groups gives errors that are too small.
FORMULA_DF = 100
# Up to twice as many clusters, even a balanced dummy has no more than that on either side.
FORMULA_CLUSTERS = 2 * FORMULA_DF
# The density's window holds a share of the G groups that falls as G^(−1/3). So a term also needs this many effective
# groups for each unit of G^(1/3), which is 100 of 300, and 190 of 2,000.
GROUPS_PER_CUBE_ROOT = 15
REFITS = Draws(199, seed=0)
# With more groups times cells than this, the refits would take over a minute.
MOST_REFITTED = 250_000
# Without `refit_many`, as with many fixed effects, a group costs at least this many times as much.
SLOWER = 25
# Such a fit is refitted only if few groups stand behind a term, and then so often. The noise of so few lowers the df.
FEWER_REFITS = Draws(49, seed=0)


class Twin(NamedTuple):
    df: Floats  # (terms,)
    ratios: Floats  # (terms,) its adjusted error over its uncorrected one, in expectation
    null_slopes: Floats | None  # (clusters, terms, 1) as in `Influences`. They do not depend on the outcome.


def twin_of(system: System, way: Clustering, combinations: Floats) -> Twin:
    form = TwoStageLeastSquares().form(system)
    leverage = Leverage(system.z.q, system.rows, way.codes)
    a, moments, uncorrected = leverage.jackknife(form.basis @ (form.mixing @ combinations.T))
    return Twin(
        df=moments.df,
        ratios=moments.scales * np.sqrt(moments.expected / np.maximum(uncorrected, BLIND**2)),
        null_slopes=null_slopes_of(system, leverage, system.z.q, a * np.nan_to_num(moments.scales), combinations),
    )


def observed_ratios(system: System, clusters: Clusters, combinations: Floats) -> Floats:
    """`Twin.ratios` `(terms, cells)` on the outcomes themselves, for one way of clustering.

    Their expectation takes rows to be independent, and shocks that a cluster's rows share raise them.
    """
    stage = LinearStage((system,), TwoStageLeastSquares(), clusters)
    adjusted = np.linalg.norm(leave_out_linear(stage, clusters.clusterings[0], combinations).influences, axis=0)
    uncorrected = np.linalg.norm(combinations @ stage.fit().influences[0], axis=0)
    return adjusted / np.where(uncorrected > 0, uncorrected, np.nan)


def reweighting_stretch(df: Floats) -> Floats:
    """Exponential weights give a mean of C clusters only C/(C + 1) of its uncorrected variance, and C is df + 1."""
    return np.sqrt((df + 2) / (df + 1))


def needed_refits(solution: Solution, combinations: Floats, df: Floats) -> Draws | None:
    """None if the formula serves for these `combinations`, with their `df`.

    Its fault is a density that rests on few groups. Few clusters of many groups each do not have it. The constant has
    no say beside other terms, since their errors must not depend on where a regressor's zero lies.
    """
    if solution.refit is None:
        return None
    is_slope = np.array([term.role != "constant" for term in solution.terms])
    has_say = combinations[:, is_slope].any(axis=1) | ~is_slope.any()
    if not has_say.any():
        return None
    weights = solution.linear_forms[0].weights_on_quantiles(combinations[has_say])
    group_count = len(solution.clusters.clusterings[0].codes)
    concentrations = ((weights / lengths(weights)) ** 4).sum(axis=0)  # one over each term's effective groups
    has_few_groups = (concentrations * GROUPS_PER_CUBE_ROOT * group_count ** (1 / 3) > 1).any()
    if group_count * len(solution.cells) * (SLOWER if solution.refit_many is None else 1) > MOST_REFITTED:
        return FEWER_REFITS if has_few_groups else None
    has_few_clusters = solution.clusters.count <= FORMULA_CLUSTERS or (df[has_say] < FORMULA_DF).any()
    return REFITS if has_few_groups or has_few_clusters else None


def refits(solution: Solution, position: int, draws: Draws, threads: ThreadOptions) -> Floats:
    """Centred `(draws, terms, cells)`, for the clustering at `position`."""
    way = solution.clusters.clusterings[position]
    has_error = np.linalg.norm(solution.influences[position], axis=0) > 0
    if solution.refit_many is None:
        return centred_draws(solution, way, has_error, draws, threads)[0]
    return quick_draws(solution, way, has_error, draws)


def stretched_to_refits(influences: Floats, draws: Floats, df: Floats) -> tuple[Floats, Floats]:
    """The formula's influences at the size of the errors of some centred refits; and the df `(terms,)` of those.

    They stay by cluster, so that fits can be matched by their labels and two ways of clustering combined.
    """
    formula, refitted = (np.linalg.norm(own, axis=0) for own in (influences, draws))
    stretches = reweighting_stretch(df[:, None]) * refitted / np.where(formula > 0, formula, np.nan)
    if len(draws) < REFITS.count:
        df = np.maximum(1 / (1 / df + 1 / (len(draws) - 1)), 1.0)
    return influences * np.where(np.isfinite(stretches), stretches, 1.0), df
