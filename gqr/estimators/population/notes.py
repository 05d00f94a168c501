"""What a reader of population effects must be told."""

from collections.abc import Iterator

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, InferenceWarning, SpecificationWarning, listing
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.populations import Population
from gqr.estimators.population.quantities import Quantities
from gqr.fitting.checks.small_groups import too_few_rows_for_own_slopes
from gqr.inference.checks import reliability
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.estimates import Estimates
from gqr.stage1.summaries import Summaries

ASSUMPTION = (
    "Each outcome is moved by the fit's effect at its own rank within its group. That assumes that the effect differs "
    "between groups only as the formula says. If some kinds of group gain more, add that interaction."
)
NO_GINI = "The Gini coefficient is left out, since the outcome has negative values before or after."
# Moving a smaller share of the population off a mass point shows in no statistic.
NOTABLE_SHARE = 0.01
# Rounding moves a quantile by up to half a step, which shows once the step is this share of a standard error.
COARSE = 0.5
# In a smaller median group, the bias of the grid's outer quantiles shows in the effects on spread.
SMALL_GROUP = 50


def negative_gini() -> GqrWarning:
    return SpecificationWarning(
        "The outcome has negative values, before or after, so its Gini coefficient may exceed 1, and is undefined if "
        'the mean is not positive. Use "gap", or "within" and "between", which do not depend on where zero lies.'
    )


def errors(curve: Estimates, effective_clusters: Floats | None) -> Iterator[GqrWarning | str]:
    causes = "Either the quantile lies on one mass point before and after, or the fit's own terms have no error."
    yield from reliability.missing_errors(curve, causes)
    yield from reliability.covariance_not_psd(curve)
    if curve.is_adjusted:
        yield from reliability.low_power(
            curve, lambda term: "To test for any effect, use the fit's permutation_test()."
        )
    elif effective_clusters is not None and effective_clusters[0] < FEW_EFFECTIVE_CLUSTERS:
        yield InferenceWarning(
            f"Few effective clusters, {effective_clusters[0]:.1f} of {curve.cluster_count:,}, stand behind these "
            "effects, so their standard errors are too small. To test for any effect, use the fit's permutation_test()."
        )


def small_groups(summaries: Summaries) -> Iterator[GqrWarning | str]:
    rows = float(np.median(summaries.groups.sizes))
    if rows >= SMALL_GROUP:
        # A fit at the mean is spared this warning, but the population rests on the tails too.
        yield from too_few_rows_for_own_slopes(summaries)
        return
    cause = (
        f"The median group has {rows:g} rows, which is few for its outer quantiles. So effects on the tails are "
        "biased towards that at the centre, and effects on inequality towards zero"
    )
    if summaries.fitter.corrects_bias:
        yield f"{cause}. The correction removes much of that, but their intervals may still cover too seldom."
    else:
        yield InferenceWarning(f"{cause}. Make the fit with bias_correction=True, which removes much of that.")


def is_inside(threshold: float, before: Population, after: Population) -> bool:
    return min(before.lowest, after.lowest) <= threshold <= max(before.highest, after.highest)


def thresholds_outside(outcome: str, before: Population, after: Population, wanted: Quantities) -> Iterator[GqrWarning]:
    if outside := [f"{value:g}" for value in wanted.thresholds if not is_inside(value, before, after)]:
        yield SpecificationWarning(
            f"below= has {listing(outside)}, but {outcome} runs from {min(before.lowest, after.lowest):.4g} to "
            f"{max(before.highest, after.highest):.4g}, so that share cannot move. Give thresholds on the scale of "
            "the formula's outcome."
        )


def mass_points(heaps: Heaps, before: Population, after: Population) -> Iterator[GqrWarning]:
    for value, share in heaps.mass_points.items():
        moved = max(before.moved_off[value], after.moved_off[value])
        if moved >= NOTABLE_SHARE:
            yield SpecificationWarning(
                f"The outcome is exactly {value:g} for {share:.0%} of the population, as with a floor or a top code. "
                f"The fit's average effect moves {moved:.0%} of the population off that value, perhaps to values that "
                "cannot occur, so quantiles and shares near it are not to be trusted. Choose those far from it; for "
                'the share at it, fit an indicator of that value with quantiles="mean".'
            )


def rounding(heaps: Heaps, wanted: Quantities, curve: Estimates) -> Iterator[GqrWarning]:
    """If the outcome is heaped at a quantile or a threshold, and coarsely beside the standard errors."""
    errors = curve.std_errors[0]
    if wanted.rounded_to or np.isnan(errors).all():
        return
    errors = np.append(errors, np.full(len(wanted.thresholds), np.nan))
    is_coarse = heaps.jumps > COARSE * np.nan_to_num(errors, nan=np.nanmin(errors))
    if is_coarse.any():
        step = np.median(heaps.steps[is_coarse])
        yield InferenceWarning(
            f"The outcome looks rounded, in steps of about {step:.3g}. Its quantiles and shares then move in jumps, "
            f"and their intervals cover too seldom. Pass rounded_to={step:.3g}, or the unit that it was recorded in."
        )
