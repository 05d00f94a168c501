"""Quantiles that sit on a mass point: a top code, a minimum wage, or one of an outcome's few values.

A share of zero or one is a mass point too, for the groups' means.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import GqrWarning, InferenceWarning, counted, listing
from gqr.fitting.checks.heaps import ROWS_PER_VALUE, heaps_of
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.estimates import Estimates
from gqr.stage1.summaries import Summaries, are_means
from gqr.stage2.rounding import DOUBLE_ROUNDING
from gqr.stage2.solution import Solution, Ties

# Where fewer groups tie, placebo tests hold their size without a bound on the errors.
MANY = 0.25
# The usual least count for taking a rare event's share as normal.
FEWEST_MOVING_CLUSTERS = 5


class _MassPoint(NamedTuple):
    """One that holds most groups' quantile."""

    where: str
    holds: Bools  # (groups,)


def with_ties(solution: Solution, summaries: Summaries) -> Solution:
    """With the cells whose default errors need a lower bound, and the estimates that get none."""
    repeats = len(solution.cells) // len(summaries.quantiles)
    if are_means(summaries.quantiles):
        if solution.ties is not None or not (are_rare := _are_rare(solution, summaries)).any():
            return solution
        return replace(solution, ties=Ties(are_rare.repeat(repeats), np.zeros(solution.values.shape, bool)))
    are_tied = _are_tied(summaries)
    are_held = np.zeros((len(solution.terms), len(are_tied)), bool)
    for position in np.flatnonzero(are_tied).tolist():
        if mass_point := _mass_point(summaries, position):
            moving = (len(np.unique(way.codes[~mass_point.holds])) for way in solution.clusters.clusterings)
            are_held[:, position] = min(moving) < FEWEST_MOVING_CLUSTERS
    are_held = are_held.repeat(repeats, axis=1)
    if (slopes := solution.common_slopes) is not None:  # Only ties in the outcome leave one at exactly zero.
        is_slope = np.array([slopes.is_slope(term) for term in range(len(solution.terms))])
        are_held |= is_slope[:, None] & (solution.values == 0)
    if solution.ties is not None:
        are_held |= solution.ties.are_held
    return replace(solution, ties=Ties((are_tied | _are_rare(solution, summaries)).repeat(repeats), are_held))


def few_values(summaries: Summaries) -> Iterator[GqrWarning]:
    heaps = heaps_of(summaries)
    if heaps is not None and 1 < np.nanmax(heaps.value_counts) <= summaries.groups.sizes.sum() / ROWS_PER_VALUE:
        yield InferenceWarning(
            "The outcome has few values, so its quantiles jump from one to the next or do not move, and can hide an "
            'effect or inflate it. Fit the shares under those values with below="all", in gqr.md, gqr.clp or gqr.did.'
        )


def mass_points(summaries: Summaries, estimates: Estimates) -> Iterator[GqrWarning]:
    """Quantiles that still have errors, but are on a mass point in most groups."""
    if are_means(summaries.quantiles) or any(few_values(summaries)):
        return
    has_errors = np.isfinite(estimates.std_errors).any(axis=0).reshape(len(summaries.quantiles), -1).any(axis=1)
    found = [
        f"the quantile {summaries.quantiles[position]} is {mass_point.where} in {mass_point.holds.sum():,}"
        for position in np.flatnonzero(has_errors & _are_tied(summaries)).tolist()
        if (mass_point := _mass_point(summaries, position))
    ]
    if found:
        yield InferenceWarning(
            f"Of {counted(len(summaries.groups), 'group')}, {listing(found, 3)}, as with a top code or a minimum wage. "
            "It can move there only with that value, so the estimates understate what moves beyond it. Choose "
            "quantiles away from it, or fit the shares around it with below=."
        )


def _are_tied(summaries: Summaries) -> Bools:
    """`(quantiles,)`: where many groups have the same fit, or have their rows' quantile on a floor or a ceiling."""
    are_tied = np.zeros(len(summaries.quantiles), bool)
    for position, quantile in enumerate(summaries.quantiles):
        if quantile != "mean":
            in_order = np.sort(summaries.chosen_fits[:, position, 0])
            tie_count = _are_equal(in_order[1:], in_order[:-1]).sum()
            bound_count = np.isfinite(_own_bounds(summaries, quantile)).sum()
            are_tied[position] = max(tie_count, bound_count) >= MANY * len(in_order)
    return are_tied


def _are_rare(solution: Solution, summaries: Summaries) -> Bools:
    """`(quantiles,)`: the shares of an event that the few clusters behind a term may all lack, or all have."""
    means = summaries.chosen_fits[:, :, 0]
    alike = np.maximum((means == 0).mean(axis=0), _are_equal(means, np.ones(1)).mean(axis=0))
    are_rare = (alike >= MANY) & [are_means([place]) for place in summaries.quantiles]
    if not are_rare.any() or (counts := effective_clusters(solution)) is None:
        return np.zeros(len(alike), bool)
    return are_rare & (np.fmin.reduce(counts) * (1 - alike) < FEWEST_MOVING_CLUSTERS)


def _own_bounds(summaries: Summaries, quantile: float) -> Floats:
    """`(groups,)`: the group's own floor or ceiling, if its rows' quantile is heaped there; otherwise NaN."""
    heaps = heaps_of(summaries)
    # An outcome that varies within no group is the groups' own, and no bound holds it.
    if heaps is None or np.array_equal(heaps.floors, heaps.ceilings):
        return np.full(len(summaries.groups), np.nan)
    are_on = [heaps.floor_shares > quantile, heaps.ceiling_shares > 1 - quantile]
    return np.select(are_on, [heaps.floors, heaps.ceilings], np.nan)


def _mass_point(summaries: Summaries, position: int) -> _MassPoint | None:
    values = summaries.chosen_fits[:, position, 0]
    median = np.sort(values)[len(values) // 2]
    if (holds := _are_equal(values, median)).mean() > 0.5:
        return _MassPoint(f"{median:g}", holds)
    for name, codes in _partitions(summaries):
        sizes = np.bincount(codes)
        medians = values[np.lexsort((values, codes))][np.cumsum(sizes) - sizes + sizes // 2]
        holds = _are_equal(values, medians[codes])
        # Each level's median equals itself, which is no evidence.
        if 2 * (holds.sum() - len(sizes)) > len(values):
            return _MassPoint(f"one value for each {name}", holds)
    holds = _are_equal(values, _own_bounds(summaries, float(summaries.quantiles[position])))
    return _MassPoint("the group's own floor or ceiling", holds) if holds.mean() > 0.5 else None


def _partitions(summaries: Summaries) -> Iterator[tuple[str, Ints]]:
    """What a mass point may move with: a top code with the period, or a real minimum wage with the year."""
    for name, labels in summaries.groups.labels.items():
        yield name, labels.factorize()[0]
    for column, means in zip(summaries.columns, summaries.means.T, strict=True):
        if summaries.coordinate(column) is None:
            yield f"value of {column}", np.unique(means, return_inverse=True)[1]


def _are_equal(values: Floats, others: Floats) -> Bools:
    return np.abs(values - others) <= DOUBLE_ROUNDING * np.abs(others)
