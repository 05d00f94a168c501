"""One stage alone: the work of `gqr.first_stage` and of `gqr.second_stage`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gqr import options
from gqr.errors import DataError, FormulaError, OptionError, SpecificationWarning, listing
from gqr.fitting.checks import sample as sample_checks
from gqr.fitting.checks.heaps import HEAPS
from gqr.fitting.checks.stuck_quantiles import named_on_mass_points, off_mass_points
from gqr.fitting.estimator import Estimator
from gqr.fitting.loading import clusterings, load_summaries, open_data, require_option_columns, weights_column
from gqr.fitting.panel_unit import with_default_cluster
from gqr.fitting.pipeline import check_inference_options, fit_summaries, warn_once_each
from gqr.fitting.settings import FirstStageOptions, Settings, read_quantiles_or_mean
from gqr.formula.factors import Names
from gqr.formula.spec import parse_second_stage
from gqr.io.frames import is_dask
from gqr.io.read import open_source
from gqr.io.source import Source
from gqr.partitions.mapping import MicroData, map_groups
from gqr.results.first_stage import FirstStage
from gqr.results.results import Results
from gqr.sample.build import build_sample
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.default_quantiles import within_reach
from gqr.stage1.fitters import VARIANCES, FirstStageFitter
from gqr.stage1.regressions import Regressions
from gqr.stage1.saved.stored import StoredFirstStage
from gqr.stage1.summaries import Quantile, Summaries, are_means
from gqr.stage1.summarise import FirstStagePlan, from_group_effects, summarise
from gqr.stage1.thresholds import Threshold
from gqr.threads import ThreadOptions

# As FirstStage.to_frame names them; Stata turns the dot into an underscore.
_OUTCOME = re.compile(r"q(0[._]\d+|mean)")
_SHARE = re.compile(r"below([-_]?)(\d+(?:[._]\d+)?)")


def fit_first_stage(formula: str, data: Any, settings: Settings) -> FirstStage:
    sample, chosen = settings.sample, settings.first_stage
    if chosen.fitter.instruments_slopes:
        raise OptionError('A first stage on its own has no instruments. Pass slopes="instrumented" to gqr.md.')
    micro = open_data(formula, data, sample)
    spec = micro.model_inputs.spec
    if spec.group_level or spec.endogenous or spec.absorbed:
        raise FormulaError('A first stage has only an outcome and micro terms: "y ~ micro", with group=.')
    summaries, regressions = _fit_groups(micro, chosen, settings.threads)
    sample_checks.check_data(summaries)
    if chosen.has_default_quantiles:
        summaries = off_mass_points(within_reach(summaries))
        regressions = regressions and replace(regressions, quantiles=np.array(summaries.quantiles))

    warnings = [*sample_checks.dropped_warnings(summaries), *sample_checks.first_stage_warnings(summaries)]
    warnings += named_on_mass_points(summaries)
    if constant := [column for column in summaries.columns if not summaries.is_micro(column)]:
        message = f"Constant within every group, and so not in the first stage: {listing(constant)}."
        warnings.append(SpecificationWarning(message))
    warn_once_each(warnings)
    stored = StoredFirstStage(
        formula=spec.text,
        data_columns=tuple(dict.fromkeys(column for factor in spec.factors for column in factor.columns)),
        weights=sample.weights,
        min_df=chosen.min_df,
        summaries=summaries,
        context=sample.context,
    )
    return FirstStage(stored, regressions)


def _fit_groups(
    micro: MicroData, chosen: FirstStageOptions, threads: ThreadOptions
) -> tuple[Summaries, Regressions | None]:
    """In memory the rows are kept, so that the fits' variances can wait until they are asked for."""
    has_variances = not are_means(chosen.quantiles) and not chosen.fitter.shares_slopes
    are_due = has_variances and is_dask(micro.data)

    def plan_for(fitter: FirstStageFitter) -> FirstStagePlan:
        others = (*[VARIANCES] * are_due, *[HEAPS] * (not are_means(chosen.quantiles)))
        return FirstStagePlan(chosen.quantiles, chosen.min_df, (fitter, *others), fitter)

    plan = plan_for(chosen.fitter)
    if chosen.may_correct and not are_means(chosen.quantiles):
        plan = replace(plan, if_small=plan_for(BiasCorrected(chosen.fitter)))
    if are_due or not has_variances:
        return load_summaries(micro, plan, threads), None
    mapped = map_groups(
        micro, lambda sample, threads: summarise(sample, micro.model_inputs, plan, threads), None, threads
    )
    (fitted,) = mapped.results
    return fitted


