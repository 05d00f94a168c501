"""Errors from refitting the second stage under random weights of the clusters."""

from dataclasses import replace

import numpy as np

from gqr import limits
from gqr.errors import NotApplicableError
from gqr.inference.adjusted.derived import with_adjusted_draws
from gqr.inference.estimates import Estimates, Resampling
from gqr.inference.influences import Influences
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.reweighting import centred_draws
from gqr.inference.small_sample import small_sample_factor
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions


def bootstrap(solution: Solution, estimates: Estimates, draws: Draws, threads: ThreadOptions) -> Estimates:
    """The same estimates with the centred draws as their influences.

    Each cluster's weight is multiplied by an exponential variable, so that no group or level ever drops out.
    """
    solution.require_refit("The bootstrap")
    clusters = solution.clusters
    if clusters.is_two_way:
        raise NotApplicableError("The bootstrap draws one weight for each cluster, so it needs one-way clustering.")
    limits.check_memory(3.0 * draws.count * solution.values.size, f"Keeping {draws.count:,} draws", "Ask for fewer.")

    (clustering,) = clusters.clusterings
    # An estimate that had no variation has none under other weights either.
    has_error = np.isfinite(estimates.std_errors if estimates.influences else estimates.values)
    centred, failed_share = centred_draws(solution, clustering, has_error, draws, threads)
    if estimates.is_adjusted:
        estimates = with_adjusted_draws(solution, estimates, centred)
    else:
        influences = Influences({}, centred, small_sample_factor(solution, estimates.small_sample))
        estimates = replace(estimates, influences=(influences,), small_sample=bool(estimates.small_sample))
    return replace(
        estimates,
        resampling=Resampling(draws, clustering.labels, clustering.count, is_needed=not solution.influences),
        failed_share=failed_share,
    )


def bootstrap_in_words(estimates: Estimates) -> str | None:
    """The source of the errors, if it is a bootstrap."""
    if estimates.resampling is None:
        return None
    return f"a weighted bootstrap with {estimates.resampling.draws.count:,} draws"
