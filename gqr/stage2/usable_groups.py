"""Which groups can enter a regression of one group effect on the group-level regressors."""

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import IdentificationError, counted, listing
from gqr.formula.columns import Column
from gqr.stage1.coefficients import IN_SPAN, loadings
from gqr.stage1.summaries import Summaries
from gqr.stage2.group_effect import GroupEffect


def usable_groups(summaries: Summaries, effect: GroupEffect) -> Summaries:
    """Drop the groups that have no single value of a group-level column, or do not identify the effect."""
    total = len(summaries.groups)
    summaries = _with_constant_regressors(summaries, total)
    _refuse_unidentified_terms(summaries)
    while True:  # Pooled means move as groups leave.
        vector = effect.point(summaries).vector
        identified = loadings(summaries.bases, vector).identified
        if identified.all():
            return summaries
        columns = listing(_unidentified_columns(summaries, vector, ~identified))
        reason = f"too little variation in {columns} to identify {_in_words(effect)}"
        remedy = "If it is group-level, list it in the second part; otherwise choose another at=, or use gqr.md."
        if not effect.is_slope:
            remedy += ' With slopes="common" no group is lost.'
        summaries = _drop(summaries, ~identified, total, reason, remedy)


def _in_words(effect: GroupEffect) -> str:
    if effect.is_slope:
        return "the slope"
    return "the intercept" if effect.at is None else "the fit at that point"


def _drop(summaries: Summaries, unwanted: Bools, total: int, reason: str, remedy: str) -> Summaries:
    """Without some groups, unless that would take the loss past half of the `total`."""
    lost = total - len(summaries.groups) + int(unwanted.sum())
    if 2 * lost > total:
        raise IdentificationError(f"The fit would lose {lost:,} of {counted(total, 'group')}: {reason}. {remedy}")
    return summaries.without(unwanted, reason)


def _with_constant_regressors(summaries: Summaries, total: int) -> Summaries:
    """Without the groups in which a column varies that should be group-level."""
    micro_columns = [column for column in summaries.varying_columns if column.role == "micro"]
    micro_factors = {part.factor for column in micro_columns for part in column.factors}
    remedy = "They need it constant within groups. Make it a micro term, use finer groups, or use gqr.md."
    for column in summaries.varying_columns:
        coordinate = summaries.coordinate(column)  # None once the groups in which it varied are gone
        if column.role == "micro" or coordinate is None:
            continue
        if len(column.factors) > 1 and any(part.factor in micro_factors for part in column.factors):
            raise _interaction_error(column, summaries)
        varies = summaries.varies[:, coordinate - 1]
        summaries = _drop(summaries, varies, total, f"{column} varies within the group", remedy)
    return summaries


def _refuse_unidentified_terms(summaries: Summaries) -> None:
    """One level of a category may be too rare to identify anywhere, but a whole term should not be."""
    if summaries.fitter.shares_slopes or summaries.has_rank.all(axis=1).any():
        return
    columns = summaries.varying_columns
    slopes = np.eye(1 + len(columns))[1:]
    identified_terms = {
        column.term
        for column, slope in zip(columns, slopes, strict=True)
        if loadings(summaries.r_factors, slope).identified.any()
    }
    if unidentified := [column for column in columns if column.term not in identified_terms]:
        if _repeats_other_columns(unidentified[-1], summaries):
            remedy = "Remove it, or give i() a ref=." if unidentified[-1].event else "Remove it."
            raise IdentificationError(
                f"{unidentified[-1].term} repeats what the constant and the other micro terms hold, so no group has "
                f"coefficients of its own for it. {remedy}"
            )
        raise _interaction_error(unidentified[-1], summaries)


def _repeats_other_columns(column: Column, summaries: Summaries) -> bool:
    """Whether it is collinear in all groups pooled, which an interaction with a treatment is not."""
    pooled = summaries.r_factors.reshape(-1, summaries.r_factors.shape[2])
    coordinate = 1 + summaries.varying_columns.index(column)
    others = np.delete(pooled, coordinate, axis=1)
    left_over = pooled[:, coordinate] - others @ np.linalg.lstsq(others, pooled[:, coordinate])[0]
    return bool(np.linalg.norm(left_over) <= IN_SPAN * np.linalg.norm(summaries.r_factors[:, 1:, coordinate]))


def _unidentified_columns(summaries: Summaries, vector: Floats, failing: Bools) -> list[Column]:
    """The columns at which the failing groups first fail."""
    columns = []
    r_factors = summaries.r_factors[failing]
    for count, column in enumerate(summaries.varying_columns, start=2):
        identified = loadings(r_factors[:, :count, :count], vector[:count]).identified
        if not identified.all():
            columns.append(column)
            r_factors = r_factors[identified]
    return columns


def _interaction_error(column: Column, summaries: Summaries) -> IdentificationError:
    main_effects = [
        other.name
        for other in summaries.varying_columns
        if other.role == "micro" and len(other.factors) == 1 and other != column
    ]
    in_column = [part.name for part in column.factors if part.name in main_effects]
    slope = next(iter(in_column + main_effects), "x")
    remedy = f'pass effect="{slope}", which regresses that slope on the treatment; or use gqr.md.'
    if summaries.request.rollout:
        remedy = f"compare fits at= two values of {slope}: gqr.did supplies the treatment itself."
    return IdentificationError(
        f"No group identifies a coefficient of its own for {column}. If it repeats other micro terms, remove it. "
        f"For the interaction of a micro variable with a treatment, leave it out and {remedy} If only all groups "
        'together identify it, as with period effects, pass slopes="common".'
    )
