"""From a sample to its group summaries."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError
from gqr.formula.columns import Column
from gqr.sample.build import Sample
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import TOO_FEW_ROWS, TOO_SMALL, EmptySampleError
from gqr.sample.groups import Groups
from gqr.stage1.common_slopes.fitter import COMMON_SLOPES
from gqr.stage1.correction.fitter import BiasCorrected
from gqr.stage1.correction.rule import are_large
from gqr.stage1.correction.tabulation import TieCounts, is_table
from gqr.stage1.fitters import EXACT, FirstStageFitter, Fits, Fitter, run_fitters
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.stage1.saved.reuse import SavedFits, locate
from gqr.stage1.summaries import Quantile, RegressorRows, Summaries, are_means, has_mean_too, without_mean
from gqr.stage1.thresholds import EVERY_THRESHOLD, OutcomeValues, are_thresholds, every_threshold, in_precision
from gqr.threads import ThreadOptions

_LARGE = "not bias-corrected, since the groups are large"


@dataclass(frozen=True)
class FirstStagePlan:
    """What the estimators need of the first stage."""

    quantiles: tuple[Quantile, ...]
    min_df: int
    fitters: tuple[Fitter, ...]
    fitter: FirstStageFitter = EXACT  # one of the fitters
    saved: SavedFits | None = None
    # Takes out the groups that the second stage will drop, so that they have no say in common slopes.
    usable_groups: Callable[[Summaries], Summaries] | None = None
    keeps_rows: bool = False  # the regressors' rows, in the summaries
    if_small: "FirstStagePlan | None" = None  # the plan with the bias correction, where the groups' sizes decide on it
    choices: tuple[str, ...] = ()  # for the summaries
    keeps_saved_fits: bool | None = None  # None until the whole sample is known
    has_counts: bool = False  # for the summaries

    def for_sample(
        self,
        sizes: Ints,
        weight_sums: Floats,
        ranks: Ints,
        columns: Iterable[Column],
        count_ties: Callable[[], Sequence[TieCounts]],
    ) -> "FirstStagePlan":
        """The plan that all the sample's groups and varying columns call for. Once it is settled, it stays."""
        if self.saved is not None and self.keeps_saved_fits is None:
            return replace(self, keeps_saved_fits=self.saved.serves(len(sizes), columns))
        if self.if_small is None:
            return self
        if are_large(sizes, ranks):
            return replace(self, if_small=None, choices=(_LARGE,))
        if are_means(self.quantiles) or not is_table(ties := count_ties()):
            return self.if_small
        if all(part.allow_counts for part in ties) and are_large(weight_sums, ranks):
            return replace(self, if_small=None, has_counts=True, choices=(f"{_LARGE}, with the weights as counts",))
        raise DataError(
            "The rows look like a table whose weights are counts or shares: outcomes repeat between groups far more "
            "than within them. The bias correction of small groups needs a row for each observation. Fit the rows "
            "behind the table, with no weights for the counts: for a column n, data.loc[data.index.repeat(data.n)] "
            "gives them. Or pass bias_correction=False, to leave each group's fit as it is. If the rows are a sample "
            "with sampling weights, pass bias_correction=True."
        )


def first_stage_fitter(*, shares_slopes: bool, corrects_bias: bool) -> FirstStageFitter:
    plain = COMMON_SLOPES if shares_slopes else EXACT
    return BiasCorrected(plain) if corrects_bias else plain


def summarise(
    sample: Sample, model_inputs: ModelInputs, plan: FirstStagePlan, threads: ThreadOptions, earlier: Fits | None = None
) -> tuple[Summaries, Regressions]:
    """The summaries with the plan's fits, and the regressions behind them, which hold on to the micro rows.

    `earlier` fits of the same sample are not made again.
    """
    if plan.quantiles == EVERY_THRESHOLD:
        plan = replace(plan, quantiles=every_threshold([OutcomeValues.of(sample)]))
    summaries, regressions = factorise(sample, model_inputs, plan, threads)

    def fit(fitters: Sequence[Fitter], is_used: Bools, known: Fits) -> Fits:
        used = regressions if is_used.all() else regressions.take(np.flatnonzero(is_used))
        return run_fitters(fitters, used, {**known, **(earlier or {})})

    ranks = plan.fitter.ranks(regressions.r_factors)
    return with_fits(summaries, plan, ranks, lambda: [TieCounts.of(regressions)], fit), regressions


def with_fits(
    summaries: Summaries,
    plan: FirstStagePlan,
    ranks: Ints,
    count_ties: Callable[[], Sequence[TieCounts]],
    fit: Callable[[Sequence[Fitter], Bools, Fits], Fits],
) -> Summaries:
    """Settle the plan for these groups, and `fit` its fitters on those that are used, beside the known fits."""
    groups = summaries.groups
    plan = plan.for_sample(groups.sizes, groups.weight_sums, ranks, summaries.varying_columns, count_ties)
    has_counts = plan.has_counts if plan.saved is None else plan.saved.summaries.has_counts
    summaries = replace(summaries, fitter=plan.fitter, choices=plan.choices, has_counts=has_counts)
    known = {} if plan.saved is None else plan.saved.matched_to(summaries)
    if not plan.keeps_saved_fits:  # The rows have been checked all the same.
        known = {}
    is_used = np.ones(len(summaries.groups), bool)
    if plan.fitter.shares_slopes and plan.usable_groups is not None:
        is_used = summaries.groups.index.isin(plan.usable_groups(summaries).groups.index)
    if plan.saved is not None:
        plan.saved.require_groups(int(is_used.sum()))
    if is_used.all():
        return replace(summaries, fits=fit(plan.fitters, is_used, known))

    # The other groups stay, without fits, so that each estimator can drop them for its own reason.
    fits = fit(plan.fitters, is_used, {})
    return replace(summaries, fits={fitter: _padded(used, is_used) for fitter, used in fits.items()})


