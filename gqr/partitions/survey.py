"""What the bias correction must know of all partitions: whether it is needed, and what it pools."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.formula.columns import Column
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.correction.pool import Extremes, Pool, PooledSlopes, heaped_bounds
from gqr.stage1.correction.rule import MOST_ROWS, are_large
from gqr.stage1.correction.spread import SpreadMoments
from gqr.stage1.correction.tabulation import TieCounts
from gqr.stage1.fitters import Fitter
from gqr.stage1.regressions import Regressions
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import FirstStagePlan


class Survey(NamedTuple):
    """Of one partition. The costly parts are None where they will probably not be needed."""

    sizes: Ints
    weight_sums: Floats
    ranks: Ints
    extremes: Extremes
    columns: dict[int, Column]  # those that vary in it, by their position in the design
    has_slopes: bool
    ties: TieCounts | None
    moments: SpreadMoments | None  # of the groups that are small enough to correct

    @classmethod
    def of(cls, summaries: Summaries, regressions: Regressions, in_full: bool = False) -> "Survey":
        sizes, ranks = regressions.sizes, summaries.fitter.ranks(regressions.r_factors)
        has_slopes = regressions.have_slopes
        counts_ties = in_full or has_slopes or regressions.weights() is None or not are_large(sizes, ranks)
        small = regressions.take(np.flatnonzero(sizes <= MOST_ROWS))
        return cls(
            sizes=sizes,
            weight_sums=summaries.groups.weight_sums,
            ranks=ranks,
            extremes=Extremes.of(regressions),
            columns=dict(zip(summaries.varying, summaries.varying_columns, strict=True)),
            has_slopes=has_slopes,
            ties=TieCounts.of(regressions) if counts_ties else None,
            moments=SpreadMoments.of(small)[0] if in_full or has_slopes else None,
        )


def settled(plan: FirstStagePlan, surveys: list[Survey], survey_in_full: Callable[[], list[Survey]]) -> FirstStagePlan:
    """A plan under which each partition corrects its groups as one frame would.

    `survey_in_full` reads the data again. That takes partitions so unlike that one misjudged what would be needed.
    """
    survey_in_full = cache(survey_in_full)

    def count_ties() -> list[TieCounts]:
        complete = survey_in_full() if any(survey.ties is None for survey in surveys) else surveys
        return [survey.ties for survey in complete if survey.ties is not None]

    columns = {position: column for survey in surveys for position, column in survey.columns.items()}
    positions = sorted(columns)
    sizes, ranks = np.concatenate([one.sizes for one in surveys]), np.concatenate([one.ranks for one in surveys])
    weight_sums = np.concatenate([one.weight_sums for one in surveys])
    plan = plan.for_sample(sizes, weight_sums, ranks, columns.values(), count_ties)
    if not plan.fitter.corrects_bias:
        return plan
    slopes = None
    if any(survey.has_slopes for survey in surveys):
        complete = survey_in_full() if any(survey.moments is None for survey in surveys) else surveys
        slopes = PooledSlopes.of(_joined(complete, positions))
    pool = Pool(
        bounds=heaped_bounds([survey.extremes for survey in surveys]),
        columns=tuple(columns[position] for position in positions),
        slopes=slopes,
    )
    return replace(plan, fitters=with_pool(plan.fitters, pool))


def with_pool(fitters: Iterable[Fitter], pool: Pool) -> tuple[Fitter, ...]:
    return tuple(replace(fitter, pool=pool) if isinstance(fitter, BiasCorrected) else fitter for fitter in fitters)


def _joined(surveys: Sequence[Survey], positions: list[int]) -> SpreadMoments:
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
