"""A lower bound on the default errors at quantiles where many groups tie, and for the shares of rare events.

It is gqr's own, with no published theory. A few treated groups can all sit on a mass point by chance. They then show no
variation, and a clustered error comes from the others alone. So it is raised to what it would be if every cluster's
residuals were of the average size, as the score test of two proportions pools their variances.
"""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.inference.estimates import Estimates
from gqr.stage2.solution import Solution

# A cluster with less than this share of the largest Σv² is one that the estimate does not use.
UNUSED = 1e-10


def with_pooled_errors(estimates: Estimates, solution: Solution, combinations: Floats | None = None) -> Estimates:
    """`estimates` are the solution's, or its `combinations` `(new terms, terms)`."""
    ties = solution.ties
    if ties is None or not ties.are_tied.any() or not solution.linear_forms or estimates.resampling is not None:
        return estimates
    form = solution.linear_forms[0]
    squares = form.weights_on_quantiles(combinations) ** 2
    influences = []
    for way, own in zip(solution.clusters.clusterings, estimates.influences, strict=True):
        stretches = np.ones(estimates.values.shape)
        for term, column in enumerate(squares.T):
            sizes = np.bincount(way.codes[form.group_of_row], column, way.count)
            stretches[term, ties.are_tied] = _stretches(own.values[:, term, ties.are_tied], sizes)
        null_slopes = None if own.null_slopes is None else own.null_slopes * stretches
        influences.append(replace(own, values=own.values * stretches, null_slopes=null_slopes))
    return replace(estimates, influences=tuple(influences))


def _stretches(influences: Floats, sizes: Floats) -> Floats:
    """`(cells,)`, from `influences` `(clusters, cells)` and the clusters' Σv². None counts for more than the median."""
    is_used = sizes > UNUSED * sizes.max()
    if not is_used.any():
        return np.ones(influences.shape[1])
    sizes, squares = sizes[is_used], influences[is_used] ** 2
    counted = np.minimum(sizes, np.median(sizes))
    pooled = (counted / sizes) @ squares / counted.sum() * sizes.sum()
    clustered = (influences**2).sum(axis=0)
    return np.sqrt(np.fmax(pooled / np.where(clustered > 0, clustered, np.nan), 1.0))