def _padded(fits: Floats, is_used: Bools) -> Floats:
    padded = np.full((len(is_used), *fits.shape[1:]), np.nan)
    padded[is_used] = fits
    return padded


def factorise(
    sample: Sample, model_inputs: ModelInputs, plan: FirstStagePlan, threads: ThreadOptions
) -> tuple[Summaries, Regressions]:
    """Each group's QR, without the groups that are too small for it."""
    rows = (sample.row_values, sample.weights, sample.row_order.starts)
    is_regressor = np.array([sample.design.columns[position].role != "instrument" for position in sample.varying], bool)
    batch = make_batch(*rows, sample.varies & is_regressor)
    of_regressors = factorise_groups(batch, threads)
    r_factors = of_regressors.r_factors
    if not is_regressor.all():  # An instrument that varies is one more column of the QR, but not of the fits.
        r_factors = factorise_groups(make_batch(*rows, sample.varies), threads).r_factors

    too_small = _too_small(sample.groups, plan.fitter.ranks(of_regressors.r_factors), plan)
    groups = sample.groups
    kept: Ints | slice = slice(None)  # Unlike positions, a slice copies nothing.
    if too_small.any():
        groups = groups.without(too_small, TOO_FEW_ROWS if plan.fitter.shares_slopes else TOO_SMALL, ordinary=True)
        kept = np.flatnonzero(~too_small)
    if not len(groups):
        raise EmptySampleError(groups.dropped)

    means = sample.midpoints
    means[:, list(sample.varying)] = r_factors[:, 0, 1:]
    summaries = Summaries(
        model_inputs=model_inputs,
        groups=groups,
        design=sample.design,
        quantiles=plan.quantiles,
        varying=sample.varying,
        means=means[kept],
        varies=sample.varies[kept],
        ranges=sample.ranges[kept],
        r_factors=r_factors[kept],
        least_squares=of_regressors.least_squares[kept],
        row_statistics=of_regressors.row_statistics[kept],
        fitter=plan.fitter,
        incomplete_clusters=sample.incomplete_clusters,
        rows=RegressorRows.of(sample).take(np.flatnonzero(~too_small)) if plan.keeps_rows else None,
    )
    regressions = Regressions(
        batch=batch,
        groups=np.flatnonzero(~too_small),
        r_factors=of_regressors.r_factors[kept],
        least_squares=summaries.least_squares,
        quantiles=np.array(() if are_means(plan.quantiles) else without_mean(plan.quantiles), np.float64),
        thresholds=in_precision(plan.quantiles, sample.outcome_precision) if are_thresholds(plan.quantiles) else None,
        has_mean_too=has_mean_too(plan.quantiles),
        threads=threads,
        describe_group=lambda group: f"the group {groups.describe(group)}",
        columns=summaries.varying_columns,
        reference_levels=tuple(column.reference_levels for column in summaries.varying_columns),
    )
    return summaries, regressions


def _too_small(groups: Groups, ranks: Ints, plan: FirstStagePlan) -> Bools:
    """At the default min_df, a mean needs no spare row, and a row with a whole weight may stand for that many."""
    too_small: Bools = groups.sizes - ranks < plan.min_df
    if plan.min_df > 1 or not too_small.any():
        return too_small
    counts = groups.weight_sums
    is_enough = are_means(plan.quantiles) | ((counts == np.round(counts)) & (counts > ranks))
    if plan.saved is not None:  # It has no fit for a group that its own quantiles, or its release, left out.
        is_enough &= locate(plan.saved.summaries.groups, groups) >= 0
    return too_small & ~is_enough


def from_group_effects(
    sample: Sample, model_inputs: ModelInputs, quantiles: tuple[Quantile, ...], fitters: tuple[Fitter, ...]
) -> Summaries:
    """Each row as a group whose only coefficient is known: `model_inputs.outcomes` has a column for each quantile.

    Those columns stand for the results of whichever `fitters` the estimator asks for.
    """
    count = len(sample.groups)
    effects = np.column_stack([sample.groups.numbers[name] for name in model_inputs.outcomes])
    return Summaries(
        model_inputs=model_inputs,
        groups=sample.groups,
        design=sample.design,
        quantiles=quantiles,
        varying=(),
        means=sample.midpoints,
        varies=sample.varies,
        ranges=sample.ranges,
        r_factors=np.ones((count, 1, 1)),
        least_squares=np.zeros((count, 1)),
        row_statistics=np.zeros((count, 0)),
        fits=dict.fromkeys(fitters, effects[:, :, None]),
        incomplete_clusters=sample.incomplete_clusters,
    )
