"""Errors from refitting the second stage under random weights of the clusters."""

from dataclasses import replace

import numpy as np

from gqr import limits
from gqr.arrays import Floats
from gqr.errors import IdentificationError, NotApplicableError
from gqr.inference.cluster_weights import ClusterWeights
from gqr.inference.draws import Draws
from gqr.inference.estimates import Estimates, Resampling
from gqr.inference.influences import Influences
from gqr.inference.small_sample import small_sample_factor
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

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

    (clustering,) = clusters.ways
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
