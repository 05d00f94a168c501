"""Give a solution's estimates, or combinations of them, the default errors."""

from dataclasses import replace
from functools import partial

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.leverage import Leverage
from gqr.inference.adjusted.linear import leave_out_linear
from gqr.inference.adjusted.twin import FORMULA_DF, REFITS, can_refit, refitted_influences, reweighting_stretch, twin_of
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences
from gqr.inference.instruments.anderson_rubin import joint_test
from gqr.inference.small_sample import small_sample_factor
from gqr.stage2.clusters import Clustering
from gqr.stage2.common_slopes import CommonSlopes
from gqr.stage2.leave_out import JackknifeMoments, LeaveOut, LeftOut
from gqr.stage2.linear.system import SystemRows
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# With more clusters times squared slopes than this, no cluster's leverage is worth the memory of a Newton step.
MOST_SLOPE_NUMBERS = 2e7


def adjusted(solution: Solution, estimates: Estimates, threads: ThreadOptions) -> Estimates:
    """For a solution that has influences."""
    ways = solution.clusters.clusterings
    if is_jackknifed(solution):
        by_way = [_all_terms(solution, position) for position in range(len(ways))]
        return replace(_with(estimates, solution, by_way, "the adjusted jackknife"), joint_test=joint_test(solution))
    if solution.system is None:
        factor = np.sqrt(small_sample_factor(solution, True))
        df = np.full(solution.values.shape, solution.clusters.count - 1.0)
        return _with(
            estimates, solution, [LeftOut(factor * own, df) for own in solution.influences], "the sandwich formula"
        )
    twins = [twin_of(solution.system, way, np.eye(len(solution.terms))) for way in ways]
    least_df = np.min([twin.df for twin in twins[:2]], axis=0)
    by_way = []
    for way, twin, own in zip(ways, twins, solution.influences, strict=True):
        influences = refitted_influences(solution, way, own, least_df, threads) * twin.ratios[:, None]
        by_way.append(LeftOut(influences, _at_cells(twin.df, solution)))
    source = solution.variance_formula or "the sandwich formula"
    if can_refit(solution) and (least_df < FORMULA_DF).any():
        refits = f"{REFITS.count} weighted refits"
        source = refits if (least_df < FORMULA_DF).all() else f"{source}, or {refits} under {FORMULA_DF} df"
    return _with(estimates, solution, by_way, f"{source}, adjusted for leverage")


def adjusted_draws(solution: Solution, estimates: Estimates, draws: Floats) -> tuple[Floats, Floats]:
    """A bootstrap's centred `draws`, stretched as the default stretches uncorrected errors; and their df."""
    if is_jackknifed(solution):
        uncorrected = np.linalg.norm(solution.influences[0], axis=0)
        return draws * (estimates.std_errors / np.where(uncorrected > 0, uncorrected, np.nan)), estimates.df
    if solution.system is None:
        df = np.full(solution.values.shape, solution.clusters.count - 1.0)
        return draws * np.sqrt(small_sample_factor(solution, True)), df
    twin = twin_of(solution.system, solution.clusters.clusterings[0], np.eye(len(solution.terms)))
    return draws * twin.ratios[:, None] * reweighting_stretch(twin.df), _at_cells(twin.df, solution)


def adjusted_combinations(solution: Solution, combined: Estimates, weights: Floats) -> Estimates:
    """`combined`, with the degrees of freedom and scales of the `weights` `(new terms, terms)` times v."""
    ways = solution.clusters.clusterings
    if not is_jackknifed(solution):
        if solution.system is None:
            return combined
        df = np.min([twin_of(solution.system, way, weights).df for way in ways[:2]], axis=0)
        return replace(combined, own_df=_at_cells(df, solution))
    is_own = np.array(solution.own_positions) >= 0
    rows = np.flatnonzero(~weights[:, ~is_own].any(axis=1))  # Common slopes have no v among the second stage's rows.
    if not len(rows):
        return combined
    own_weights = np.zeros((len(rows), is_own.sum()))
    own_weights[:, np.array(solution.own_positions)[is_own]] = weights[rows][:, is_own]
    found = [_with_first_stage(solution, position, own_weights) for position in range(len(ways))]
    df = combined.df.copy()
    df[rows] = np.min([own.df for own in found[:2]], axis=0)
    if combined.resampling is not None:
        return replace(combined, own_df=df)
    influences = []
    for way, own in zip(combined.influences, found, strict=True):
        values, null_slopes = way.values.copy(), way.null_slopes
        values[:, rows] = np.where(np.isnan(values[:, rows]), np.nan, own.influences)
        if null_slopes is not None and own.null_slopes is not None:
            null_slopes = null_slopes.copy()
            null_slopes[:, rows] = own.null_slopes
        influences.append(replace(way, values=values, null_slopes=null_slopes))
    return replace(combined, influences=tuple(influences), own_df=df)


