"""The default errors of what is made from a fit: combinations of its terms, and bootstraps.

Each term's errors are stretched by a factor of their own. Such errors do not add up: where terms nearly cancel, as a
constant and an uncentred regressor do, the stretches would be all that is left. So a combination is adjusted afresh.

That takes the fits behind the estimates, which a saved difference or combination does not hold. So once derived
estimates with Chen's or a bootstrap's errors are saved, their terms cannot be combined again.
"""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.inference.adjusted.adjust import (
    at_cells,
    by_twin,
    is_jackknifed,
    jackknifed,
    least_df,
    with_first_stage,
    with_ways_joined,
)
from gqr.inference.adjusted.ties import with_pooled_errors
from gqr.inference.adjusted.twin import observed_ratios, reweighting_stretch, twin_of
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences, combine_terms
from gqr.inference.small_sample import small_sample_factor
from gqr.stage2.leave_out import LeftOut
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions


def adjusted_combinations(solution: Solution, estimates: Estimates, combined: Estimates, weights: Floats) -> Estimates:
    """`combined`, which is `weights` `(new terms, terms)` times the `estimates`, with its own df and scales."""
    if not is_jackknifed(solution) and solution.system is None:
        return combined
    every_row = np.arange(len(weights))
    if estimates.resampling is not None:
        draws = estimates.influences[0].values / _draw_stretches(solution)[0]
        stretches, df = _draw_stretches(solution, weights)
        return _with_rows(combined, every_row, [LeftOut(combine_terms(weights, draws) * stretches, df)])
    if not is_jackknifed(solution):
        by_way = by_twin(solution, weights, ThreadOptions.read(threads=None, progress=False))
        return with_pooled_errors(_with_rows(combined, every_row, by_way), solution, weights)
    is_own = np.array(solution.own_positions) >= 0
    rows = np.flatnonzero(~weights[:, ~is_own].any(axis=1))  # Common slopes have no v among the second stage's rows.
    if len(rows):
        own_weights = np.zeros((len(rows), is_own.sum()))
        own_weights[:, np.array(solution.own_positions)[is_own]] = weights[rows][:, is_own]
        by_way = [with_first_stage(solution, position, own_weights) for position in range(len(combined.influences))]
        combined = _with_rows(combined, rows, by_way)
    return with_pooled_errors(combined, solution, weights)


def with_adjusted_draws(solution: Solution, estimates: Estimates, draws: Floats) -> Estimates:
    """With a bootstrap's centred `draws` as their influences, stretched as the default stretches uncorrected errors."""
    stretches, df = _draw_stretches(solution)
    return replace(estimates, influences=(Influences({}, draws * stretches),), own_df=df, joint_test=None)


def _draw_stretches(solution: Solution, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """With the df, each `(terms, cells)`; or those of combinations."""
    rows = np.eye(len(solution.terms)) if weights is None else weights
    if is_jackknifed(solution):
        bare = Estimates(solution.terms, solution.cells, solution.values, (), small_sample="auto")
        default = with_pooled_errors(jackknifed(solution, bare), solution)
        if weights is not None:
            combined = default.linear_map(weights, solution.terms[:1] * len(weights))
            default = adjusted_combinations(solution, default, combined, weights)
        uncorrected = np.linalg.norm(combine_terms(rows, solution.influences[0]), axis=0)
        ratios, df = default.std_errors / np.where(uncorrected > 0, uncorrected, np.nan), default.df
    elif solution.system is not None:
        twin = twin_of(solution.system, solution.clusters.clusterings[0], rows)
        ratios, df = at_cells(twin.ratios, solution), at_cells(twin.df, solution)
        if solution.is_linear_in_outcomes:
            ratios = observed_ratios(solution.system, solution.clusters, rows)
    else:
        df = np.full(solution.values.shape, solution.clusters.count - 1.0)
        return np.full(df.shape, np.sqrt(small_sample_factor(solution, True))), df
    return ratios * reweighting_stretch(df), df


def _with_rows(combined: Estimates, rows: Ints, by_way: list[LeftOut]) -> Estimates:
    """An estimate that had no standard error gets none."""
    df = combined.df.copy()
    df[rows] = least_df(by_way)
    influences = []
    for way, own in zip(combined.influences, with_ways_joined(by_way), strict=True):
        values, null_slopes = way.values.copy(), way.null_slopes
        values[:, rows] = np.where(np.isnan(values[:, rows]), np.nan, own.influences)
        if null_slopes is not None and own.null_slopes is not None:
            null_slopes = null_slopes.copy()
            null_slopes[:, rows] = own.null_slopes
        influences.append(replace(way, values=values, null_slopes=null_slopes))
    return replace(combined, influences=tuple(influences), own_df=df)
