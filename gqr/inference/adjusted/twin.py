"""Errors that are not a jackknife's, adjusted as those of the linear twin would be: 2SLS on the same rows."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.leverage import Leverage
from gqr.inference.adjusted.linear import leave_out_linear
from gqr.inference.influences import combine_terms
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.reweighting import centred_draws, quick_draws
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.leave_out import BLIND
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# With fewer degrees of freedom, a formula that estimates a density across groups gives errors that are too small.
FORMULA_DF = 100
REFITS = Draws(199, seed=0)
# With more groups times cells than this, the refits would take over a minute.
MOST_REFITTED = 250_000
# Without `refit_many`, as with many fixed effects, a group costs at least this many times as much.
SLOWER = 25


class Twin(NamedTuple):
    df: Floats  # (terms,)
    ratios: Floats  # (terms,) its adjusted error over its uncorrected one, in expectation


def twin_of(system: System, way: Clustering, combinations: Floats) -> Twin:
    form = TwoStageLeastSquares().form(system)
    leverage = Leverage(system.z.q, system.rows, way.codes)
    _, moments, uncorrected = leverage.jackknife(form.basis @ (form.mixing @ combinations.T))
    return Twin(moments.df, moments.scales * np.sqrt(moments.expected / np.maximum(uncorrected, BLIND**2)))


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


def can_refit(solution: Solution) -> bool:
    group_count = len(solution.clusters.clusterings[0].codes)
    if solution.refit_many is None:
        group_count *= SLOWER
    return solution.refit is not None and group_count * len(solution.cells) <= MOST_REFITTED


def refitted_influences(
    solution: Solution, position: int, combinations: Floats, df: Floats, threads: ThreadOptions
) -> Floats:
    """The formula's influences on `combinations`, stretched to the size of a bootstrap's errors if any `df` are few.

    They stay by cluster, so that fits can be matched by their labels and two ways of clustering combined. A fit's
    refits serve all its terms and their combinations, so that its errors have one source.
    """
    influences = combine_terms(combinations, solution.influences[position])
    draws = solution.kept_refits.get(position)
    if draws is None:
        if not needs_refits(solution, df):
            return influences
        draws = refits(solution, position, threads)
    formula, refitted = (np.linalg.norm(own, axis=0) for own in (influences, combine_terms(combinations, draws)))
    stretches = reweighting_stretch(df[:, None]) * refitted / np.where(formula > 0, formula, np.nan)
    return influences * np.where(np.isfinite(stretches), stretches, 1.0)


def needs_refits(solution: Solution, df: Floats) -> bool:
    return bool((df < FORMULA_DF).any()) and can_refit(solution)


def refits(solution: Solution, position: int, threads: ThreadOptions) -> Floats:
    """Centred `(draws, terms, cells)`, for the clustering at `position`."""
    way = solution.clusters.clusterings[position]
    has_error = np.linalg.norm(solution.influences[position], axis=0) > 0
    if solution.refit_many is None:
        return centred_draws(solution, way, has_error, REFITS, threads)[0]
    return quick_draws(solution, way, has_error, REFITS)