def is_jackknifed(solution: Solution) -> bool:
    has_only_slopes = solution.common_slopes is not None and not len(solution.common_slopes.responses)
    return bool(solution.influences) and (has_only_slopes or _leave_out(solution) is not None)


def _leave_out(solution: Solution) -> LeaveOut | None:
    return solution.leave_out if solution.linear is None else partial(leave_out_linear, solution.linear)


def _with_first_stage(solution: Solution, position: int, weights: Floats) -> LeftOut:
    """Of combinations of the second stage's own terms, with any error that the first stage carries into them."""
    way, leave_out = solution.clusters.clusterings[position], _leave_out(solution)
    if leave_out is None:
        return LeftOut(np.zeros((way.count, 0, len(solution.cells))), np.zeros((0, len(solution.cells))))
    own = leave_out(way, weights)
    changes = carried_changes(solution, way)
    return own if changes is None else own._replace(influences=own.influences + weights @ changes)


def carried_changes(solution: Solution, way: Clustering) -> Floats | None:
    """`(clusters, own terms, cells)`: what the estimates lose through the first stage, without each cluster."""
    carried = solution.carried
    if carried is None:
        return None
    falls = _slope_falls(carried, way) if isinstance(carried, CommonSlopes) else -carried.jackknife_changes(way)
    return carried.effect_of(falls)


def _all_terms(solution: Solution, position: int) -> LeftOut:
    own_count = sum(place >= 0 for place in solution.own_positions)
    own = _with_first_stage(solution, position, np.eye(own_count))
    slopes = solution.common_slopes
    if slopes is None or own_count == len(solution.terms):
        return own
    way = solution.clusters.clusterings[position]
    moments = _slope_moments(slopes, way)
    falls = _slope_falls(slopes, way) * moments.scales[:, None]
    return LeftOut(
        influences=slopes.beside(own.influences, falls),
        df=slopes.beside(own.df, moments.df[:, None]),
        null_slopes=None if own.null_slopes is None else slopes.beside(own.null_slopes, np.zeros(falls.shape)),
    )


def _slope_falls(slopes: CommonSlopes, way: Clustering) -> Floats:
    if way.count * len(slopes.terms) ** 2 > MOST_SLOPE_NUMBERS:
        return slopes.cluster_influences(way)
    return -slopes.jackknife_changes(way)


def _slope_moments(slopes: CommonSlopes, way: Clustering) -> JackknifeMoments:
    """Those of the within regression."""
    within = slopes.within
    leverage = Leverage(within.columns, SystemRows(within.sqrt_shares, within.group_of_row), way.codes)
    return leverage.jackknife(within.columns @ within.to_slopes.T).moments


def _at_cells(by_term: Floats, solution: Solution) -> Floats:
    return np.repeat(by_term[:, None], len(solution.cells), axis=1)


def _with(estimates: Estimates, solution: Solution, by_way: list[LeftOut], source: str) -> Estimates:
    """Under two-way clustering, a way that shows nothing of a term leaves it to the other."""
    pairs = zip(solution.clusters.clusterings, by_way, strict=True)
    influences = [Influences(way.labels, own.influences, null_slopes=own.null_slopes) for way, own in pairs]
    if len(influences) > 1:
        is_unseen = np.isnan([way.variances for way in influences[:2]]).all(axis=0)
        influences = [replace(way, values=np.where(is_unseen, np.nan, np.nan_to_num(way.values))) for way in influences]
    df = np.fmin.reduce([own.df for own in by_way[:2]])
    return replace(estimates, influences=tuple(influences), own_df=df, sources=(source,))
