"""A roll-out's fits: one first stage and one sample, from which each aggregation is made when it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from gqr.errors import GqrWarning, IdentificationError
from gqr.estimators import diagnostics
from gqr.estimators.difference_in_differences import Did, rollout_of
from gqr.estimators.pipeline import estimate, fit_sample, run_first_stage, warn_once_each
from gqr.estimators.shared_options import FirstStageOptions, SampleOptions
from gqr.inference import pretrends
from gqr.inference.draws import Draws
from gqr.inference.estimates import Estimates
from gqr.inference.infer import InferenceOptions, infer
from gqr.results.single import Results
from gqr.stage1.summaries import Summaries
from gqr.stage2.rollout_chart import RolloutChart
from gqr.stage2.targets import LEADS, is_lead
from gqr.threads import ThreadOptions


def fit_staggered(
    estimator: Did,
    formula: str,
    data: Any,
    sample: SampleOptions,
    first_stage: FirstStageOptions,
    inference: InferenceOptions,
    threads: ThreadOptions,
) -> Results:
    estimator = replace(estimator, first_stage=first_stage.fitter)
    source, summaries = run_first_stage([estimator], formula, data, sample, first_stage, threads)
    used = estimator.usable_groups(summaries)
    fits = Aggregations(
        estimator=replace(estimator, point=estimator.effect.point(used)),
        # The context may hold functions that cannot be pickled.
        sample=replace(used, request=replace(used.request, context={})),
        labels=dict(source.labels),
        data_warnings=tuple(diagnostics.data_warnings(summaries, source, estimator.group_weights)),
        inference=inference,
        threads=threads,
    )
    return fits.aggregate(estimator.by)


@dataclass(frozen=True, kw_only=True)
class Aggregations:
    estimator: Did
    sample: Summaries
    labels: Mapping[str, str]
    data_warnings: tuple[GqrWarning, ...]
    inference: InferenceOptions
    threads: ThreadOptions
    draws: Draws | None = None  # if the errors are a bootstrap's
    warned_of: frozenset[str] = frozenset()  # by the fits that this one comes from

    def aggregate(self, by: str) -> Results:
        estimator = replace(self.estimator, by=by)
        plain, warnings = fit_sample(
            estimator, self.sample, self.labels, self.data_warnings, self.inference, self.threads
        )
        warn_once_each(warning for warning in warnings if str(warning) not in self.warned_of)
        fit = replace(plain._fit, is_staggered=True, leads=self._leads(plain._estimates))
        results = Results(fit, plain._solution, replace(self, warned_of=self.warned_of.union(map(str, warnings))))
        if self.draws is None:
            return results
        return results.bootstrap(
            self.draws.count, self.draws.seed, threads=self.threads.count, progress=self.threads.shows_progress
        )

    def bootstrapped(self, draws: Draws, threads: ThreadOptions) -> Self:
        return replace(self, draws=draws, threads=threads)

    def chart(self) -> RolloutChart:
        return RolloutChart.of(self.sample.groups, rollout_of(self.sample).columns)

    def _leads(self, estimates: Estimates) -> Estimates | None:
        """Callaway and Sant'Anna's are there to be tested even where they are no terms."""
        names = [term.name for term in estimates.terms if is_lead(term)]
        if names or self.estimator.imputes:
            return pretrends.among(estimates, names)
        try:
            return infer(estimate(replace(self.estimator, by=LEADS), self.sample), self.inference, self.threads)
        except IdentificationError:  # There is no placebo, or the jackknife loses one with its only cluster.
            return None
