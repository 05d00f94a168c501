"""The public functions that run one stage alone."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gqr import options
from gqr.errors import DataError, FormulaError, OptionError, SpecificationWarning, listing
from gqr.estimators import checks
from gqr.estimators.api import METHODS, Bandwidth, refuse_unused
from gqr.estimators.chen_ivqr import GROUP_QUANTILES
from gqr.estimators.common import QUANTILES, Columns, Common, Quantiles
from gqr.estimators.loading import Opened, open_data, require_option_columns
from gqr.estimators.pipeline import fit_one, issue
from gqr.formula.factors import Names
from gqr.formula.spec import parse_second_stage
from gqr.inference.reference import SmallSample
from gqr.io.frames import is_dask
from gqr.io.opening import open_source
from gqr.io.source import Source
from gqr.results.group_fits import FirstStage
from gqr.results.single import Results
from gqr.sample.build import Sample, build_sample
from gqr.sample.complete import Request
from gqr.stage1.stored import Stored
from gqr.stage1.summaries import MEAN, Quantile, Summaries
from gqr.stage1.summarise import Plan

# As FirstStage.to_frame names them; Stata turns the dot into an underscore.
_OUTCOME = re.compile(r"q(0[._]\d+|mean)")


def first_stage(
    formula: str,
    data: Any,
    *,
    group: Columns = None,
    quantiles: Quantiles = QUANTILES,
    weights: str | None = None,
    min_df: int = 1,
    context: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    whole_groups: bool = False,
) -> FirstStage:
    """The exact quantile regression of ``y ~ micro`` in every group.

    The arguments mean what they do in `gqr.md`. Pass the result to an estimator as `first_stage=`, to skip
    this work in each further specification.
    """
    common = Common.read(locals())
    opened = open_data(formula, data, common)
    spec = opened.spec
    if spec.group_level or spec.endogenous or spec.absorbed:
        raise FormulaError('A first stage has only an outcome and micro terms: "y ~ micro", with group=.')
    # Partitions are gone once they are summarised, so their variances cannot wait until they are asked for.
    plan = Plan(common.quantiles, common.min_df, common.pace, variances=is_dask(data) and common.quantiles != MEAN)
    summaries, regressions = opened.summarise(plan)
    checks.check_identifier(summaries, spec)
    notes = [*checks.loss_warnings(summaries), *checks.sample_notes(summaries, spec, ())]
    if constant := [column.name for k, column in enumerate(summaries.columns) if k not in summaries.varying]:
        notes.append(
            SpecificationWarning(f"Constant within every group, and so not in the first stage: {listing(constant)}.")
        )
    issue(notes)
    columns = tuple(dict.fromkeys(column for factor in spec.factors for column in factor.columns))
    return FirstStage(Stored(spec.text, columns, common.weights, common.min_df, summaries, common.context), regressions)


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
        The column for each quantile, as in ``{0.1: "d_p10", 0.5: "d_p50"}`` or ``{"mean": "d_avg"}``.
        By default, the columns named as `FirstStage.to_frame` names them: ``q0.1``, ``q0.5``.
    method : "clp" or "chen"

    The other arguments mean what they do in `gqr.clp` and `gqr.chen`.
    """
    given = dict(locals())
    refuse_unused(second_stage, given, [options.read_choice(method, "method", ("clp", "chen"))])
    if len(options.as_list(bandwidth)) > 1:
        raise OptionError("A second stage has one bandwidth, not a pair.")
    estimator, common = METHODS[method].read(given), Common.read(given)
    source = open_source(frame, common.context)
    if group_weights == "size":
        raise OptionError(
            "A second stage does not know the groups' sizes. Give a column of them, with another name than size."
        )
    require_option_columns(source, common)
    spec = parse_second_stage(formula, Names(source.names, common.context), common.cluster)
    columns = _outcome_columns(outcomes, source)
    common = replace(common, quantiles=tuple(columns))
    estimator.check(spec, common)
    request = Request(spec, None, common.cluster, common.group_weight_column, tuple(columns.values()), common.context)
    opened, summaries = (
        Opened(frame, source, request, common),
        _as_summaries(build_sample(request, source.take(request.columns)), columns),
    )
    notes = [*opened.notes, *(checks.lost_cluster_notes(summaries, common.cluster) if common.cluster else ())]
    results, warnings = fit_one(estimator, summaries, spec, common, opened.labels, notes)
    issue(warnings)
    return results


def _outcome_columns(outcomes: Mapping[Any, str] | None, source: Source) -> dict[Quantile, str]:
    if outcomes is None:
        found = {name: name[1:].replace("_", ".") for name in source.names if _OUTCOME.fullmatch(name)}
        outcomes = {text if text == "mean" else float(text): name for name, text in found.items()}
        if len(outcomes) != len(found) or not found:
            raise DataError(
                'Without outcomes=, the frame needs one column for each quantile, named like "q0.25". '
                'Otherwise pass outcomes={0.25: "column", ...}.'
            )
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise OptionError('outcomes maps each quantile to its column, as in {0.1: "d_p10"} or {"mean": "d_avg"}.')
    for column in outcomes.values():
        source.require(options.read_column(column, "outcomes") or "", "outcomes=")
    if "mean" in outcomes:
        if len(outcomes) > 1:
            raise OptionError('outcomes has "mean" beside quantiles. Fit the mean in a call of its own.')
        return {"mean": str(outcomes["mean"])}
    if len(options.read_quantiles(list(outcomes), "The keys of outcomes")) < len(outcomes):
        raise OptionError("outcomes gives one quantile twice.")
    return {options.read_quantiles(quantile)[0]: str(outcomes[quantile]) for quantile in sorted(outcomes)}


def _as_summaries(sample: Sample, columns: Mapping[Quantile, str]) -> Summaries:
    """Each row as a group whose only coefficient is known."""
    count = len(sample.groups)
    fits = np.column_stack([sample.groups.numbers[name] for name in columns.values()])[:, :, None]
    return Summaries(
        groups=sample.groups,
        design=sample.design,
        quantiles=tuple(columns),
        varying=(),
        means=sample.midpoints,
        varies=sample.varies,
        ranges=sample.ranges,
        triangles=np.ones((count, 1, 1)),
        projections=np.zeros((count, 1)),
        marks=np.zeros((count, 0)),
        fits=fits,
        incomplete=sample.incomplete_clusters,
    )
