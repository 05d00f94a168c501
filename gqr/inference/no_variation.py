"""Estimates whose standard error would be rounding error. They get none: their influences are NaN."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.inference.effective_clusters import FEW_EFFECTIVE_CLUSTERS, effective_clusters
from gqr.inference.estimates import Estimates
from gqr.inference.hidden_shocks import terms_blind_to_shocks
from gqr.stage2.solution import Solution


def rounding_errors(solution: Solution) -> Floats:
    """`(terms, cells)`: the size below which an estimate, or its standard error, is rounding."""
    if not solution.linear_forms:
        return np.zeros(solution.values.shape)
    return np.hstack([form.rounding_errors() for form in solution.linear_forms])


def lacks_variation(solution: Solution, estimates: Estimates, rounding: Floats) -> Bools:
    """`(terms, cells)`: where the residuals are rounding, or the clusters' influences cancel."""
    by_way = solution.influences or [draws.values for draws in estimates.influences]
    squares = [np.einsum("ckt,ckt->kt", influences, influences) for influences in by_way]
    return (np.max(squares, axis=0) <= rounding**2) | _are_blind_to_shocks(solution)[:, None]


def _are_blind_to_shocks(solution: Solution) -> Bools:
    """`(terms,)`. Only a term that rests on few clusters can be, so ordinary fits are spared the work."""
    counts = effective_clusters(solution)
    has_few = counts is not None and (counts < FEW_EFFECTIVE_CLUSTERS).any()
    if has_few and solution.are_blind_to_shocks is not None:
        return solution.are_blind_to_shocks()
    if not has_few or solution.system is None:
        return np.zeros(len(solution.terms), bool)
    blind = terms_blind_to_shocks(solution.system, solution.clusters)
    return np.array([term.name in blind for term in solution.terms])


def without_errors(estimates: Estimates, lacking: Bools, rounding: Floats) -> Estimates:
    """With no standard error where it is `lacking`, and there an estimate of zero if it is only rounding."""
    if not lacking.any():
        return estimates
    return replace(
        estimates,
        values=np.where(lacking & (np.abs(estimates.values) <= rounding), 0.0, estimates.values),
        influences=tuple(replace(way, values=np.where(lacking, np.nan, way.values)) for way in estimates.influences),
    )
