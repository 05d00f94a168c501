"""From an estimator's solution to estimates with errors."""

from dataclasses import dataclass
from typing import Any, Self

from gqr import options
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences
from gqr.inference.jackknife import jackknife
from gqr.inference.no_variation import lacks_variation, rounding_errors, without_errors
from gqr.inference.small_sample import SmallSample, small_sample_factor
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions


@dataclass(frozen=True)
class InferenceOptions:
    small_sample: SmallSample
    level: float

    @classmethod
    def read(cls, *, small_sample: Any, level: Any) -> Self:
        if isinstance(small_sample, str):
            options.read_choice(small_sample, "small_sample, if not True or False,", ["jackknife"])
            return cls("jackknife", options.read_level(level))
        return cls(options.read_flag(small_sample, "small_sample"), options.read_level(level))


def infer(solution: Solution, chosen: InferenceOptions, threads: ThreadOptions) -> Estimates:
    if chosen.small_sample == "jackknife":
        influences = jackknife(solution, threads)
    else:
        factor = small_sample_factor(solution, chosen.small_sample)
        by_way = zip(solution.clusters.ways, solution.influences, strict=True)
        influences = tuple(Influences(way.labels, values, factor) for way, values in by_way)
    estimates = Estimates(
        terms=solution.terms,
        cells=solution.cells,
        values=solution.values,
        influences=influences,
        small_sample=chosen.small_sample,
        level=chosen.level,
    )
    rounding = rounding_errors(solution)
    return without_errors(estimates, lacks_variation(solution, rounding), rounding)
