"""gqr.compare: several estimators on one first stage."""

from collections.abc import Mapping, Sequence
from typing import Any

from gqr import options
from gqr.errors import OptionError
from gqr.estimators.api import Bandwidth
from gqr.estimators.chen_ivqr import GROUP_QUANTILES
from gqr.estimators.methods import METHODS, read_methods
from gqr.estimators.pipeline import fit_all
from gqr.estimators.shared_options import (
    QUANTILES,
    Columns,
    FirstStageOptions,
    Quantiles,
    SampleOptions,
    takes_shared_options,
)
from gqr.inference.infer import DRAWS, InferenceOptions
from gqr.inference.small_sample import SmallSample
from gqr.results.comparison import Comparison
from gqr.results.group_fits import FirstStage
from gqr.stage2.group_effect import At
from gqr.threads import ThreadOptions


@takes_shared_options
def compare(
    formula: str,
    data: Any,
    *,
    methods: str | Sequence[str] = ("clp", "md", "chen"),
    effect: str = "Intercept",
    at: At = None,
    model: str = "pooled",
    gmm: bool | None = None,
    random_coefficients: bool = False,
    rank_bandwidth: float | None = None,
    group_quantiles: Quantiles = GROUP_QUANTILES,
    bandwidth: Bandwidth = "auto",
    kernel: str = "gaussian",
    bandwidth_scale: float = 1.0,
    draws: int = DRAWS,
    seed: int = 0,
    group: Columns = None,
    quantiles: Quantiles = QUANTILES,
    cluster: Columns = None,
    weights: str | None = None,
    group_weights: str | None = None,
    slopes: str = "own",
    bias_correction: bool = False,
    min_df: int = 1,
    small_sample: SmallSample = True,
    context: Mapping[str, Any] | None = None,
    level: float = 0.95,
    threads: int | None = None,
    progress: bool | None = None,
    first_stage: FirstStage | None = None,
    whole_groups: bool = False,
) -> Comparison:
    """Several estimators side by side, from one exact first stage and on one common sample.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.
    methods : sequence of "clp", "md", "chen" and "qq"
    effect, at, model, gmm, random_coefficients, rank_bandwidth, draws, seed
        As in `gqr.clp` and `gqr.md`. Each goes to the methods that have it.
    group_quantiles, bandwidth, kernel, bandwidth_scale
        As in `gqr.chen` and `gqr.qq`, likewise.
    """
    names = list(dict.fromkeys(options.read_choice(name, "A method", METHODS) for name in options.as_list(methods)))
    if not names:
        raise OptionError("methods needs at least one of clp, md, chen and qq.")
    thread_options = ThreadOptions.read(threads=threads, progress=progress)
    method_options = {
        "effect": effect,
        "at": at,
        "model": model,
        "gmm": gmm,
        "random_coefficients": random_coefficients,
        "rank_bandwidth": rank_bandwidth,
        "group_quantiles": group_quantiles,
        "bandwidth": bandwidth,
        "kernel": kernel,
        "bandwidth_scale": bandwidth_scale,
        "group_weights": group_weights,
        "threads": thread_options,
    }
    results = fit_all(
        read_methods(names, method_options, compare),
        formula,
        data,
        SampleOptions.read(group=group, cluster=cluster, weights=weights, context=context, whole_groups=whole_groups),
        FirstStageOptions.read(
            quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=first_stage
        ),
        InferenceOptions.read(small_sample=small_sample, level=level, draws=draws, seed=seed),
        thread_options,
    )
    return Comparison(dict(zip(names, results, strict=True)))
