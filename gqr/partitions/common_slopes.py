"""Common slopes on Dask. The data are read once, and the model's columns then stay on the workers for the many passes.

The client decides, from the summaries of all groups, all that one frame would: which groups count, and whether they are
corrected. It then leads `stage1/common_slopes`, which asks the workers for sums and for the rows near the fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.formula.columns import Column
from gqr.partitions.mapping import PartitionSamples
from gqr.partitions.merge import merge_with_places
from gqr.partitions.results import PartitionResults
from gqr.partitions.survey import with_pool
from gqr.sample.build import Sample
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.correction.pool import Extremes, Pool, heaped_bounds
from gqr.stage1.correction.tabulation import TieCounts
from gqr.stage1.fitters import Fits, Fitter, run_fitters, with_needs
from gqr.stage1.regressions import Regressions, make_batch
from gqr.stage1.summaries import Summaries, has_mean_too
from gqr.stage1.summarise import FirstStagePlan, factorise, with_fits
from gqr.threads import ThreadOptions


def with_common_slopes(samples: PartitionSamples, plan: FirstStagePlan, threads: ThreadOptions) -> Summaries:
    mapped = samples.map(partial(_factorise, samples.model_inputs, plan))
    summaries, places = merge_with_places(
        mapped.results.map(itemgetter(0)), mapped.dropped_in_empty_sets, mapped.incomplete_clusters
    )
    parts = mapped.results.map(itemgetter(1)).map(partial(with_columns, columns=summaries.varying_columns))
    del mapped  # The workers can then let go of all but the parts.

    def fit(fitters: Sequence[Fitter], is_used: Bools, known: Fits) -> Fits:
        filled = [position for position, own in enumerate(places) if is_used[own].any()]
        taken = [np.flatnonzero(is_used[places[position]]) for position in filled]
        # The groups that are used come part by part, and each has its place among those of the summaries.
        place_among_used = np.cumsum(is_used) - 1
        used_places = [place_among_used[places[position][own]] for position, own in zip(filled, taken, strict=True)]
        used = parts.take(filled).map(Regressions.take, taken)
        return fit_parts(used, used_places, fitters, known, has_mean_too(summaries.quantiles), threads)

    ranks = plan.fitter.ranks(summaries.r_factors)
    return with_fits(summaries, plan, ranks, lambda: list(parts.map(TieCounts.of)), fit)


def _factorise(
    model_inputs: ModelInputs, plan: FirstStagePlan, sample: Sample, threads: ThreadOptions
) -> tuple[Summaries, Regressions]:
    return factorise(sample, model_inputs, plan, threads)


def with_columns(part: Regressions, columns: tuple[Column, ...]) -> Regressions:
    """With the varying columns of all parts. One that does not vary here is zero, which fits the same."""
    if part.columns == columns:
        return part
    is_own = np.array([True, *(column in part.columns for column in columns)])
    sources = np.array([0, *(1 + part.columns.index(column) if column in part.columns else 0 for column in columns)])
    batch = part.batch
    varies = batch.varies.reshape(-1, len(batch.values))[:, sources] * is_own
    return replace(
        part,
        batch=make_batch(batch.values[sources] * is_own[:, None], batch.weights, batch.starts, varies[:, 1:]),
        r_factors=np.ascontiguousarray(part.r_factors[:, sources[:, None], sources] * np.outer(is_own, is_own)),
        least_squares=np.ascontiguousarray(part.least_squares[:, sources] * is_own),
        columns=columns,
        reference_levels=tuple(column.reference_levels for column in columns),
    )


def fit_parts(
    parts: PartitionResults[Regressions],
    places: Sequence[Ints],
    fitters: Sequence[Fitter],
    known: Fits,
    has_mean: bool,
    threads: ThreadOptions,
) -> dict[Fitter, Floats]:
    """As `run_fitters`, for a first stage with common slopes. `places` says where each part's groups stand in the fits.

    The parts must have the same columns. `has_mean` says whether they want the mean after their quantiles.
    """
    order = np.argsort(np.concatenate(places))
    fits = dict(known)
    for fitter in with_needs(fitter for fitter in fitters if fitter not in known):
        if fitter not in fits:
            together = _fit_together(fitter, parts, has_mean, threads)
            fits |= {found: values[order] for found, values in together.items()}

    others = tuple(fitter for fitter in fitters if fitter not in fits)
    if any(isinstance(fitter, BiasCorrected) for fitter in others):
        bounds = heaped_bounds(list(parts.map(Extremes.of)))
        others = with_pool(others, Pool(bounds=bounds, columns=(), slopes=None))
    if not others:
        return fits
    needed = [fitter for fitter in with_needs(others) if fitter in fits]
    earlier = [{fitter: fits[fitter][own] for fitter in needed} for own in places]
    by_part = list(parts.map(partial(_fit_alone, others), earlier))
    return fits | {fitter: np.concatenate([own[fitter] for own in by_part])[order] for fitter in by_part[0]}


def _fit_together(fitter: Fitter, parts: PartitionResults[Regressions], has_mean: bool, threads: ThreadOptions) -> Fits:
    fits = fitter.fit_together(parts, threads)
    if not (fits and has_mean and fitter.is_by_quantile):
        return fits
    means = fitter.fit_together(parts.map(partial(replace, quantiles=np.empty(0))), threads)
    return {found: np.concatenate([values, means[found]], axis=1) for found, values in fits.items()}


def _fit_alone(fitters: Sequence[Fitter], part: Regressions, earlier: Fits) -> Fits:
    return {fitter: fits for fitter, fits in run_fitters(fitters, part, earlier).items() if fitter not in earlier}
