"""The first stage on Dask, with as few reads of the data as its plan allows.

A plain fit takes one. So does bias_correction="auto" if it corrects nothing, since each partition is surveyed while it
is fitted. The correction itself pools all partitions, so it takes a second, which starts from the fits of the first.
"""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from gqr.partitions.common_slopes import with_common_slopes
from gqr.partitions.mapping import Mapped, PartitionSamples
from gqr.partitions.merge import merge
from gqr.partitions.survey import Survey, settled
from gqr.sample.build import Sample
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.fitters import Fitter, with_needs
from gqr.stage1.summaries import Summaries, are_means
from gqr.stage1.summarise import FirstStagePlan, factorise, summarise
from gqr.stage1.thresholds import EVERY_THRESHOLD, OutcomeValues, every_threshold
from gqr.threads import ThreadOptions


class _FirstLook(NamedTuple):
    survey: Survey
    summaries: Summaries  # with the uncorrected fits, unless the correction is certain


def summarise_partitions(samples: PartitionSamples, plan: FirstStagePlan, threads: ThreadOptions) -> Summaries:
    model_inputs = samples.model_inputs
    if plan.quantiles == EVERY_THRESHOLD:
        plan = replace(plan, quantiles=every_threshold(list(samples.map(_outcome_values).results)))
    if plan.fitter.shares_slopes:
        return with_common_slopes(samples, plan, threads)
    if are_means(plan.quantiles) or not (plan.if_small or plan.fitter.corrects_bias):
        plan = replace(plan, if_small=None, keeps_saved_fits=True)
        return _merged(samples.map(partial(summaries_of, model_inputs, plan)))

    survey_in_full = partial(_survey_in_full, model_inputs, plan)
    first = samples.map(partial(_look, model_inputs, plan))
    surveys = first.results.map(attrgetter("survey"))
    chosen = settled(plan, list(surveys), lambda: list(samples.map(survey_in_full).results))
    if not chosen.fitter.corrects_bias:
        summaries = _merged(first.map(attrgetter("summaries")))
        return replace(summaries, choices=chosen.choices, has_counts=chosen.has_counts)
    unwanted = set(with_needs(plan.fitters)) - set(with_needs(chosen.fitters))
    return _merged(samples.map(partial(_correct, model_inputs, chosen, unwanted), earlier=first))


def _outcome_values(sample: Sample, threads: ThreadOptions) -> OutcomeValues:
    return OutcomeValues.of(sample)


def _look(model_inputs: ModelInputs, plan: FirstStagePlan, sample: Sample, threads: ThreadOptions) -> _FirstLook:
    step = factorise if plan.if_small is None else summarise
    summaries, regressions = step(sample, model_inputs, replace(plan, if_small=None), threads)
    return _FirstLook(Survey.of(summaries, regressions), summaries)


def _survey_in_full(model_inputs: ModelInputs, plan: FirstStagePlan, sample: Sample, threads: ThreadOptions) -> Survey:
    return Survey.of(*factorise(sample, model_inputs, plan, threads), in_full=True)


def summaries_of(model_inputs: ModelInputs, plan: FirstStagePlan, sample: Sample, threads: ThreadOptions) -> Summaries:
    return summarise(sample, model_inputs, plan, threads)[0]


def _correct(
    model_inputs: ModelInputs,
    plan: FirstStagePlan,
    unwanted: set[Fitter],
    sample: Sample,
    threads: ThreadOptions,
    first: _FirstLook,
) -> Summaries:
    earlier = {fitter: fits for fitter, fits in first.summaries.fits.items() if fitter not in unwanted}
    return summarise(sample, model_inputs, plan, threads, earlier)[0]


def _merged(mapped: Mapped[Summaries]) -> Summaries:
    if len(mapped.results) == 1 and not mapped.dropped_in_empty_sets:
        (summaries,) = mapped.results
        return replace(summaries, incomplete_clusters=mapped.incomplete_clusters)
    return merge(mapped.results, mapped.dropped_in_empty_sets, mapped.incomplete_clusters)
