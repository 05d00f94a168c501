"""Warnings about the first stages for small groups, and about small groups that were left uncorrected."""

from collections.abc import Iterator

import numpy as np

from gqr.errors import GqrWarning, InferenceWarning, SampleWarning, listing
from gqr.stage1.summaries import Summaries, are_means

# With fewer rows for each coefficient, the bias of own slopes reaches a standard error in samples of ordinary size.
ROWS_PER_COEFFICIENT = 15


def collinear_slopes(summaries: Summaries) -> Iterator[GqrWarning]:
    if not summaries.fitter.shares_slopes:
        return
    without_slope = [summaries.varying_columns[position] for position in np.flatnonzero(~summaries.has_slope)]
    lost = [column for column in without_slope if column.role != "instrument" and not column.reference_levels]
    if lost:
        yield SampleWarning(f"Dropped as collinear within groups with earlier micro terms: {listing(lost, 20)}.")


def slopes_held_by_ties(summaries: Summaries) -> Iterator[GqrWarning]:
    """Rows that tie with their group's quantile make a kink in the loss, at which all slopes stay exactly zero."""
    if are_means(summaries.quantiles) or not (summaries.fitter.shares_slopes and summaries.has_slope.any()):
        return
    by_quantile = zip(summaries.quantiles, summaries.chosen_fits[0, :, 1:], strict=True)
    if held := [quantile for quantile, slopes in by_quantile if quantile != "mean" and not slopes.any()]:
        yield InferenceWarning(
            f"The common slopes are exactly zero at the {'quantiles' if len(held) > 1 else 'quantile'} "
            f"{listing(held)}, because the outcome ties within groups, as a binary, rounded or top-coded one does. "
            "That is no evidence that the micro terms have no effect, and by default they have no error there. Choose "
            "other quantiles, or fit the shares under some values with below=."
        )


def too_few_rows_for_own_slopes(summaries: Summaries) -> Iterator[GqrWarning]:
    fitter = summaries.fitter
    if not fitter.corrects_bias and (rows := _too_few_rows(summaries)):
        remedy = "Use fewer micro terms or larger groups."
        if not fitter.instruments_slopes:
            remedy = "To remove that bias, fit the first stage with bias_correction=True."
        yield InferenceWarning(
            f"{rows}, its fits are biased towards the centre, which looks like an effect that changes over quantiles. "
            f"{remedy}"
        )


def _too_few_rows(summaries: Summaries) -> str | None:
    """The opening of a warning, if groups are small for slopes of their own."""
    if summaries.fitter.shares_slopes or are_means(summaries.quantiles):
        return None
    is_regressor = [True, *(column.role != "instrument" for column in summaries.varying_columns)]
    coefficient_counts = summaries.has_rank[:, is_regressor].sum(axis=1)
    has_slopes = coefficient_counts > 1
    if not has_slopes.any():
        return None
    rows = float(np.median(summaries.observation_counts[has_slopes] / coefficient_counts[has_slopes]))
    if rows >= ROWS_PER_COEFFICIENT:
        return None
    return (
        f"The median group has {rows:.3g} rows for each coefficient of its own regression. Under {ROWS_PER_COEFFICIENT}"
    )
