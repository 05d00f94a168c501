"""gqr.compliers"""

from typing import Annotated, Any, Unpack

from gqr.errors import FormulaError
from gqr.estimators.compliers.estimator import Compliers
from gqr.estimators.compliers.shares import find_grids, load_shares
from gqr.estimators.md.estimator import MinimumDistance
from gqr.estimators.md.instrumented_slopes import INSTRUMENTED
from gqr.fitting.checks.sample import check_data
from gqr.fitting.keywords import Option, declared, takes_keywords
from gqr.fitting.loading import open_data
from gqr.fitting.outcomes import takes_outcomes
from gqr.fitting.panel_unit import with_default_cluster
from gqr.fitting.pipeline import fit_all, fit_summaries
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import FirstStageKeywords, GroupKeyword, Quantiles, SecondStageKeywords
from gqr.results.results import Results
from gqr.stage1.thresholds import are_thresholds

_SHARED = declared(FirstStageKeywords)


class CompliersCall(GroupKeyword, SecondStageKeywords, total=False):
    quantiles: Annotated[
        Quantiles,
        Option(
            None,
            'float, sequence of float, or "mean"',
            'Quantiles among all compliers, by default 0.1, 0.25, 0.5, 0.75 and 0.9. "mean" gives the average effect.',
        ),
    ]
    below: Annotated[
        Quantiles,
        Option(
            None,
            'float, sequence of float, or "all"',
            "In place of quantiles, the effect on the compliers' share under these values. That is plain 2SLS, as "
            "`gqr.md` fits it, so the other terms are reported too.",
        ),
    ]
    weights: Annotated[str | None, _SHARED["weights"]]
    threads: Annotated[int | None, _SHARED["threads"]]
    progress: Annotated[bool | None, _SHARED["progress"]]
    whole_groups: Annotated[bool, _SHARED["whole_groups"]]


@takes_keywords
@takes_outcomes
def compliers(formula: str, data: Any, **options: Unpack[CompliersCall]) -> Results:
    """Quantile effects on the people who take part if, and only if, their group is assigned to (Abadie 2002).

    It assumes that the assignment is random given the other terms, that it moves an outcome only through that person's
    own choice, and that it puts no one off. The quantiles are those of all compliers, and not within groups.

    Parameters
    ----------
    formula : str
        ``y ~ micro | controls + fe(blocks) | takes ~ assigned``. `takes` is 0 or 1 for each person, and `assigned` is
        constant within groups.
        With ``c(y1, y2) ~ ...`` the result is a `Comparison` by outcome.
    data : DataFrame or path
        One row for each person: a pandas, polars or Dask frame, a pyarrow table, or a file.

    Returns
    -------
    Results
        The treatment's effect, and as the Intercept the compliers' quantiles without it.

    Examples
    --------
    A simulated trial of 60 schools, in which taking part adds 1:

    >>> import gqr, numpy as np, pandas as pd
    >>> random = np.random.default_rng(0)
    >>> pupils = pd.DataFrame({"school": np.arange(2400) // 40, "ability": random.normal(size=2400)})
    >>> pupils["assigned"] = pupils.school % 2
    >>> pupils["takes"] = pupils.assigned * (pupils.ability < random.normal(size=2400))
    >>> pupils["score"] = pupils.ability + pupils.takes
    >>> fit = gqr.compliers("score ~ 1 | 1 | takes ~ assigned", pupils, group="school")
    >>> round(fit.params.loc["takes", 0.5])
    1
    """
    settings = Settings.read(options, INSTRUMENTED)
    pooled = MinimumDistance.of(options, settings)
    assert isinstance(pooled, MinimumDistance)
    quantiles = settings.first_stage.quantiles
    micro = open_data(formula, data, settings.sample)
    if not micro.model_inputs.spec.endogenous:
        raise FormulaError('gqr.compliers needs the choice and the assignment: "y ~ 1 | 1 | takes ~ assigned".')
    pooled.check(micro.model_inputs.spec, quantiles)
    grids = find_grids(micro, settings.threads)
    if are_thresholds(quantiles):
        return fit_all([pooled], formula, data, settings)[0]
    summaries = load_shares(micro, grids, settings.threads)
    check_data(summaries)
    estimator = Compliers(pooled=pooled, grids=grids, quantiles=quantiles, group_weights=pooled.group_weights)
    return fit_summaries([estimator], with_default_cluster(summaries), micro.source, settings)[0]
