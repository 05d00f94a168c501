"""The errors of quantiles that sit on a mass point: a top code, a minimum wage, or one of an outcome's few values.

A share of zero or one is a mass point too, for the groups' means.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.fitting.checks.heaps import heaps_of
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.stage1.summaries import Summaries, are_means
from gqr.stage2.rounding import DOUBLE_ROUNDING
from gqr.stage2.solution import Solution, Ties

# Where fewer groups tie, placebo tests hold their size without a bound on the errors.
MANY = 0.25
# The usual least count for taking a rare event's share as normal.
FEWEST_MOVING_CLUSTERS = 5
MOST = 0.5
OWN_BOUND = "the group's own floor or ceiling"


class MassPoint(NamedTuple):
    where: str
    holds: Bools  # (groups,) those whose quantile is on it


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


def _are_tied(summaries: Summaries) -> Bools:
    """`(quantiles,)`: where many groups have the same fit, or have their rows' quantile on a floor or a ceiling."""
    are_tied = np.zeros(len(summaries.quantiles), bool)
    for position, quantile in enumerate(summaries.quantiles):
        if quantile != "mean":
            values = summaries.chosen_fits[:, position, 0]
            bound_count = np.isfinite(_own_bounds(summaries, quantile)).sum()
            are_tied[position] = max(tie_count(values), bound_count) >= MANY * len(values)
    return are_tied


def _are_rare(solution: Solution, summaries: Summaries) -> Bools:
    """`(quantiles,)`: the shares of an event that the few clusters behind a term may all lack, or all have."""
    alike = np.zeros(len(summaries.quantiles))
    for position, place in enumerate(summaries.quantiles):
        if are_means([place]):
            means = summaries.chosen_fits[:, position, 0]
            alike[position] = max((means == 0).mean(), are_equal(means, np.ones(1)).mean())
    are_rare = alike >= MANY
    if not are_rare.any() or (counts := effective_clusters(solution)) is None:
        return np.zeros(len(alike), bool)
    return are_rare & (np.fmin.reduce(counts) * (1 - alike) < FEWEST_MOVING_CLUSTERS)


def _own_bounds(summaries: Summaries, quantile: float) -> Floats:
    """`(groups,)`: the group's own floor or ceiling, if its rows' quantile is heaped there; otherwise NaN."""
    if (heaps := heaps_of(summaries)) is None:
        return np.full(len(summaries.groups), np.nan)
    are_on = [heaps.floors.shares > quantile, heaps.ceilings.shares > 1 - quantile]
    return np.select(are_on, [heaps.floors.values, heaps.ceilings.values], np.nan)


def _mass_point(summaries: Summaries, position: int) -> MassPoint | None:
    """One that holds most groups' fits."""
    values = summaries.chosen_fits[:, position, 0]
    if found := shared_value(values, summaries, MOST):
        return found
    holds = are_equal(values, _own_bounds(summaries, float(summaries.quantiles[position])))
    return MassPoint(OWN_BOUND, holds) if holds.mean() > MOST else None


def tie_count(values: Floats) -> int:
    """How many of the values repeat another."""
    in_order = np.sort(values)
    return int(are_equal(in_order[1:], in_order[:-1]).sum())


def shared_value(values: Floats, summaries: Summaries, share: float) -> MassPoint | None:
    """One value, or one for each level of a key, that over `share` of the groups have. That is a half or more."""
    median = np.sort(values)[len(values) // 2]
    if (holds := are_equal(values, median)).mean() > share:
        return MassPoint(f"{median:g}", holds)
    for name, codes in _partitions(summaries):
        sizes = np.bincount(codes)
        medians = values[np.lexsort((values, codes))][np.cumsum(sizes) - sizes + sizes // 2]
        holds = are_equal(values, medians[codes])
        # Each level's median equals itself, which is no evidence.
        if holds.sum() - len(sizes) > share * len(values):
            return MassPoint(f"one value for each {name}", holds)
    return None


def _partitions(summaries: Summaries) -> Iterator[tuple[str, Ints]]:
    """What a mass point may move with: a top code with the period, or a real minimum wage with the year."""
    for name, labels in summaries.groups.labels.items():
        yield name, labels.factorize()[0]
    for column, means in zip(summaries.columns, summaries.means.T, strict=True):
        if summaries.coordinate(column) is None:
            yield f"value of {column}", np.unique(means, return_inverse=True)[1]


def are_equal(values: Floats, others: Floats) -> Bools:
    return np.abs(values - others) <= DOUBLE_ROUNDING * np.abs(others)
