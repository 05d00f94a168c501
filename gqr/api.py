"""The public functions that fit a model. Each reads its options and hands an estimator to `fitting.pipeline`.

Their keywords are declared in `fitting/shared_options.py`, or beside the estimator that alone has them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from gqr.errors import OptionError
from gqr.estimators.chen import Chen, ChenKeywords
from gqr.estimators.clp.estimator import Clp, ClpKeywords
from gqr.estimators.did.aggregations import fit_staggered
from gqr.estimators.did.estimator import DidKeywords
from gqr.estimators.md.estimator import MdKeywords, MinimumDistance
from gqr.estimators.md.instrumented_slopes import INSTRUMENTED
from gqr.estimators.qq import QuantileOnQuantiles
from gqr.fitting.estimator import Estimator
from gqr.fitting.keywords import Given, declared, takes_keywords
from gqr.fitting.one_stage import fit_first_stage, fit_second_stage
from gqr.fitting.outcomes import takes_outcomes
from gqr.fitting.pipeline import fit_all
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import (
    BootstrapKeywords,
    EffectKeywords,
    FirstStageKeywords,
    GroupKeyword,
    GroupQuantilesKeyword,
    SecondStageKeywords,
    SharedKeywords,
)
from gqr.options import as_list, read_choice
from gqr.results.comparison import Comparison
from gqr.results.first_stage import FirstStage
from gqr.results.results import Results
from gqr.stage1.thresholds import are_thresholds

# What `compare`, `second_stage` and the command line choose among.
METHODS: dict[str, type[Estimator]] = {"clp": Clp, "md": MinimumDistance, "chen": Chen, "qq": QuantileOnQuantiles}


class ClpCall(GroupKeyword, EffectKeywords, ClpKeywords, SharedKeywords): ...


@takes_keywords
@takes_outcomes
def clp(formula: str, data: Any, **options: Unpack[ClpCall]) -> Results:
    """Chetverikov, Larsen and Palmer's estimator: 2SLS of one coefficient from each group's quantile regression.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.

    Returns
    -------
    Results
        The effects of the group-level terms at each quantile within groups. The micro terms have no estimates.

    Examples
    --------
    Simulated people, with a micro term z, and a treatment x that w instruments. Its true effect is √quantile.

    >>> people = gqr.simulate.clp_design().data
    >>> fit = gqr.clp("y ~ z | x ~ w", people, group="group")
    >>> fit.params.loc[["x"]].round(2)
    quantile  0.10  0.25  0.50  0.75  0.90
    term
    x         0.35  0.51  0.76  0.94  1.04
    """
    return _fit(Clp, formula, data, options)


class MdCall(GroupKeyword, MdKeywords, SharedKeywords): ...


@takes_keywords
@takes_outcomes
def md(formula: str, data: Any, **options: Unpack[MdCall]) -> Results:
    """Melly and Pons's minimum distance estimator: IV or GMM of the groups' fitted quantiles on all regressors.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.

    Returns
    -------
    Results
        The effects of the micro and the group-level terms at each quantile within groups.

    Examples
    --------
    In this simulated trial, the treatment helps a school's weakest pupils most.

    >>> pupils = gqr.simulate.trial().data
    >>> fit = gqr.md("score ~ income | treated", pupils, group="school")
    >>> fit.params.round(1)
    quantile   0.10  0.25  0.50  0.75  0.90
    term
    Intercept  39.7  44.4  49.8  55.3  59.9
    income      2.0   2.0   2.2   2.1   2.1
    treated     5.6   4.4   3.3   1.7   0.2

    A simulated state policy, with state and year effects. The errors are clustered by state.

    >>> workers = gqr.simulate.roll_out().data
    >>> fit = gqr.md("log_wage ~ age | policy + fe(state) + fe(year)", workers, group=["state", "year"])
    >>> fit.n_groups, fit.n_clusters
    (320, 40)
    """
    return _fit(MinimumDistance, formula, data, options)


class ChenCall(GroupKeyword, EffectKeywords, ChenKeywords, SharedKeywords): ...


@takes_keywords
@takes_outcomes
def chen(formula: str, data: Any, **options: Unpack[ChenCall]) -> Results:
    """Chen's estimator: smoothed quantile regression within groups, then smoothed QR or IVQR across them.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.

    Returns
    -------
    Results
        The effects of the group-level terms at each pair of a quantile within groups and a quantile across them.

    Examples
    --------
    Does the treatment help the median pupil more in weak schools than in strong ones?

    >>> pupils = gqr.simulate.trial().data
    >>> fit = gqr.chen("score ~ income | treated", pupils, group="school", quantiles=0.5)
    >>> fit.params.round(1)
    quantile         0.5
    group_quantile  0.25  0.50  0.75
    term
    Intercept       48.1  49.7  51.2
    treated          3.8   3.1   2.7
    """
    return _fit(Chen, formula, data, options)


class QqCall(GroupKeyword, GroupQuantilesKeyword, BootstrapKeywords, SharedKeywords): ...


@takes_keywords
@takes_outcomes
def qq(formula: str, data: Any, **options: Unpack[QqCall]) -> Results:
    """Quantile on quantiles: quantile regression of the groups' fitted quantiles on all regressors, over all rows.

    Unlike `gqr.chen` it gives micro slopes, and weights groups by size. It assumes that all regressors are exogenous.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group``.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas or polars frame, a pyarrow table, or a file.

    Returns
    -------
    Results
        The effects of all terms at each pair of a quantile within groups and a quantile across them. The errors are
        from a bootstrap.

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> fit = gqr.qq("score ~ income | treated", pupils, group="school", quantiles=0.5, group_quantiles=0.5)
    >>> fit.params.round(1)
    quantile         0.5
    group_quantile   0.5
    term
    Intercept       49.7
    income           2.0
    treated          3.0
    """
    return _fit(QuantileOnQuantiles, formula, data, options)


class DidCall(DidKeywords, SharedKeywords): ...


@takes_keywords
@takes_outcomes
def did(formula: str, data: Any, **options: Unpack[DidCall]) -> Results:
    """Difference-in-differences on each group's quantiles, for a treatment that units adopt at different dates.

    It assumes parallel trends in each within-group quantile. Groups are unit-periods, so there is no `group`.
    Clusters default to the units, and `group_weights` to "size".
    For a treatment that has levels and may change more than once, give `dose` in place of `adopted`.
    For one or a few treated units, method="synthetic" and "distributional" weight the untreated units to resemble
    them, count all groups equally, and take their errors from placebos.

    Parameters
    ----------
    formula : str
        ``y ~ micro | controls + fe(further effects)``. The treatment and the unit and time effects are implied.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.

    Returns
    -------
    Results
        The average effect on the treated at each quantile, named "ATT", or the averages that `by` asks for.

    Examples
    --------
    >>> workers = gqr.simulate.roll_out().data
    >>> fit = gqr.did("log_wage ~ 1", workers, unit="state", time="year", adopted="adopted")
    >>> fit.params.round(2)
    quantile  0.10  0.25  0.50  0.75  0.90
    term
    ATT       0.14  0.12   0.1  0.06  0.05
    """
    return fit_staggered(formula, data, options, _settings(options))


class CompareCall(GroupKeyword, EffectKeywords, ClpKeywords, MdKeywords, ChenKeywords, SharedKeywords): ...


@takes_keywords
@takes_outcomes
def compare(
    formula: str, data: Any, *, methods: str | Sequence[str] | None = None, **options: Unpack[CompareCall]
) -> Comparison:
    """Several estimators side by side, from one exact first stage and on one common sample.

    Each option goes to the methods that have it.

    Parameters
    ----------
    formula : str
        ``y ~ micro | group | endog ~ instruments``.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.
    methods : sequence of "clp", "md", "chen" and "qq"
        By default the first three, or with `below=` the first two.

    Returns
    -------
    Comparison
        A mapping from each method's name to its `Results`. It prints them side by side.

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> fits = gqr.compare("score ~ income | treated", pupils, group="school")
    >>> list(fits)
    ['clp', 'md', 'chen']
    >>> fits["md"].params.loc[["treated"]].round(1)
    quantile  0.10  0.25  0.50  0.75  0.90
    term
    treated    5.6   4.4   3.3   1.7   0.2
    >>> gqr.table(fits, keep="treated").save("effects.tex")
    """
    settings = _settings(options)
    if methods is None:
        methods = ("clp", "md") if are_thresholds(settings.first_stage.quantiles) else ("clp", "md", "chen")
    names = list(dict.fromkeys(read_choice(name, "A method", METHODS) for name in as_list(methods)))
    if not names:
        raise OptionError("methods needs at least one of clp, md, chen and qq.")
    results = fit_all(_estimators(names, options, settings), formula, data, settings)
    return Comparison(dict(zip(names, results, strict=True)))


class FirstStageCall(GroupKeyword, FirstStageKeywords): ...


@takes_keywords
def first_stage(formula: str, data: Any, **options: Unpack[FirstStageCall]) -> FirstStage:
    """The exact quantile regression of ``y ~ micro`` in every group, or with `slopes="common"` in all at once.

    Pass the result to an estimator as `first_stage=`, to skip this work in each further specification.

    Parameters
    ----------
    formula : str
        ``y ~ micro``.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.

    Returns
    -------
    FirstStage

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> stage = gqr.first_stage("score ~ income", pupils, group="school")
    >>> fit = gqr.md("score ~ income | treated", pupils, first_stage=stage)
    """
    return fit_first_stage(formula, data, _settings(options))


class SecondStageCall(ClpKeywords, ChenKeywords, SecondStageKeywords): ...


@takes_keywords
def second_stage(
    formula: str,
    frame: Any,
    *,
    outcomes: Mapping[Any, str] | None = None,
    method: str = "clp",
    **options: Unpack[SecondStageCall],
) -> Results:
    """The second stage alone, for data that hold each group's quantiles and no micro rows.

    Parameters
    ----------
    formula : str
        ``~ regressors | endog ~ instruments``.
    frame : DataFrame or path
        One row for each group.
    outcomes : dict
        The column for each quantile, as in ``{0.1: "d_p10", 0.5: "d_p50", "mean": "d_avg"}``, or for each
        threshold, as in ``{"below12": "dropouts"}``. By default, the columns named as `FirstStage.to_frame` names them:
        ``q0.1``, ``q0.5``, or if there are none of those, ``below12``.
    method : "clp" or "chen"
        The estimator.

    Returns
    -------
    Results

    Examples
    --------
    Each simulated school's quantiles, as a statistics office might publish them:

    >>> pupils = gqr.simulate.trial().data
    >>> schools = gqr.first_stage("score ~ 1", pupils, group=["school", "treated"]).to_frame()
    >>> fit = gqr.second_stage("~ treated", schools, outcomes={0.1: "q0.1", 0.9: "q0.9"})
    >>> fit.params.round(1)
    quantile    0.1   0.9
    term
    Intercept  39.4  60.4
    treated     5.4   0.5
    """
    method = read_choice(method, "method", ("clp", "chen"))
    if len(as_list(options.get("bandwidth"))) > 1:
        raise OptionError("A second stage has one bandwidth, not a pair.")
    settings = _settings(options)
    (estimator,) = _estimators([method], options, settings)
    return fit_second_stage(estimator, formula, frame, outcomes, settings)


def methods_with(option: str) -> list[str]:
    """The methods that declare an option as their own; none if all share it."""
    return [name for name, method in METHODS.items() if option in declared(*method.keywords)]


def _settings(given: Given) -> Settings:
    return Settings.read(given, INSTRUMENTED)


def _fit(method: type[Estimator], formula: str, data: Any, given: Given) -> Results:
    settings = _settings(given)
    (results,) = fit_all([method.of(given, settings)], formula, data, settings)
    return results


def _estimators(names: Sequence[str], given: Given, settings: Settings) -> list[Estimator]:
    """An option that none of the named methods has must be at its default."""
    for option, value in given.items():
        owners = methods_with(option)
        if owners and set(owners).isdisjoint(names):
            default = declared(*METHODS[owners[0]].keywords)[option].default
            if isinstance(value, Mapping) or as_list(value) != as_list(default):  # A list may equal a tuple.
                raise OptionError(f"{option}= is an option of {' and '.join(owners)}, not of {' or '.join(names)}.")
    return [METHODS[name].of(given, settings) for name in names]
