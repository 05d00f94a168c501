"""From an estimator's solution to estimates with errors."""

from dataclasses import dataclass
from typing import Any, Self

from gqr import options
from gqr.inference.estimates import Estimates
from gqr.inference.influences import Influences
from gqr.inference.jackknife import jackknife
from gqr.inference.small_sample import SmallSample, small_sample_factor
from gqr.stage2.solution import Solution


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


def infer(solution: Solution, chosen: InferenceOptions) -> Estimates:
    if chosen.small_sample == "jackknife":
        influences = jackknife(solution)
    else:
        factor = small_sample_factor(solution, chosen.small_sample)
        by_way = zip(solution.clusters.ways, solution.influences, strict=True)
        influences = tuple(Influences(way.labels, values, factor) for way, values in by_way)
    return Estimates(
        terms=solution.terms,
        cells=solution.cells,
        values=solution.values,
        influences=influences,
        small_sample=chosen.small_sample,
        level=chosen.level,
    )
