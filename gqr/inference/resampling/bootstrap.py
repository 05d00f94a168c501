"""Errors from refitting the second stage under random weights of the clusters."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats
from gqr.errors import IdentificationError, NotApplicableError
from gqr.inference.estimates import Estimates, Resampling
from gqr.inference.influences import Influences
from gqr.inference.resampling.draws import Draws
from gqr.inference.small_sample import small_sample_factor
from gqr.stage2.clusters import Clustering
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# Of a 64-bit hash, so many fit in a double beside the half that keeps a uniform variable inside (0, 1).
BITS = 52
# With fewer draws solved than this share, those that were say little of the rest.
LEAST_SOLVED = 0.5


def bootstrap(solution: Solution, estimates: Estimates, draws: Draws, threads: ThreadOptions) -> Estimates:
    """The same estimates with the centred draws as their influences.

    Each cluster's weight is multiplied by an exponential variable, so that no group or level ever drops out.
    """
    refit = solution.require_refit("The bootstrap")
    clusters = solution.clusters
    if clusters.is_two_way:
        raise NotApplicableError("The bootstrap draws one weight for each cluster, so it needs one-way clustering.")
    limits.check_memory(3.0 * draws.count * solution.values.size, f"Keeping {draws.count:,} draws", "Ask for fewer.")

    (clustering,) = clusters.clusterings
    weights = ClusterWeights.of(clustering, draws.seed)

    def one_draw(number: int) -> Floats:
        try:
            return refit(weights.draw(number)[clustering.codes])
        except IdentificationError:  # A tiny weight on the only cluster that identifies a term.
            return np.full(solution.values.shape, np.nan)

    values = np.array(threads.map(one_draw, range(draws.count), "bootstrap"))
    is_solved = np.isfinite(values)
    solved_counts = is_solved.sum(axis=0)
    # An estimate that had no variation has none under other weights either.
    has_error = np.isfinite(estimates.std_errors if estimates.influences else estimates.values)
    divisors = np.where(has_error & (solved_counts >= LEAST_SOLVED * draws.count), solved_counts, np.nan)
    means = np.where(is_solved, values, 0.0).sum(axis=0) / divisors
    centred = np.where(is_solved, values - means, 0.0) / np.sqrt(divisors - 1)
    influences = Influences({}, centred, small_sample_factor(solution, estimates.small_sample))
    failed_share = 1 - solved_counts[has_error].min(initial=draws.count) / draws.count
    return replace(
        estimates,
        influences=(influences,),
        small_sample=bool(estimates.small_sample),
        resampling=Resampling(draws, clustering.labels, clustering.count, is_needed=not solution.influences),
        failed_share=float(failed_share),
    )


def bootstrap_in_words(estimates: Estimates) -> str | None:
    """The source of the errors, if it is a bootstrap."""
    if estimates.resampling is None:
        return None
    return f"a weighted bootstrap with {estimates.resampling.draws.count:,} draws"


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
