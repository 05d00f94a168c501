"""From a formula and data of any kind to group summaries."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

from gqr.errors import OptionError
from gqr.fitting.estimator import WEIGHTING_RULES
from gqr.fitting.settings import SampleOptions
from gqr.formula.factors import Names
from gqr.formula.spec import parse
from gqr.io.frames import dask_source, is_dask
from gqr.io.opening import open_source
from gqr.io.source import Source
from gqr.partitions.mapping import MicroData, map_groups
from gqr.partitions.merge import merge
from gqr.sample.build import Sample
from gqr.sample.complete_rows import Request
from gqr.stage1.saved.stored import Stored
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import Plan, summarise
from gqr.threads import ThreadOptions


def open_data(formula: str, data: Any, sample: SampleOptions, saved: Stored | None = None) -> MicroData:
    """Read the formula against the data's columns, before any row is loaded."""
    if saved is not None:
        sample = sample.inheriting(saved)
    source = dask_source(data) if is_dask(data) else open_source(data, sample.context)
    require_option_columns(source, sample)
    inherited_group = saved.summaries.groups.names if saved else ()
    spec = parse(formula, Names(source.names, sample.context), sample.group, inherited_group)
    if sample.rollout:
        spec = spec.with_effects([sample.rollout.unit, sample.rollout.time])
    request = Request(
        spec=spec,
        weights=sample.weights,
        cluster=sample.cluster,
        group_weights=weights_column(sample.group_weights),
        context=sample.context,
    )
    if sample.rollout and sample.rollout.adopted in request.columns:
        raise OptionError(
            f"{sample.rollout.adopted!r} is the adoption date, so it cannot have another part in the model, where its "
            "missing values would drop the units that are never treated. Copy it to a column with a value for them."
        )
    return MicroData(data, source, replace(request, rollout=sample.rollout), sample.whole_groups)


def weights_column(group_weights: str | None) -> str | None:
    return None if group_weights in WEIGHTING_RULES else group_weights


def require_option_columns(source: Source, sample: SampleOptions) -> None:
    dating = asdict(sample.rollout) if sample.rollout else {}
    columns_by_option = {
        **{option: [column] for option, column in dating.items()},
        "group": sample.group,
        "cluster": sample.cluster,
        "weights": [sample.weights],
        "group_weights": [weights_column(sample.group_weights)],
    }
    for option, columns in columns_by_option.items():
        for column in filter(None, columns):
            source.require(column, f"{option}=")


def load_summaries(micro: MicroData, plan: Plan, threads: ThreadOptions) -> Summaries:
    if plan.chosen.shares_slopes and is_dask(micro.data):
        raise OptionError(
            'slopes="common" fits all groups at once, in many passes over all rows, so it needs them in memory and not '
            "on Dask. Pass data[columns].compute() with the columns that the model uses."
        )
    if plan.keeps_rows and is_dask(micro.data):
        raise OptionError(
            "This second stage is a regression over all rows, so it needs them in memory and not on Dask. Pass "
            "data[columns].compute() with the columns that the model uses, or use gqr.chen."
        )
    recipe = plan.saved.summaries.design.recipe.for_refit(micro.request.spec.factors) if plan.saved else None
    mapped = map_groups(micro, partial(_summarise, micro.request, plan), recipe, threads)
    if len(mapped.results) == 1 and not mapped.dropped_in_empty_sets:
        (summaries,) = mapped.results
        return replace(summaries, incomplete_clusters=mapped.incomplete_clusters)
    return merge(mapped.results, mapped.dropped_in_empty_sets, mapped.incomplete_clusters)


def _summarise(request: Request, plan: Plan, sample: Sample, threads: ThreadOptions) -> Summaries:
    summaries, _ = summarise(sample, request, plan, threads)
    return summaries
