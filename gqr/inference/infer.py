"""From an estimator's solution to estimates with errors."""

from dataclasses import dataclass, replace
from typing import Any, Self

from gqr import options
from gqr.inference.adjusted.adjust import adjusted
from gqr.inference.adjusted.ties import with_pooled_errors
from gqr.inference.checks.no_variation import lacks_variation, rounding_errors, without_errors
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences
from gqr.inference.instruments.weak_terms import are_untested
from gqr.inference.resampling.bootstrap import bootstrap
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.jackknife import jackknife
from gqr.inference.resampling.placebos import with_placebo_errors
from gqr.inference.small_sample import SmallSample, small_sample_factor
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# For an estimator whose errors are the bootstrap's. A standard error is then within about 5% of its limit.
DRAWS = 200
DEFAULT_DRAWS = Draws(DRAWS, seed=0)


@dataclass(frozen=True)
class InferenceOptions:
    small_sample: SmallSample
    level: float
    draws: Draws = DEFAULT_DRAWS

    @classmethod
    def read(cls, *, small_sample: Any, level: Any, draws: Any = DRAWS, seed: Any = 0) -> Self:
        if isinstance(small_sample, str):
            options.read_choice(small_sample, "small_sample, if not True or False,", ["auto", "jackknife"])
        else:
            small_sample = options.read_flag(small_sample, "small_sample")
        return cls(small_sample, options.read_level(level), Draws.read(draws=draws, seed=seed))


def infer(solution: Solution, chosen: InferenceOptions, threads: ThreadOptions) -> Estimates:
    estimates = Estimates(
        terms=solution.terms,
        cells=solution.cells,
        values=solution.values,
        influences=(),
        small_sample=chosen.small_sample,
        level=chosen.level,
    )
    if solution.placebos is not None:
        return with_placebo_errors(estimates, solution.placebos, solution.clusters)
    if not solution.influences:
        estimates = bootstrap(solution, estimates, chosen.draws, threads)
    elif estimates.is_adjusted:
        estimates = with_pooled_errors(adjusted(solution, estimates, threads), solution)
    elif chosen.small_sample == "jackknife":
        estimates = replace(estimates, influences=jackknife(solution, threads))
    else:
        factor = small_sample_factor(solution, chosen.small_sample)
        by_way = zip(solution.clusters.clusterings, solution.influences, strict=True)
        estimates = replace(estimates, influences=tuple(Influences(way.labels, own, factor) for way, own in by_way))
    rounding = rounding_errors(solution)
    lacking = lacks_variation(solution, estimates, rounding)
    lacking |= are_untested(solution, estimates)[:, None]
    if estimates.is_adjusted and solution.ties is not None:
        lacking |= solution.ties.are_held
    return without_errors(estimates, lacking, rounding)
