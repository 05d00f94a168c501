"""What a fit keeps so that it can be made again at other quantiles."""

from dataclasses import dataclass, replace
from typing import Self

from gqr.estimators.estimator import Estimator
from gqr.inference.infer import InferenceOptions
from gqr.sample.reassigned import kept_context
from gqr.stage1.summaries import Summaries


@dataclass(frozen=True)
class Origin:
    estimator: Estimator
    sample: Summaries  # without its fits and rows
    inference: InferenceOptions

    @classmethod
    def of(cls, estimator: Estimator, sample: Summaries, inference: InferenceOptions) -> Self:
        request = replace(sample.request, context=kept_context(sample.request))
        return cls(estimator, replace(sample, request=request, fits={}, rows=None), inference)
