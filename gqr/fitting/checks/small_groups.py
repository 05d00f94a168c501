"""What the first stages for small groups need of a sample, and the warnings that lead to them."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from gqr.arrays import Bools
from gqr.errors import GqrWarning, InferenceWarning, OptionError, SampleWarning, listing
from gqr.formula.columns import Column
from gqr.inference.checks.reliability import TERMS_NAMED, is_nuisance
from gqr.inference.estimates import Estimates
from gqr.stage1.summaries import MEAN, Summaries
from gqr.stage2.solution import Solution

# With fewer rows for each coefficient, the bias of own slopes reaches a standard error in samples of ordinary size.
ROWS_PER_COEFFICIENT = 15
# If the median group has this many rows, a plain quantile's bias is under a fortieth of a standard deviation.
LARGE_GROUP = 100
# A bias of this many standard errors raises the size of a 5% test to 8%.
NOTABLE_BIAS = 0.5
# The t-value beyond which a term's relation to the groups' sizes is more than chance.
BEYOND_CHANCE = 2.0


def check_correction(summaries: Summaries, takes_common_slopes: bool = True) -> None:
    """The correction is for a group's plain quantile, which a regression with its own slopes is not."""
    fitter = summaries.fitter
    if fitter.corrects_bias and not fitter.shares_slopes and (varying := _varying_regressors(summaries)):
        opening = 'Pass slopes="common" too, or leave' if takes_common_slopes else "Leave"
        raise OptionError(
            f"bias_correction=True corrects each group's plain quantile, but {listing(varying)} varies within groups "
            f"and has a slope in each. {opening} out the micro terms."
        )


def _varying_regressors(summaries: Summaries) -> list[Column]:
    return [column for column in summaries.varying_columns if column.role != "instrument"]


def collinear_slopes(summaries: Summaries) -> Iterator[GqrWarning]:
    if not summaries.fitter.shares_slopes:
        return
    without_slope = [summaries.varying_columns[position] for position in np.flatnonzero(~summaries.has_slope)]
    lost = [column for column in without_slope if column.role != "instrument" and not column.reference_levels]
    if lost:
        yield SampleWarning(f"Dropped as collinear within groups with earlier micro terms: {listing(lost, 20)}.")


def slopes_held_by_ties(summaries: Summaries) -> Iterator[GqrWarning]:
    """Rows that tie with their group's quantile make a kink in the loss, at which all slopes stay exactly zero."""
    if not (summaries.fitter.shares_slopes and summaries.has_slope.any()):
        return
    by_quantile = zip(summaries.quantiles, summaries.chosen_fits[0, :, 1:], strict=True)
    if held := [quantile for quantile, slopes in by_quantile if quantile != "mean" and not slopes.any()]:
        yield InferenceWarning(
            f"The common slopes are exactly zero at the {'quantiles' if len(held) > 1 else 'quantile'} "
            f"{listing(held)}, because the outcome ties within groups, as a binary, rounded or top-coded one does. "
            "That is no evidence that the micro terms have no effect, and their errors there mean little. Choose "
            'other quantiles, or fit the share beyond a value with quantiles="mean".'
        )


def too_few_rows_for_own_slopes(summaries: Summaries, takes_common_slopes: bool) -> Iterator[GqrWarning]:
    if summaries.fitter.shares_slopes or summaries.quantiles == MEAN:
        return
    is_regressor = [True, *(column.role != "instrument" for column in summaries.varying_columns)]
    coefficient_counts = summaries.has_rank[:, is_regressor].sum(axis=1)
    has_slopes = coefficient_counts > 1
    if not has_slopes.any():
        return
    rows = float(np.median(summaries.groups.sizes[has_slopes] / coefficient_counts[has_slopes]))
    if rows < ROWS_PER_COEFFICIENT:
        opening = 'If the micro terms act alike in all groups, pass slopes="common"; if not, use'
        yield InferenceWarning(
            f"The median group has {rows:.3g} rows for each coefficient of its own regression. Under "
            f"{ROWS_PER_COEFFICIENT}, its fits are biased towards the centre, which looks like an effect that changes "
            f"over quantiles. {opening if takes_common_slopes else 'Use'} fewer micro terms or larger groups."
        )


def size_moves_with_terms(
    summaries: Summaries,
    solution: Solution,
    estimates: Estimates,
    takes_common_slopes: bool,
    among: Bools | bool = True,
) -> Iterator[GqrWarning]:
    """A quantile's bias is of order 1/n. It cancels between groups unless n differs with a regressor.

    `among` `(terms, cells)` marks the estimates that matter.
    """
    sizes = summaries.groups.sizes
    has_bias = summaries.model_inputs.spec.group and summaries.quantiles != MEAN and not summaries.fitter.corrects_bias
    if not has_bias or not solution.linear_forms or np.median(sizes) >= LARGE_GROUP or not np.ptp(sizes):
        return
    weights = solution.linear_forms[0].weights_on_quantiles()[: len(sizes)]
    spread = np.median(summaries.outcome_spreads)
    by_cell = [0.0 if key[0] == "mean" else _bias_scale(key[0]) for key in estimates.cells.keys]
    effects_on_size = np.abs((1 / sizes) @ weights)
    is_real = effects_on_size > BEYOND_CHANCE * np.linalg.norm(weights, axis=0) * np.std(1 / sizes)
    biases = np.outer(effects_on_size, by_cell) * spread
    is_notable = is_real & (among & (biases > NOTABLE_BIAS * estimates.std_errors)).any(axis=1)
    terms = [term for term, notable in zip(estimates.terms, is_notable, strict=True) if notable]
    if terms := [term for term in terms if not is_nuisance(term, estimates)]:
        needs_common = _varying_regressors(summaries) and not summaries.fitter.shares_slopes
        remedy = 'Pass slopes="common" and bias_correction=True' if needs_common else "Pass bias_correction=True"
        if needs_common and not takes_common_slopes:
            remedy = "Raise min_df, to see whether the smallest groups drive the result"
        yield InferenceWarning(
            f"Groups are small, and their size moves with {listing(terms, TERMS_NAMED)}. A smaller group's quantiles "
            "are biased more towards the centre, which looks like an effect that changes over quantiles. "
            f"{remedy}."
        )


def _bias_scale(quantile: float) -> float:
    """n times the bias, in standard deviations of a normal outcome: half a rank in the tails, none at the median."""
    normal = NormalDist()
    return abs(quantile - 0.5) / normal.pdf(normal.inv_cdf(quantile))
