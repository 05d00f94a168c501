"""The distinct outcomes of all parts together, with their weights.

One part's tally is complete. Of many parts with many values, each sends short runs of neighbours as one, at their
mean, and then in full the values near the quantiles that are wanted. So those quantiles, the heaps and the mean are
exact, and what else depends on ranks is off by less than a run.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.partitions.results import PartitionResults

# All parts together send about this many values, but each may send this many.
MOST_VALUES = 2**20
LEAST_OF_A_PART = 2**13
# So many at either end stay apart, since a long tail's values are far from their mean.
TAIL_VALUES = 500
NOWHERE = np.empty((0, 2))


@dataclass(frozen=True)
class Tally:
    values: Floats  # rising
    counts: Ints  # of rows
    weights: Floats  # (kinds, values); the population's come first
    are_runs: Bools  # such a value is the mean of several

    @classmethod
    def of(cls, outcomes: Floats, weights: Sequence[Floats], order: Ints | None = None) -> Self:
        """`order` sorts the outcomes."""
        order = np.argsort(outcomes) if order is None else order
        values = outcomes[order]
        firsts = _firsts(values)
        if len(firsts) == len(values):  # A continuous outcome is spared the sums.
            sorted_weights = np.array([own[order] for own in weights])
            return cls(values, np.broadcast_to(1, len(values)), sorted_weights, np.zeros(len(values), bool))
        sums = np.array([np.add.reduceat(own[order], firsts) for own in weights])
        return cls(values[firsts], np.diff(firsts, append=len(values)), sums, np.zeros(len(firsts), bool))

    def shortened(self, most: int, in_full: Floats = NOWHERE) -> "Tally":
        """To about `most` values. A heap stays apart, as do the values in the ranges `in_full` and next to them."""
        values, counts = self.values, self.counts
        if len(values) <= most:
            return self
        run = counts.sum() / most
        is_apart = counts >= max(run, 2)
        is_apart[:TAIL_VALUES] = is_apart[-TAIL_VALUES:] = True
        for low, high in in_full:
            is_apart[max(np.searchsorted(values, low) - 1, 0) : np.searchsorted(values, high, "right") + 1] = True
        firsts = np.flatnonzero((np.diff(np.cumsum(counts) // run, prepend=-1) > 0) | is_apart | np.roll(is_apart, 1))
        are_runs = np.diff(firsts, append=len(values)) > 1
        weights = np.add.reduceat(self.weights, firsts, axis=1)
        has_mean = are_runs & (weights[0] > 0)
        means = np.divide(np.add.reduceat(self.weights[0] * values, firsts), weights[0], values[firsts], where=has_mean)
        return Tally(means, np.add.reduceat(counts, firsts), weights, are_runs | self.are_runs[firsts])


def pooled(tallies: PartitionResults[Tally], probabilities: Any, thresholds: Any = ()) -> Tally:
    """It is complete round the population's quantiles at these `probabilities`, and round the `thresholds`."""
    if len(tallies) == 1:
        return next(iter(tallies))
    shortened = partial(Tally.shortened, most=max(MOST_VALUES // len(tallies), LEAST_OF_A_PART))
    parts = list(tallies.map(shortened))
    rough = _joined(parts)
    if not rough.are_runs.any():
        return rough
    # At any value, each part has at most one run that lies partly on the wrong side.
    slack = sum(part.weights[0, part.are_runs].max(initial=0.0) for part in parts)
    ends = np.searchsorted(np.cumsum(rough.weights[0]), np.add.outer(probabilities, [-2 * slack, 2 * slack]))
    in_full = np.vstack([rough.values.take(ends, mode="clip"), np.outer(thresholds, [1, 1])])
    return _joined(list(tallies.map(partial(shortened, in_full=in_full))))


def _joined(parts: Sequence[Tally]) -> Tally:
    values = np.concatenate([part.values for part in parts])
    order = np.argsort(values, kind="stable")  # It merges the parts, which are sorted.
    firsts = _firsts(values[order])
    counts, weights, are_runs = (
        np.add.reduceat(np.concatenate([getattr(part, name) for part in parts], axis=-1)[..., order], firsts, axis=-1)
        for name in ("counts", "weights", "are_runs")
    )
    return Tally(values[order[firsts]], counts, weights, are_runs > 0)


def _firsts(rising: Floats) -> Ints:
    return np.flatnonzero(np.append(True, rising[1:] != rising[:-1]))
