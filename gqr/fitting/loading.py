"""From a formula and data of any kind to group summaries."""

from dataclasses import replace
from functools import partial
from typing import Any

from gqr.errors import OptionError
from gqr.fitting.estimator import WEIGHTING_RULES
from gqr.fitting.settings import SampleOptions
from gqr.formula.factors import Names
from gqr.formula.spec import parse
from gqr.io.frames import dask_source, is_dask
from gqr.io.read import open_source
from gqr.io.source import Source
from gqr.partitions.first_stage import summaries_of, summarise_partitions
from gqr.partitions.mapping import MicroData, PartitionSamples, map_groups
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.saved.stored import StoredFirstStage
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import FirstStagePlan
from gqr.threads import ThreadOptions


def open_data(formula: str, data: Any, sample: SampleOptions, saved: StoredFirstStage | None = None) -> MicroData:
    """Read the formula against the data's columns, before any row is loaded."""
    if saved is not None:
        sample = sample.inheriting(saved)
    source = dask_source(data) if is_dask(data) else open_source(data, sample.context)
    require_option_columns(source, sample)
    inherited_group = saved.summaries.groups.names if saved else ()
    spec = parse(formula, Names(source.names, sample.context), sample.group, inherited_group)
    if sample.rollout:
        spec = spec.with_effects([sample.rollout.unit, sample.rollout.time])
    model_inputs = ModelInputs(
        spec=spec,
        weights=sample.weights,
        clusterings=clusterings(source, sample),
        group_weights=weights_column(sample.group_weights),
        context=sample.context,
    )
    if sample.rollout and sample.rollout.adopted in model_inputs.columns:
        if sample.rollout.is_dose:
            raise OptionError(
                f"{sample.rollout.adopted!r} is the dose, so it cannot have another part in the model: gqr.did "
                "supplies the treatment itself."
            )
        raise OptionError(
            f"{sample.rollout.adopted!r} is the adoption date, so it cannot have another part in the model, where its "
            "missing values would drop the units that are never treated. Copy it to a column with a value for them."
        )
    return MicroData(data, source, replace(model_inputs, rollout=sample.rollout), sample.whole_groups)


def clusterings(source: Source, sample: SampleOptions) -> tuple[tuple[str, ...], ...]:
    """The keys of each way to cluster. "state:year" has two, unless a column has that name."""
    return tuple(
        (text,) if text in source.names else tuple(dict.fromkeys(key.strip() or text for key in text.split(":")))
        for text in sample.cluster
    )


def weights_column(group_weights: str | None) -> str | None:
    return None if group_weights in WEIGHTING_RULES else group_weights


def require_option_columns(source: Source, sample: SampleOptions) -> None:
    dating = sample.rollout.by_option if sample.rollout else {}
    columns_by_option = {
        **{option: [column] for option, column in dating.items()},
        "group": sample.group,
        "cluster": [key for keys in clusterings(source, sample) for key in keys],
        "weights": [sample.weights],
        "group_weights": [weights_column(sample.group_weights)],
    }
    for option, columns in columns_by_option.items():
        for column in filter(None, columns):
            source.require(column, f"{option}=")
    if (rule := sample.group_weights) in WEIGHTING_RULES and rule in source.names:
        raise OptionError(
            f'group_weights="{rule}" names both a built-in rule and a column of the data. Rename the column. Then give '
            f'its new name for the column, or "{rule}" for the rule.'
        )


def load_summaries(micro: MicroData, plan: FirstStagePlan, threads: ThreadOptions) -> Summaries:
    if plan.keeps_rows and is_dask(micro.data):
        raise OptionError(
            "This second stage is a regression over all rows, so it needs them in memory and not on Dask. Pass "
            "data[columns].compute() with the columns that the model uses, or use gqr.chen."
        )
    term_state = (
        plan.saved.summaries.design.term_state.for_refit(micro.model_inputs.spec.factors) if plan.saved else None
    )
    if is_dask(micro.data):
        return summarise_partitions(PartitionSamples.of(micro, term_state, threads), plan, threads)
    (summaries,) = map_groups(micro, partial(summaries_of, micro.model_inputs, plan), term_state, threads).results
    return summaries