def fit_second_stage(estimator: Estimator, formula: str, frame: Any, outcomes: Any, settings: Settings) -> Results:
    if estimator.group_weights == "size":
        raise OptionError(
            "A second stage does not know the groups' sizes. Give a column of them, with another name than size."
        )
    sample = settings.sample
    check_inference_options([estimator], settings)

    source = open_source(frame, sample.context)
    require_option_columns(source, sample)
    spec = parse_second_stage(formula, Names(source.names, sample.context))
    outcome_columns = _read_outcomes(_named_like_quantiles(source) if outcomes is None else outcomes, source)
    quantiles = tuple(outcome_columns)
    estimator.check(spec, quantiles)
    model_inputs = ModelInputs(
        spec=spec,
        clusterings=clusterings(source, sample),
        group_weights=weights_column(estimator.group_weights),
        outcomes=tuple(outcome_columns.values()),
        context=sample.context,
    )
    rows = build_sample(model_inputs, source.take(model_inputs.columns))
    summaries = from_group_effects(rows, model_inputs, quantiles, estimator.fitters(quantiles))
    sample_checks.check_data(summaries)
    (results,) = fit_summaries([estimator], with_default_cluster(summaries), source, settings)
    return results


def _named_like_quantiles(source: Source) -> dict[Any, str]:
    texts = {name: name[1:].replace("_", ".") for name in source.names if _OUTCOME.fullmatch(name)}
    outcomes = {text if text == "mean" else float(text): name for name, text in texts.items()}
    if not texts and (shares := {name: name for name in source.names if _SHARE.fullmatch(name)}):
        return shares
    if not outcomes or len(outcomes) < len(texts):
        raise DataError(
            'Without outcomes=, the frame needs one column for each quantile, named like "q0.25", or for each '
            'threshold, like "below12". Otherwise pass outcomes={0.25: "column", ...}.'
        )
    return outcomes


def _read_outcomes(outcomes: Any, source: Source) -> dict[Quantile, str]:
    """The column of each quantile, in rising order."""
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise OptionError('outcomes maps each quantile to its column, as in {0.1: "d_p10"} or {"mean": "d_avg"}.')
    for column in outcomes.values():
        source.require(options.read_column(column, "outcomes") or "", "outcomes=")
    if any(isinstance(key, str) and key.startswith("below") for key in outcomes):
        return _columns_by_threshold(outcomes)
    quantiles = read_quantiles_or_mean(list(outcomes), "The keys of outcomes")
    if len(quantiles) < len(outcomes):
        raise OptionError("outcomes gives one quantile twice.")
    columns = {read_quantiles_or_mean(quantile)[0]: str(column) for quantile, column in outcomes.items()}
    return {quantile: columns[quantile] for quantile in quantiles}


def _columns_by_threshold(outcomes: Mapping[Any, Any]) -> dict[Quantile, str]:
    columns: dict[Threshold, str] = {}
    for key, column in outcomes.items():
        if not (match := _SHARE.fullmatch(str(key))):
            raise OptionError(f'For shares, every key of outcomes is written like "below12", and {key!r} is not.')
        columns[Threshold(("-" if match[1] else "") + match[2].replace("_", "."))] = str(column)
    if len(columns) < len(outcomes):
        raise OptionError("outcomes gives one threshold twice.")
    return {threshold: columns[threshold] for threshold in sorted(columns)}
