"""A fit made again over a fine grid of quantiles, and each of its rows' place on that grid."""

from dataclasses import dataclass, replace

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import DataError, IdentificationError, counted
from gqr.fitting.estimator import Estimator, FittedModel
from gqr.fitting.pipeline import estimate
from gqr.inference.estimates import Estimates
from gqr.inference.infer import infer
from gqr.io.source import Source
from gqr.sample.build import Sample, build_sample
from gqr.sample.dropped import EmptySampleError
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.fitters import run_fitters
from gqr.stage1.regressions import Regressions
from gqr.stage1.saved.reuse import SAME, locate, rows_differ
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import FirstStagePlan, summarise
from gqr.stage2.rounding import DOUBLE_ROUNDING
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# Ten points would add 5% of bias to the effect on the variance within groups.
GRID = (np.arange(50) + 0.5) / 50
# A fit passes through a row if it is this close, as a share of the outcome's spread in the group.
TIE = 1e-9
# Rows between two chances for Ctrl-C, and in one thread's task.
ROWS_AT_ONCE = 500_000
_SAME_DATA = "Pass the data that the fit was made from. A change of policy goes in before= or after=."


@dataclass(frozen=True, kw_only=True)
class QuantileProcess:
    """The fit's groups and rows, both in the order of the data's sample."""

    summaries: Summaries
    solution: Solution
    estimates: Estimates  # over the grid
    data_rows: Ints  # (rows,) their positions in the data
    row_values: Floats  # (p, rows): the outcome, then the varying columns
    weights: Floats  # (rows,) summing to one
    places: Floats  # (rows,) from 0 at the grid's first point, to one less than its length at the last


def refit_on_grid(model: FittedModel, estimator: Estimator, source: Source, threads: ThreadOptions) -> QuantileProcess:
    fitted = model.summaries
    model_inputs = fitted.model_inputs
    for column in model_inputs.columns:
        source.require(column, "The fit")
    # No group is too small here: the fit has already chosen them.
    plan = FirstStagePlan(quantiles=tuple(GRID.tolist()), min_df=0, fitters=(), fitter=fitted.fitter)
    try:
        sample = build_sample(model_inputs, source.take(model_inputs.columns), fitted.design.term_state)
        everything, regressions = summarise(sample, model_inputs, plan, threads)
    except EmptySampleError as error:
        raise DataError(f"These data are not the fit's own. {error} {_SAME_DATA}") from None
    positions = _find_groups(fitted, everything)
    in_order = np.argsort(positions)
    _require_same(fitted.take(in_order), everything.take(positions[in_order]))

    regressions = regressions.take(positions[in_order])
    fits = run_fitters(estimator.fitters(plan.quantiles), regressions, {})
    own = replace(everything.take_with_all_columns(positions[in_order]), fits=fits)
    groups = fitted.groups.take(in_order)  # They know what the fit dropped.
    summaries = estimator.usable_groups(own.take(np.arange(len(groups)), groups))
    solution = estimate(estimator, summaries)
    if len(summaries.groups) < len(groups):  # A model that weights by variances may lose some at the new quantiles.
        regressions = regressions.take(locate(groups, summaries.groups))
    return _with_rows(summaries, solution, _infer(solution, model, threads), sample, regressions)


def _infer(solution: Solution, model: FittedModel, threads: ThreadOptions) -> Estimates:
    try:
        return infer(solution, model.inference, threads)
    except IdentificationError as error:
        if model.summaries.model_inputs.rollout is None:
            raise
        raise IdentificationError(
            "population() needs a roll-out's effect at every event time, and one of them rests on a single cluster, "
            'which the jackknife cannot leave out. Fit without small_sample="jackknife".'
        ) from error


def _find_groups(fitted: Summaries, new: Summaries) -> Ints:
    """The position of each of the fit's groups among the data's."""
    positions = locate(new.groups, fitted.groups)
    if (positions < 0).any():
        raise DataError(
            f"These data lack {counted(int((positions < 0).sum()), 'group')} of the fit, such as "
            f"{fitted.groups.describe(int(positions.argmin()))}. {_SAME_DATA}"
        )
    seen = len(fitted.groups) + sum(loss.groups for loss in fitted.groups.dropped)
    if len(new.groups) > seen:
        raise DataError(f"These data have {len(new.groups):,} groups, and the fit's had {seen:,}. {_SAME_DATA}")
    return positions


def _require_same(fitted: Summaries, new: Summaries) -> None:
    if new.varying != fitted.varying or [c.name for c in new.columns] != [c.name for c in fitted.columns]:
        raise DataError(f"On these data the formula gives other columns than in the fit. {_SAME_DATA}")
    same_order = np.arange(len(new.groups))
    tolerances = SAME * np.abs(fitted.means).max(axis=0)
    differences = {
        "the number of complete rows differs": new.groups.sizes != fitted.groups.sizes,
        "a regressor or an instrument differs": (np.abs(new.means - fitted.means) > tolerances).any(axis=1),
        "the outcome, a micro term or the weights differ": rows_differ(
            fitted, same_order, fitted.r_factors, new, new.r_factors
        ),
    }
    for reason, differs in differences.items():
        if differs.any():
            raise DataError(
                f"These data differ from the fit's in {counted(int(differs.sum()), 'group')}, such as "
                f"{new.groups.describe(int(differs.argmax()))}: {reason}. {_SAME_DATA}"
            )


def _with_rows(
    summaries: Summaries, solution: Solution, estimates: Estimates, sample: Sample, regressions: Regressions
) -> QuantileProcess:
    row_values, weights, starts = regressions.rows()
    if sample.varying != summaries.varying:  # Some vary only in groups that were dropped.
        row_values = row_values[[0, *(1 + sample.varying.index(position) for position in summaries.varying)]]
    is_used = np.isin(np.arange(len(sample.groups)), regressions.groups)
    data_rows = (
        sample.row_order.order if is_used.all() else sample.row_order.order[np.repeat(is_used, sample.row_order.sizes)]
    )
    return QuantileProcess(
        summaries=summaries,
        solution=solution,
        estimates=estimates,
        data_rows=data_rows,
        row_values=row_values,
        weights=np.full(len(data_rows), 1 / len(data_rows)) if weights is None else weights / weights.sum(),
        places=_places(summaries, row_values, starts, regressions.threads),
    )


def _places(summaries: Summaries, row_values: Floats, starts: Ints, threads: ThreadOptions) -> Floats:
    from gqr.stage1.kernels.ranks import count_fits_below

    fits = summaries.chosen_fits
    ties = TIE * summaries.outcome_spreads + DOUBLE_ROUNDING * np.abs(fits[:, :, 0]).max(axis=1)
    bases = summaries.bases
    counts = np.empty(starts[-1])
    row_values = np.ascontiguousarray(row_values)

    def count(block: Ints) -> None:
        coefficients = np.ascontiguousarray(back_substitute(bases[block], fits[block]).transpose(0, 2, 1))
        own_starts = starts[block[0] : block[-1] + 2].astype(np.int64)
        count_fits_below(row_values, own_starts, coefficients, ties[block], np.empty(len(GRID)), counts)

    firsts = np.flatnonzero(np.diff(starts[:-1] // ROWS_AT_ONCE)) + 1
    threads.map(count, np.split(np.arange(len(ties)), firsts), "ranks")
    counts -= 0.5
    return counts.clip(0, len(GRID) - 1, out=counts)
