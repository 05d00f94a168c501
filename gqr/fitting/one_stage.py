"""The public functions that run one stage alone."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gqr import options
from gqr.api import Bandwidth
from gqr.errors import DataError, FormulaError, OptionError, SpecificationWarning, listing
from gqr.estimators.chen import GROUP_QUANTILES
from gqr.estimators.methods import read_methods
from gqr.fitting.checks import sample as diagnostics
from gqr.fitting.checks import small_groups
from gqr.fitting.loading import load_summaries, open_data, require_option_columns, weights_column
from gqr.fitting.pipeline import check_errors, fit_summaries, warn_once_each
from gqr.fitting.shared_options import (
    QUANTILES,
    Columns,
    FirstStageOptions,
    Quantiles,
    SampleOptions,
    read_quantiles_or_mean,
)
from gqr.formula.columns import INTERCEPT
from gqr.formula.factors import Names
from gqr.formula.spec import parse_second_stage
from gqr.inference.infer import DRAWS, InferenceOptions
from gqr.inference.small_sample import SmallSample
from gqr.io.frames import is_dask
from gqr.io.opening import open_source
from gqr.io.source import Source
from gqr.partitions.mapping import MicroData, map_groups
from gqr.results.first_stage import FirstStage
from gqr.results.results import Results
from gqr.sample.build import build_sample
from gqr.sample.complete_rows import Request
from gqr.stage1.fitters import EXACT, VARIANCES
from gqr.stage1.regressions import Regressions
from gqr.stage1.saved.stored import Stored
from gqr.stage1.summaries import MEAN, Quantile, Summaries
from gqr.stage1.summarise import Plan, from_group_effects, summarise
from gqr.threads import ThreadOptions

# As FirstStage.to_frame names them; Stata turns the dot into an underscore.
_OUTCOME = re.compile(r"q(0[._]\d+|mean)")


def first_stage(
    formula: str,
    data: Any,
    *,
    group: Columns = None,
    quantiles: Quantiles = QUANTILES,
    weights: str | None = None,
    slopes: str = "own",
    bias_correction: bool = False,
    min_df: int = 1,
    context: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    whole_groups: bool = False,
) -> FirstStage:
    """The exact quantile regression of ``y ~ micro`` in every group, or with `slopes="common"` in all at once.

    The arguments mean what they do in `gqr.md`. Pass the result to an estimator as `first_stage=`, to skip
    this work in each further specification.
    """
    sample = SampleOptions.read(group=group, cluster=None, weights=weights, context=context, whole_groups=whole_groups)
    chosen = FirstStageOptions.read(
        quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=None
    )
    if chosen.fitter.instruments_slopes:
        raise OptionError('A first stage on its own has no instruments. Pass slopes="instrumented" to gqr.md.')
    thread_options = ThreadOptions.read(threads=threads, progress=progress)
    micro = open_data(formula, data, sample)
    spec = micro.request.spec
    if spec.group_level or spec.endogenous or spec.absorbed:
        raise FormulaError('A first stage has only an outcome and micro terms: "y ~ micro", with group=.')
    summaries, regressions = _fit_groups(micro, chosen, thread_options)

    diagnostics.check_identifier(summaries)
    small_groups.check_correction(summaries)
    warnings = [*diagnostics.dropped_warnings(summaries), *diagnostics.first_stage_warnings(summaries)]
    if constant := [column for column in summaries.columns if not summaries.is_micro(column)]:
        message = f"Constant within every group, and so not in the first stage: {listing(constant)}."
        warnings.append(SpecificationWarning(message))
    warn_once_each(warnings)
    stored = Stored(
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
    plan = Plan(chosen.quantiles, chosen.min_df, (chosen.fitter,), chosen.fitter)
    if chosen.quantiles == MEAN or chosen.fitter != EXACT:  # These have no variances.
        return load_summaries(micro, plan, threads), None
    if is_dask(micro.data):
        return load_summaries(micro, replace(plan, fitters=(EXACT, VARIANCES)), threads), None
    mapped = map_groups(micro, lambda sample, threads: summarise(sample, micro.request, plan, threads), None, threads)
    (fitted,) = mapped.results
    return fitted


def second_stage(
    formula: str,
    frame: Any,
    *,
    outcomes: Mapping[Any, str] | None = None,
    method: str = "clp",
    group_weights: str | None = None,
    cluster: Columns = None,
    small_sample: SmallSample = True,
    gmm: bool | None = None,
    random_coefficients: bool = False,
    rank_bandwidth: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    group_quantiles: Quantiles = GROUP_QUANTILES,
    bandwidth: Bandwidth = "auto",
    kernel: str = "gaussian",
    bandwidth_scale: float = 1.0,
    context: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> Results:
    """The second stage alone, for data that hold each group's quantiles and no micro rows.

    Parameters
    ----------
    formula : str
        ``~ regressors | endog ~ instruments``.
    frame : DataFrame or path
        One row for each group.
    outcomes : dict
        The column for each quantile, as in ``{0.1: "d_p10", 0.5: "d_p50", "mean": "d_avg"}``.
        By default, the columns named as `FirstStage.to_frame` names them: ``q0.1``, ``q0.5``.
    method : "clp" or "chen"

    The other arguments mean what they do in `gqr.clp` and `gqr.chen`.
    """
    method = options.read_choice(method, "method", ("clp", "chen"))
    if len(options.as_list(bandwidth)) > 1:
        raise OptionError("A second stage has one bandwidth, not a pair.")
    threads = ThreadOptions.read(threads=None, progress=None)
    method_options = {
        "effect": INTERCEPT,
        "at": None,
        "gmm": gmm,
        "random_coefficients": random_coefficients,
        "rank_bandwidth": rank_bandwidth,
        "group_quantiles": group_quantiles,
        "bandwidth": bandwidth,
        "kernel": kernel,
        "bandwidth_scale": bandwidth_scale,
        "group_weights": group_weights,
        "threads": threads,
    }
    (estimator,) = read_methods([method], method_options, second_stage)
    if estimator.group_weights == "size":
        raise OptionError(
            "A second stage does not know the groups' sizes. Give a column of them, with another name than size."
        )
    sample = SampleOptions.read(group=None, cluster=cluster, weights=None, context=context, whole_groups=False)
    inference = InferenceOptions.read(small_sample=small_sample, level=level, draws=draws, seed=seed)
    check_errors([estimator], sample, inference)

    source = open_source(frame, sample.context)
    require_option_columns(source, sample, estimator.group_weights)
    spec = parse_second_stage(formula, Names(source.names, sample.context))
    outcome_columns = _read_outcomes(_named_like_quantiles(source) if outcomes is None else outcomes, source)
    quantiles = tuple(outcome_columns)
    estimator.check(spec, quantiles)
    request = Request(
        spec=spec,
        cluster=sample.cluster,
        group_weights=weights_column(estimator.group_weights),
        outcomes=tuple(outcome_columns.values()),
        context=sample.context,
    )
    rows = build_sample(request, source.take(request.columns))
    summaries = from_group_effects(rows, request, quantiles, estimator.fitters(quantiles))
    (results,) = fit_summaries([estimator], summaries, source, inference, threads)
    return results


def _named_like_quantiles(source: Source) -> dict[Any, str]:
    texts = {name: name[1:].replace("_", ".") for name in source.names if _OUTCOME.fullmatch(name)}
    outcomes = {text if text == "mean" else float(text): name for name, text in texts.items()}
    if not outcomes or len(outcomes) < len(texts):
        raise DataError(
            'Without outcomes=, the frame needs one column for each quantile, named like "q0.25". '
            'Otherwise pass outcomes={0.25: "column", ...}.'
        )
    return outcomes


def _read_outcomes(outcomes: Any, source: Source) -> dict[Quantile, str]:
    """The column of each quantile, in rising order."""
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise OptionError('outcomes maps each quantile to its column, as in {0.1: "d_p10"} or {"mean": "d_avg"}.')
    for column in outcomes.values():
        source.require(options.read_column(column, "outcomes") or "", "outcomes=")
    quantiles = read_quantiles_or_mean(list(outcomes), "The keys of outcomes")
    if len(quantiles) < len(outcomes):
        raise OptionError("outcomes gives one quantile twice.")
    columns = {read_quantiles_or_mean(quantile)[0]: str(column) for quantile, column in outcomes.items()}
    return {quantile: columns[quantile] for quantile in quantiles}
