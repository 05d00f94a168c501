"""Give a solution's estimates the default errors."""

from dataclasses import replace
from functools import partial

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.leverage import Leverage
from gqr.inference.adjusted.linear import leave_out_linear
from gqr.inference.adjusted.twin import needed_refits, refits, stretched_to_refits, twin_of
from gqr.inference.adjusted.words import BY_TWIN
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences, combine_terms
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
    if is_jackknifed(solution):
        return replace(jackknifed(solution, estimates), joint_test=joint_test(solution))
    if solution.system is None:
        factor = np.sqrt(small_sample_factor(solution, True))
        df = np.full(solution.values.shape, solution.clusters.count - 1.0)
        return _with(
            estimates, solution, [LeftOut(factor * own, df) for own in solution.influences], "the sandwich formula"
        )
    by_way = by_twin(solution, np.eye(len(solution.terms)), threads, keep_refits=True)
    formula = solution.variance_formula or "the sandwich formula"
    source = f"{len(solution.kept_refits[0])} weighted refits" if solution.kept_refits else formula
    return _with(estimates, solution, by_way, f"{source}, {BY_TWIN}")


def jackknifed(solution: Solution, estimates: Estimates) -> Estimates:
    by_way = [_all_terms(solution, position) for position in range(len(solution.clusters.clusterings))]
    return _with(estimates, solution, by_way, "the adjusted jackknife")


def by_twin(solution: Solution, weights: Floats, threads: ThreadOptions, keep_refits: bool = False) -> list[LeftOut]:
    """For each way, of combinations `(new terms, terms)` of a solution that has a system and is not linear.

    A fit's refits serve all its terms and their combinations, so that its errors have one source.
    """
    assert solution.system is not None
    twins = [twin_of(solution.system, way, weights) for way in solution.clusters.clusterings]
    twin_df = np.fmin.reduce([twin.df for twin in twins[:2]])
    refitted = solution.kept_refits
    if not refitted and (draws := needed_refits(solution, weights, twin_df)):
        refitted = {position: refits(solution, position, draws, threads) for position in range(len(twins))}
        if keep_refits:
            solution.kept_refits.update(refitted)
    by_way = []
    for position, twin in enumerate(twins):
        influences, df = combine_terms(weights, solution.influences[position]), twin_df
        if refitted:
            influences, df = stretched_to_refits(influences, combine_terms(weights, refitted[position]), df)
        null_slopes = None if twin.null_slopes is None else np.broadcast_to(twin.null_slopes, influences.shape)
        by_way.append(LeftOut(influences * twin.ratios[:, None], at_cells(df, solution), null_slopes))
    return by_way


def is_jackknifed(solution: Solution) -> bool:
    has_only_slopes = solution.common_slopes is not None and not len(solution.common_slopes.responses)
    return bool(solution.influences) and (has_only_slopes or _leave_out(solution) is not None)


def _leave_out(solution: Solution) -> LeaveOut | None:
    return solution.leave_out if solution.linear is None else partial(leave_out_linear, solution.linear)


def with_first_stage(solution: Solution, position: int, weights: Floats) -> LeftOut:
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
    own = with_first_stage(solution, position, np.eye(own_count))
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


def at_cells(by_term: Floats, solution: Solution) -> Floats:
    return np.repeat(by_term[:, None], len(solution.cells), axis=1)


def _with(estimates: Estimates, solution: Solution, by_way: list[LeftOut], source: str) -> Estimates:
    pairs = zip(solution.clusters.clusterings, with_ways_joined(by_way), strict=True)
    influences = tuple(Influences(way.labels, own.influences, null_slopes=own.null_slopes) for way, own in pairs)
    return replace(estimates, influences=influences, own_df=least_df(by_way), sources=(source,))


def with_ways_joined(by_way: list[LeftOut]) -> list[LeftOut]:
    """Under two-way clustering, a way that shows nothing of a term leaves it to the other."""
    if len(by_way) == 1:
        return by_way
    is_unseen = np.all([np.isnan(own.influences).any(axis=0) for own in by_way[:2]], axis=0)
    return [own._replace(influences=np.where(is_unseen, np.nan, np.nan_to_num(own.influences))) for own in by_way]


def least_df(by_way: list[LeftOut]) -> Floats:
    return np.fmin.reduce([own.df for own in by_way[:2]])
