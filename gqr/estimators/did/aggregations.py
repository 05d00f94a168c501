"""A roll-out's fits: one first stage and one sample, from which each aggregation is made when it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from gqr.errors import DataError, GqrWarning, IdentificationError
from gqr.estimators.did.estimator import Did
from gqr.estimators.did.plot_rollout import RolloutChart, plot_rollout
from gqr.estimators.did.pretrends import Leads
from gqr.estimators.did.rollout import rollout_of
from gqr.estimators.did.synthetic.plot_synthetic import SyntheticChart, plot_synthetic
from gqr.estimators.did.synthetic.weights import weights_frame
from gqr.estimators.did.targets import LEADS, is_lead
from gqr.fitting.checks.labels import lost_clusters
from gqr.fitting.keywords import Given
from gqr.fitting.pipeline import estimate, fit_one, run_first_stage, warn_once_each
from gqr.fitting.settings import Settings
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.infer import InferenceOptions, infer
from gqr.inference.resampling.bootstrap import bootstrap
from gqr.inference.resampling.draws import Draws
from gqr.report.record import Fit
from gqr.results import derived
from gqr.results.results import Results
from gqr.sample.dropped import TOO_FEW_ROWS, TOO_SMALL, EmptySampleError, describe
from gqr.stage1.summaries import Summaries
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions


def fit_staggered(formula: str, data: Any, given: Given, settings: Settings) -> Results:
    estimator = Did.of(given, settings)
    assert isinstance(estimator, Did)
    sample = settings.sample.of_rollout(given["unit"], given["time"], given.get("adopted"), given.get("dose"))
    try:
        source, summaries = run_first_stage([estimator], formula, data, replace(settings, sample=sample))
    except EmptySampleError as empty:
        if any(loss.reason in (TOO_SMALL, TOO_FEW_ROWS) and loss.rows == loss.groups for loss in empty.dropped):
            raise DataError(
                f"No rows are left. {describe(empty.dropped)} gqr.did takes quantiles within each unit and period, so "
                "it needs several rows in each, such as the people or the counties of a state."
            ) from None
        raise
    used = estimator.usable_groups(summaries)
    fits = Aggregations(
        estimator=replace(estimator, point=estimator.effect.point(used)),
        # The context may hold functions that cannot be pickled.
        summaries=replace(used, model_inputs=replace(used.model_inputs, context={})),
        labels=dict(source.labels),
        data_warnings=tuple(lost_clusters(summaries)),
        inference=settings.inference,
        threads=settings.threads,
    )
    return fits.aggregate(estimator.by)


@dataclass(frozen=True, kw_only=True)
class Aggregations:
    estimator: Did
    summaries: Summaries
    labels: Mapping[str, str]
    data_warnings: tuple[GqrWarning, ...]
    inference: InferenceOptions
    threads: ThreadOptions
    draws: Draws | None = None  # if the errors are a bootstrap's
    warned_of: frozenset[str] = frozenset()  # by the fits that this one comes from

    def aggregate(self, by: str) -> Results:
        estimator = replace(self.estimator, by=by)
        plain, warnings = fit_one(
            estimator, self.summaries, self.labels, self.data_warnings, self.inference, self.threads
        )
        warn_once_each(warning for warning in warnings if str(warning) not in self.warned_of)
        estimand = estimator.kind.estimand(rollout_of(self.summaries), by)
        if estimand and plain._fit.estimates.cells.are_thresholds:
            estimand = f"on the shares below thresholds, {estimand}"
        fit = self._with_leads(replace(plain._fit, is_staggered=True, estimand=estimand))
        fits = replace(self, warned_of=self.warned_of.union(map(str, warnings)))
        assert plain._solution is not None
        if self.draws is None:
            return replace(plain, _fit=fit, _staggered=fits)
        return fits.bootstrapped(fit, plain._solution, self.draws, self.threads)

    def bootstrapped(self, fit: Fit, solution: Solution, draws: Draws, threads: ThreadOptions) -> Results:
        """The pre-trend test, and the aggregations to come, rest on the same draws."""
        resampled = derived.bootstrapped(fit, solution, draws, threads)
        leads = fit.leads
        if leads is not None and _lead_names(fit):
            leads = _own_leads(resampled)
        elif isinstance(leads, Leads):
            leads = replace(leads, estimates=bootstrap(self._placebos(), leads.estimates, draws, threads))
        return Results(replace(resampled, leads=leads), solution, replace(self, draws=draws, threads=threads))

    def chart(self) -> RolloutChart:
        return RolloutChart.of(self.summaries.groups, rollout_of(self.summaries).columns)

    def plot_rollout(self, fit: Fit, labels: Mapping[str, str], ax: Any) -> Any:
        return plot_rollout(self.chart(), fit, labels, ax)

    def synthetic_weights(self, of: str) -> pd.DataFrame:
        return weights_frame(self.estimator.synthetic_study(self.summaries, "synthetic_weights"), of)

    def plot_synthetic(self, fit: Fit, quantiles: Any, cohort: Any, labels: Mapping[str, str], ax: Any) -> Any:
        study = self.estimator.synthetic_study(self.summaries, "plot_synthetic")
        return plot_synthetic(SyntheticChart.of(study), fit, quantiles, cohort, labels, ax)

    def _placebos(self) -> Solution:
        return estimate(replace(self.estimator, by=LEADS), self.summaries)

    def _with_leads(self, fit: Fit) -> Fit:
        """Callaway and Sant'Anna's are there to be tested even where they are no terms."""
        if _lead_names(fit):
            return replace(fit, leads=_own_leads(fit))
        if self.estimator.kind.takes_leads:
            return fit
        try:
            solution = self._placebos()
            estimates = infer(solution, self.inference, self.threads)
        except IdentificationError as error:  # There is no placebo, or the jackknife loses one with its only cluster.
            return replace(fit, notes=(*fit.notes, f"Pre-trends are not tested. {error}"))
        counts = effective_clusters(solution)
        assert counts is not None
        return replace(fit, leads=Leads(estimates, counts))


def _lead_names(fit: Fit) -> list[str]:
    return [term.name for term in fit.estimates.terms if is_lead(term)]


def _own_leads(fit: Fit) -> Leads:
    assert fit.effective_clusters is not None
    return Leads.among(fit.estimates, fit.effective_clusters, _lead_names(fit))
