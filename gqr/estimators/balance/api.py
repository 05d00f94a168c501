"""gqr.balance"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from gqr import options
from gqr.errors import OptionError
from gqr.estimators.balance.comparisons import compare_arms, require_same_arms
from gqr.estimators.balance.covariates import read_formula, with_covariates
from gqr.estimators.balance.layout import check_labels, lay_out_balance
from gqr.estimators.md.estimator import MinimumDistance
from gqr.estimators.md.instrumented_slopes import INSTRUMENTED
from gqr.fitting.loading import clusterings, require_option_columns
from gqr.fitting.named_calls import run_named
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import Columns
from gqr.formula.factors import Names
from gqr.inference.small_sample import SmallSample
from gqr.io.frames import is_dask
from gqr.io.read import open_source
from gqr.report.arguments import read_labels, read_text, read_texts
from gqr.report.tables.table import Table
from gqr.report.tables.table_options import STARS, TableOptions, read_stars
from gqr.sample.shared import SharedSource


def balance(
    formula: str,
    data: Any,
    *,
    group: Columns,
    weights: str | None = None,
    cluster: Columns = None,
    small_sample: SmallSample = "auto",
    context: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: Sequence[float] | bool | None = STARS,
    digits: int | None = None,
    notes: str | Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
) -> Table:
    """A trial's balance table. Each covariate uses its own complete rows.

    Parameters
    ----------
    formula : str
        ``age + girl + score ~ arm + fe(block)``. Text and `C()` give the share of each level. The first arm is the
        reference, unless you write ``C(arm, ref="control")``.
    data : DataFrame or path
        One row for each person: a pandas or polars frame, a pyarrow table, or a file.
    group : str or list of str
        The columns that identify what was assigned to an arm.
    weights, cluster, small_sample, context
        As in `gqr.md`.
    labels : dict
        Names for covariates, for levels as in ``"sex: f"``, for arms, and for words such as "Difference".
    stars, digits, notes, caption, label
        As in `gqr.table`.

    Returns
    -------
    Table
        Each arm's mean, standard deviation and count; its difference from the reference within blocks, with a
        clustered error; and tests of all arms, and of all covariates, at once.

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> gqr.balance("income + girl ~ treated", pupils, group="school").save("balance.tex")
    """
    if is_dask(data):
        raise OptionError(
            "balance() needs its rows in memory, and not on Dask. Pass data[columns].compute() with those that it uses."
        )
    given = {"group": group, "weights": weights, "cluster": cluster, "small_sample": small_sample, "context": context}
    settings = Settings.read(given | {"quantiles": "mean"}, INSTRUMENTED)
    sample = settings.sample
    if not sample.group:
        raise OptionError("group= names the columns that identify what was assigned to an arm.")
    source = open_source(data, sample.context)
    chosen = TableOptions(
        labels={name: str(text) for name, text in source.labels.items() if text} | dict(read_labels(labels)),
        stars=read_stars(stars),
        digits=None if digits is None else options.read_count(digits, "digits", 0, 15),
        notes=read_texts(notes, "notes"),
        caption=read_text(caption, "caption"),
        label=read_text(label, "label"),
    )
    require_option_columns(source, sample)
    read = read_formula(formula, Names(source.names, sample.context))
    cluster_keys = [key for keys in clusterings(source, sample) for key in keys]
    source = SharedSource.of(source, [*read.columns, *cluster_keys])
    source, covariates = with_covariates(source, read.covariates, sample)
    estimator = MinimumDistance.of(given, settings)
    calls = {one.title: partial(compare_arms, one, read, source, estimator, settings) for one in covariates}
    rows = list(run_named(calls).values())
    require_same_arms(rows)
    check_labels(read_labels(labels), rows)
    return Table(lay_out_balance(rows, chosen), None)
