"""Refits of the second stage under random weights of the clusters."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats
from gqr.errors import IdentificationError
from gqr.inference.resampling.draws import Draws
from gqr.stage2.clusters import Clustering
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# Of a 64-bit hash, so many fit in a double beside the half that keeps a uniform variable inside (0, 1).
BITS = 52
# With fewer draws solved than this share, those that were say little of the rest.
LEAST_SOLVED = 0.5


def centred_draws(
    solution: Solution, clustering: Clustering, has_error: Bools, draws: Draws, threads: ThreadOptions
) -> tuple[Floats, float]:
    """`(draws, terms, cells)`, whose cross-product is their covariance; and the largest share that had no solution."""
    refit = solution.require_refit("The bootstrap")
    weights = ClusterWeights.of(clustering, draws.seed)

    def one_draw(number: int) -> Floats:
        try:
            return refit(weights.draw(number)[clustering.codes])
        except IdentificationError:  # A tiny weight on the only cluster that identifies a term.
            return np.full(solution.values.shape, np.nan)

    return _centred(np.array(threads.map(one_draw, range(draws.count), "bootstrap")), has_error)


def quick_draws(solution: Solution, clustering: Clustering, has_error: Bools, draws: Draws) -> Floats:
    """The same draws, for a solution that can `refit_many`."""
    assert solution.refit_many is not None
    weights = ClusterWeights.of(clustering, draws.seed)
    multipliers = np.array([weights.draw(number)[clustering.codes] for number in range(draws.count)])
    values = solution.refit_many(multipliers)
    if (carried := solution.carried) is not None:
        values += np.array([carried.refit(lambda _: np.zeros(values.shape[1:]), own) for own in multipliers])
    return _centred(values, has_error)[0]


def _centred(values: Floats, has_error: Bools) -> tuple[Floats, float]:
    is_solved = np.isfinite(values)
    solved_counts = is_solved.sum(axis=0)
    divisors = np.where(has_error & (solved_counts >= LEAST_SOLVED * len(values)), solved_counts, np.nan)
    means = np.where(is_solved, values, 0.0).sum(axis=0) / divisors
    centred = np.where(is_solved, values - means, 0.0) / np.sqrt(divisors - 1)
    return centred, float(1 - solved_counts[has_error].min(initial=len(values)) / len(values))


@dataclass(frozen=True)
class ClusterWeights:
    """A label has the same weight in a draw, whichever other clusters the sample has, so two fits' draws pair up."""

    hashes: np.ndarray  # (clusters,) of the labels; without any, of the positions
    seed: int

    @classmethod
    def of(cls, clustering: Clustering, seed: int) -> Self:
        columns = [clustering.labels[name].tolist() for name in sorted(clustering.labels)]
        by_cluster = zip(*(columns or [range(clustering.count)]), strict=True)
        texts = [repr([_as_text(value) for value in label]) for label in by_cluster]
        return cls(pd.util.hash_array(np.array(texts, object), categorize=False), seed)

    def draw(self, number: int) -> Floats:
        """Standard exponential variables `(clusters,)`."""
        salt = np.random.SeedSequence([self.seed, number]).generate_state(1, np.uint64)
        bits = pd.util.hash_array(self.hashes ^ salt) >> np.uint64(64 - BITS)
        return -np.log((bits + 0.5) / 2.0**BITS)


def _as_text(value: Any) -> str:
    """The same for equal labels of different types, such as 7 and 7.0."""
    if isinstance(value, Real) and value % 1 == 0:
        return str(round(value))
    if isinstance(value, pd.Timestamp) and value.tz is not None:
        return str(value.tz_convert("UTC"))
    return str(value)
