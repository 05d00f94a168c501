"""The public functions that fit a model to micro data."""

from collections.abc import Mapping, Sequence
from typing import Any

from gqr import options
from gqr.errors import OptionError
from gqr.estimators.chen import GROUP_QUANTILES, Chen
from gqr.estimators.clp.estimator import Clp
from gqr.estimators.md.estimator import MinimumDistance
from gqr.estimators.methods import METHODS, read_methods
from gqr.estimators.qq import QuantileOnQuantiles
from gqr.fitting.pipeline import fit_all
from gqr.fitting.shared_options import (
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
from gqr.results.first_stage import FirstStage
from gqr.results.results import Results
from gqr.stage2.group_effect import At
from gqr.threads import ThreadOptions

Bandwidth = str | float | tuple[str | float, str | float]


@takes_shared_options
def clp(
    formula: str,
    data: Any,
    *,
    effect: str = "Intercept",
    at: At = None,
    gmm: bool | None = None,
    random_coefficients: bool = False,
    rank_bandwidth: float | None = None,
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
) -> Results:
    """Chetverikov, Larsen and Palmer's estimator: 2SLS of one coefficient from each group's quantile regression.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.
    effect : str
        The coefficient to explain. A micro term's slope gives its interaction with the treatment.
    at : "mean" or dict
        Explain each group's fitted quantile at this point, in place of its intercept. Micro terms
        that a dict leaves out take their pooled means.
    gmm : bool
        Two-step GMM in place of 2SLS.
    random_coefficients : bool
        The average effect where each group has its own, in step with one continuous endogenous treatment. It assumes
        that the instruments are independent of those effects, and leave each group's rank in the treatment unchanged.
    rank_bandwidth : float
        For random coefficients: the kernel's half-width in ranks. By default 0.25 G^(-1/4), or more with many terms.
    draws, seed : int
        For random coefficients: of the cluster bootstrap, which gives the errors.
    """
    estimator = Clp.read(
        effect=effect,
        at=at,
        gmm=gmm,
        random_coefficients=random_coefficients,
        rank_bandwidth=rank_bandwidth,
        group_weights=group_weights,
    )
    (results,) = fit_all(
        [estimator],
        formula,
        data,
        SampleOptions.read(group=group, cluster=cluster, weights=weights, context=context, whole_groups=whole_groups),
        FirstStageOptions.read(
            quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=first_stage
        ),
        InferenceOptions.read(small_sample=small_sample, level=level, draws=draws, seed=seed),
        ThreadOptions.read(threads=threads, progress=progress),
    )
    return results


@takes_shared_options
def md(
    formula: str,
    data: Any,
    *,
    model: str = "pooled",
    gmm: bool | None = None,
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
) -> Results:
    """Melly and Pons's minimum distance estimator: IV or GMM of the groups' fitted quantiles on all regressors.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.
    model : str
        "pooled", "within", "between", "random", "hausman_taylor", "random_oi", "within_efficient"
        or "mean_group".
    gmm : bool
        Two-step GMM in place of 2SLS. By default, for "random" and "hausman_taylor" only.
    """
    (results,) = fit_all(
        [MinimumDistance.read(model=model, gmm=gmm, group_weights=group_weights)],
        formula,
        data,
        SampleOptions.read(group=group, cluster=cluster, weights=weights, context=context, whole_groups=whole_groups),
        FirstStageOptions.read(
            quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=first_stage
        ),
        InferenceOptions.read(small_sample=small_sample, level=level),
        ThreadOptions.read(threads=threads, progress=progress),
    )
    return results


@takes_shared_options
def chen(
    formula: str,
    data: Any,
    *,
    group_quantiles: Quantiles = GROUP_QUANTILES,
    bandwidth: Bandwidth = "auto",
    kernel: str = "gaussian",
    bandwidth_scale: float = 1.0,
    effect: str = "Intercept",
    at: At = None,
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
) -> Results:
    """Chen's estimator: smoothed quantile regression within groups, then smoothed QR or IVQR across them.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.
    group_quantiles : float or sequence of float
        Quantiles of the group effects across groups.
    bandwidth : "auto", "conquer", float, or a pair of those
        "conquer" is the paper's rule, and "auto" the same in the outcome's units. A pair is for the
        first stage and the second.
    kernel : "gaussian" or "epanechnikov"
    bandwidth_scale : float
        Multiplies the second stage's rule: the paper's c0.
    effect, at
        The group effect, as in `gqr.clp`.
    """
    thread_options = ThreadOptions.read(threads=threads, progress=progress)
    estimator = Chen.read(
        effect=effect,
        at=at,
        group_quantiles=group_quantiles,
        bandwidth=bandwidth,
        kernel=kernel,
        bandwidth_scale=bandwidth_scale,
        group_weights=group_weights,
        threads=thread_options,
    )
    (results,) = fit_all(
        [estimator],
        formula,
        data,
        SampleOptions.read(group=group, cluster=cluster, weights=weights, context=context, whole_groups=whole_groups),
        FirstStageOptions.read(
            quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=first_stage
        ),
        InferenceOptions.read(small_sample=small_sample, level=level),
        thread_options,
    )
    return results


@takes_shared_options
def qq(
    formula: str,
    data: Any,
    *,
    group_quantiles: Quantiles = GROUP_QUANTILES,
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
) -> Results:
    """Quantile on quantiles: quantile regression of the groups' fitted quantiles on all regressors, over all rows.

    Unlike `gqr.chen` it gives micro slopes, and weights groups by size. It assumes that all regressors are exogenous.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group``.
    data : DataFrame or path
        One row for each person: a pandas or polars frame, a pyarrow table, or a file.
    group_quantiles : float or sequence of float
        Quantiles across groups.
    draws, seed : int
        Of the cluster bootstrap of the second step, which gives the errors.
    """
    (results,) = fit_all(
        [QuantileOnQuantiles.read(group_quantiles=group_quantiles, group_weights=group_weights)],
        formula,
        data,
        SampleOptions.read(group=group, cluster=cluster, weights=weights, context=context, whole_groups=whole_groups),
        FirstStageOptions.read(
            quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=first_stage
        ),
        InferenceOptions.read(small_sample=small_sample, level=level, draws=draws, seed=seed),
        ThreadOptions.read(threads=threads, progress=progress),
    )
    return results


@takes_shared_options
def did(
    formula: str,
    data: Any,
    *,
    unit: str,
    time: str,
    adopted: str,
    method: str = "imputation",
    by: str = "overall",
    leads: int = 0,
    at: At = "mean",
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
) -> Results:
    """Difference-in-differences on each group's quantiles, for a treatment that units adopt at different dates.

    It assumes parallel trends in each within-group quantile. Groups are unit-periods, so there is no `group`.
    Clusters default to the units and `group_weights` to "size", and the small-sample factor is C/(C-1).

    Parameters
    ----------
    formula : str
        ``y ~ micro | controls + fe(further effects)``. The treatment and the unit and time effects are implied.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.
    unit, time : str
        The columns of the unit and the period. Periods are numbers, dates or pandas periods.
    adopted : str
        The column of the date from which a unit is treated. For a unit that never is, it is missing, infinite,
        after the last period, or 0 where that lies before every period.
    method : "imputation", "not_yet" or "never"
        Borusyak, Jaravel and Spiess's imputation; or Callaway and Sant'Anna's comparison with the units that are
        not yet treated, or with those that never are. The last two take no group-level terms.
    by : "overall", "event", "cohort" or "cell"
        Gives the terms `ATT`, `event::2`, `cohort::2005` or `cell::2005,2007`. `Results.aggregate` gives the others.
    leads : int
        For imputation: add placebo terms for this many periods before adoption, and test them.
    at : "mean" or dict
        The values of the micro terms at which each group's quantile is taken, as in `gqr.clp`.
    """
    from gqr.estimators.did.aggregations import fit_staggered
    from gqr.estimators.did.estimator import Did

    sample = SampleOptions.read(
        group=None, cluster=cluster, weights=weights, context=context, whole_groups=whole_groups
    )
    return fit_staggered(
        Did.read(method=method, by=by, leads=leads, at=at, group_weights=group_weights),
        formula,
        data,
        sample.of_rollout(unit=unit, time=time, adopted=adopted),
        FirstStageOptions.read(
            quantiles=quantiles, slopes=slopes, bias_correction=bias_correction, min_df=min_df, first_stage=first_stage
        ),
        InferenceOptions.read(small_sample=small_sample, level=level),
        ThreadOptions.read(threads=threads, progress=progress),
    )


# MERGED gqr.compare: several estimators on one first stage.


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
