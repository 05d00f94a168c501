"""Run estimators on one first stage and one common sample: estimate, infer, describe."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gqr.errors import GqrWarning, IdentificationError, OptionError, warn
from gqr.fitting.checks import sample as sample_checks
from gqr.fitting.checks.heaps import HEAPS
from gqr.fitting.checks.labels import lost_clusters
from gqr.fitting.checks.mass_points import with_ties
from gqr.fitting.checks.stuck_quantiles import off_mass_points
from gqr.fitting.describe import describe, role_in_fit
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.fitting.loading import load_summaries, open_data
from gqr.fitting.panel_unit import with_default_cluster
from gqr.fitting.settings import FirstStageOptions, Settings
from gqr.inference.infer import DEFAULT_DRAWS, InferenceOptions, infer
from gqr.io.source import Source
from gqr.results.results import Results
from gqr.sample import dropped
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.default_quantiles import within_reach
from gqr.stage1.saved.reuse import SavedFits
from gqr.stage1.summaries import Summaries, are_means
from gqr.stage1.summarise import FirstStagePlan
from gqr.stage2.clusters import Clusters
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

NOT_COMMON = "another method cannot use the group"


def fit_all(estimators: Sequence[Estimator], formula: str, data: Any, settings: Settings) -> list[Results]:
    """One result for each estimator. This is the whole of a fit, except for did and for a stage alone."""
    check_inference_options(estimators, settings)
    source, summaries = run_first_stage(estimators, formula, data, settings)
    return fit_summaries(estimators, summaries, source, settings)


def check_inference_options(estimators: Sequence[Estimator], settings: Settings) -> None:
    """Refuse what errors from the bootstrap cannot do, and its options where nothing would use them."""
    inference = settings.inference
    name = next((estimator.name for estimator in estimators if estimator.has_bootstrap_errors), None)
    if name is None and inference.draws != DEFAULT_DRAWS:
        raise OptionError(
            "draws= and seed= are for gqr.qq and random_coefficients=True, whose errors come from the bootstrap. "
            "For another fit, call its bootstrap()."
        )
    if name and inference.small_sample == "jackknife":
        raise OptionError(
            f"The errors of {name} come from the bootstrap, since the jackknife fails for a second stage that rests "
            'on exact quantiles. Use small_sample="auto", True or False.'
        )
    if name and len(settings.sample.cluster) > 1:
        raise OptionError(
            f"The errors of {name} come from the bootstrap, which draws one weight for each cluster. Cluster on one "
            "column."
        )


def run_first_stage(
    estimators: Sequence[Estimator], formula: str, data: Any, settings: Settings
) -> tuple[Source, Summaries]:
    first_stage = settings.first_stage
    micro = open_data(formula, data, settings.sample, first_stage.saved)
    for estimator in estimators:
        if first_stage.fitter.instruments_slopes and not estimator.takes_instrumented_slopes:
            raise OptionError(
                f'slopes="instrumented" is for endogenous terms that vary within groups, which {estimator.name} does '
                'not take. Use gqr.md, or in compare methods="md".'
            )
        estimator.check(micro.model_inputs.spec, first_stage.quantiles)
    summaries = load_summaries(micro, _plan(estimators, first_stage), settings.threads)
    sample_checks.check_data(summaries)
    if first_stage.has_default_quantiles:
        summaries = off_mass_points(within_reach(summaries))
    elif first_stage.saved and summaries.quantiles == first_stage.saved.summaries.quantiles:
        summaries = replace(summaries, omissions=first_stage.saved.summaries.omissions)
    return micro.source, with_default_cluster(summaries)


def fit_summaries(
    estimators: Sequence[Estimator], summaries: Summaries, source: Source, settings: Settings
) -> list[Results]:
    """Everything after the first stage."""
    data_warnings = list(lost_clusters(summaries))
    results, warnings = [], []
    for estimator, sample in zip(estimators, _common_sample(estimators, summaries), strict=True):
        fitted, own_warnings = fit_one(
            estimator, sample, source.labels, data_warnings, settings.inference, settings.threads
        )
        results.append(fitted)
        warnings += own_warnings
    warn_once_each(warnings)
    return results


def fit_one(
    estimator: Estimator,
    summaries: Summaries,
    labels: Mapping[str, str],
    data_warnings: Sequence[GqrWarning],
    inference: InferenceOptions,
    threads: ThreadOptions,
) -> tuple[Results, list[GqrWarning]]:
    """One estimator on groups that it can use, and the warnings that are yet to be issued."""
    if summaries.fitter.corrects_bias:
        estimator = estimator.offered(summaries.fitter)
        summaries = replace(summaries, fitter=estimator.fitter)
    solution = with_ties(estimate(estimator, summaries), summaries)
    estimates = infer(solution, inference, threads)
    sample_checks.refuse_swamping_values(summaries, estimates)
    fit = describe(estimator, summaries, solution, estimates, labels)
    notes = [*data_warnings, *sample_checks.fit_notes(summaries, solution, fit)]
    warnings = [*sample_checks.dropped_warnings(summaries), *(note for note in notes if isinstance(note, GqrWarning))]
    if solution.refit_holds_rows:
        solution = replace(solution, refit=None)
    model = FittedModel.of(estimator, summaries, inference)
    return Results(replace(fit, notes=tuple(map(str, notes))), solution, _model=model), warnings


def estimate(estimator: Estimator, summaries: Summaries) -> Solution:
    groups, model_inputs = summaries.groups, summaries.model_inputs
    clusters = Clusters.of(groups, model_inputs)
    try:
        if clusters.count < 2:
            raise IdentificationError("Standard errors need at least two clusters, and there is one.")
        solution = estimator.fit(summaries, clusters)
        sample_checks.check_enough_groups(summaries, solution)
    except IdentificationError as error:
        if not groups.dropped:
            raise
        raise IdentificationError(f"{error} {dropped.describe(groups.dropped)}") from None
    _refuse_ignored_options(estimator, summaries, solution)
    return replace(solution, terms=tuple(replace(term, role=role_in_fit(term, summaries)) for term in solution.terms))


def _refuse_ignored_options(estimator: Estimator, summaries: Summaries, solution: Solution) -> None:
    """A solution must account for the fixed effects, group weights and common slopes that the user asked for."""
    if summaries.model_inputs.spec.absorbed and not solution.absorbed:
        raise OptionError(f"{estimator.name} does not take fe(). Write C() for dummies.")
    if estimator.group_weights not in (None, solution.group_weights):
        raise OptionError(f"{estimator.name} does not take group_weights.")
    if summaries.fitter.shares_slopes and summaries.has_slope.any() and solution.common_slopes is None:
        raise OptionError(f'{estimator.name} does not allow for the error of slopes="common".')


def warn_once_each(warnings: Iterable[GqrWarning]) -> None:
    for warning in {str(warning): warning for warning in warnings}.values():
        warn(warning)


def _plan(estimators: Sequence[Estimator], first_stage: FirstStageOptions) -> FirstStagePlan:
    plan = _plan_as_given(estimators, first_stage)
    corrected = BiasCorrected(first_stage.fitter)
    if not (first_stage.may_correct and any(estimator.gains_from_correction for estimator in estimators)):
        return plan
    takers = [estimator.offered(corrected) for estimator in estimators]
    if_small = _plan_as_given(takers, replace(first_stage, fitter=corrected))
    if first_stage.saved is None:
        return replace(plan, if_small=if_small)
    return if_small if first_stage.saved.summaries.fitter.corrects_bias else plan


def _plan_as_given(estimators: Sequence[Estimator], first_stage: FirstStageOptions) -> FirstStagePlan:
    quantiles = first_stage.quantiles
    fitters = dict.fromkeys(fitter for estimator in estimators for fitter in estimator.fitters(quantiles))
    saved = None
    if first_stage.saved is not None:
        needs_every_group = any(estimator.uses_every_group for estimator in estimators)
        saved = SavedFits(first_stage.saved.summaries.at_quantiles(quantiles), needs_every_group)
    return FirstStagePlan(
        quantiles=quantiles,
        min_df=first_stage.min_df,
        fitters=tuple(fitters) if are_means(quantiles) else (*fitters, HEAPS),
        fitter=first_stage.fitter,
        saved=saved,
        usable_groups=partial(_usable_by_all, estimators),
        keeps_rows=any(estimator.needs_rows for estimator in estimators),
    )


def _usable_by_all(estimators: Sequence[Estimator], summaries: Summaries) -> Summaries:
    return _common_sample(estimators, summaries)[0]


def _common_sample(estimators: Sequence[Estimator], summaries: Summaries) -> list[Summaries]:
    """The same groups for each estimator, with its own account of those that were dropped."""
    samples = [summaries] * len(estimators)
    while True:  # Groups that leave can make others unusable, by moving a pooled mean.
        samples = [estimator.usable_groups(sample) for estimator, sample in zip(estimators, samples, strict=True)]
        if len(samples) == 1 or all(len(sample.groups) == len(summaries.groups) for sample in samples):
            return samples
        keys = [sample.groups.index for sample in samples]
        in_all = [np.all([own.isin(other) for other in keys], axis=0) for own in keys]
        if all(shared.all() for shared in in_all):
            return samples
        samples = [
            sample.without(~shared, NOT_COMMON, ordinary=True) for sample, shared in zip(samples, in_all, strict=True)
        ]
