"""A pass over all partitions before the fits, for what the bias correction and below="all" must know."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.expressions.term_state import TermState
from gqr.formula.columns import Column
from gqr.io.frames import is_dask
from gqr.partitions.mapping import MicroData, map_groups
from gqr.sample.build import Sample
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.correction.pool import Extremes, Pool, PooledSlopes, heaped_bounds
from gqr.stage1.correction.rule import MOST_ROWS
from gqr.stage1.correction.spread import SpreadMoments
from gqr.stage1.correction.tabulation import TieCounts
from gqr.stage1.summaries import are_means
from gqr.stage1.summarise import FirstStagePlan, factorise
from gqr.stage1.thresholds import EVERY_THRESHOLD, OutcomeValues, every_threshold
from gqr.threads import ThreadOptions


class _Survey(NamedTuple):
    """Of one partition."""

    sizes: Ints
    weight_sums: Floats
    ranks: Ints
    ties: TieCounts
    extremes: Extremes
    columns: dict[int, Column]  # those that vary in it, by their position in the design
    has_slopes: bool
    moments: SpreadMoments  # of the groups that are small enough to correct


def surveyed(
    micro: MicroData, plan: FirstStagePlan, term_state: TermState | None, threads: ThreadOptions
) -> FirstStagePlan:
    """A plan under which each partition corrects its groups as one frame would. In memory, the plan itself."""
    if not is_dask(micro.data):
        return plan
    if plan.quantiles == EVERY_THRESHOLD:
        by_partition = map_groups(micro, _outcome_values, term_state, threads).results
        plan = replace(plan, quantiles=every_threshold(list(by_partition)))
    if are_means(plan.quantiles) or not (plan.if_small or plan.fitter.corrects_bias):
        return replace(plan, if_small=None, keeps_saved_fits=True)
    surveys = list(map_groups(micro, partial(_survey, micro.model_inputs, plan), term_state, threads).results)
    columns = {position: column for survey in surveys for position, column in survey.columns.items()}
    positions = sorted(columns)
    sizes, ranks = np.concatenate([one.sizes for one in surveys]), np.concatenate([one.ranks for one in surveys])
    weight_sums = np.concatenate([one.weight_sums for one in surveys])
    plan = plan.for_sample(sizes, weight_sums, ranks, columns.values(), lambda: [one.ties for one in surveys])
    if not plan.fitter.corrects_bias:
        return plan
    has_slopes = any(survey.has_slopes for survey in surveys)
    pool = Pool(
        bounds=heaped_bounds([survey.extremes for survey in surveys]),
        columns=tuple(columns[position] for position in positions),
        slopes=PooledSlopes.of(_joined(surveys, positions)) if has_slopes else None,
    )
    pooled = BiasCorrected(plan.fitter.uncorrected, pool)
    return replace(plan, fitters=tuple(pooled if fitter == pooled else fitter for fitter in plan.fitters))


def _outcome_values(sample: Sample, threads: ThreadOptions) -> OutcomeValues:
    return OutcomeValues.of(sample)


def _survey(model_inputs: ModelInputs, plan: FirstStagePlan, sample: Sample, threads: ThreadOptions) -> _Survey:
    summaries, regressions = factorise(sample, model_inputs, plan, threads)
    moments, _ = SpreadMoments.of(regressions.take(np.flatnonzero(regressions.sizes <= MOST_ROWS)))
    return _Survey(
        sizes=regressions.sizes,
        weight_sums=summaries.groups.weight_sums,
        ranks=plan.fitter.ranks(regressions.r_factors),
        ties=TieCounts.of(regressions),
        extremes=Extremes.of(regressions),
        columns=dict(zip(summaries.varying, summaries.varying_columns, strict=True)),
        has_slopes=regressions.have_slopes,
        moments=moments,
    )


def _joined(surveys: Sequence[_Survey], positions: list[int]) -> SpreadMoments:
    """The groups of all partitions, with zeros for the columns that do not vary in their own."""
    joined = {}
    for field in fields(SpreadMoments):
        parts = []
        for survey in surveys:
            values = getattr(survey.moments, field.name)
            places = [positions.index(position) for position in survey.columns]
            wider = np.zeros((len(values), *[len(positions)] * (values.ndim - 1)), values.dtype)
            wider[np.ix_(range(len(values)), *[places] * (values.ndim - 1))] = values
            parts.append(wider)
        joined[field.name] = np.concatenate(parts)
    return SpreadMoments(**joined)
