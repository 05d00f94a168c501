"""What a reader of population effects must be told."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, InferenceWarning, SpecificationWarning, listing
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.populations import TwoPopulations
from gqr.estimators.population.quantities import Quantities
from gqr.estimators.population.refit import Refit
from gqr.estimators.population.shares.bins import WINDOW
from gqr.fitting.checks.labels import lost_clusters
from gqr.fitting.checks.sample import fit_notes
from gqr.fitting.checks.small_groups import too_few_rows_for_own_slopes
from gqr.inference.checks import reliability
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.estimates import Estimates
from gqr.report.record import Fit
from gqr.stage1.summaries import Summaries
from gqr.stage1.thresholds import are_thresholds

ASSUMPTION = (
    "That assumes that the effect differs between groups only as the formula says. If some kinds of group gain more, "
    "add that interaction."
)
MODEL_OF_SHARES = (
    "It also takes the formula as a model of those shares, as below= does. In a panel that means parallel trends in "
    "each share, which the leads of a fit with below= put to the test."
)
MODEL_OF_LEVELS = (
    "Fixed effects and other group-level terms are taken to move a group's shares together, on a probit scale. In a "
    "panel that means parallel trends on that scale, so adopters may start lower or higher than the rest."
)
LINEAR_SHARES = (
    "Shares are taken to be linear in what the scenarios change. This change is small enough for that. The "
    "variances within and between groups are left out, since this route cannot tell them apart for such a change."
)
NO_GINI = "The Gini coefficient is left out, since the outcome has negative values before or after."
# Holding a smaller share of the population at a bound shows in no statistic.
NOTABLE_SHARE = 0.001
# In a smaller median group, the bias of uncorrected outer quantiles shows in the effects on spread.
SMALL_GROUP = 50


def route_by_curves(heaps: Heaps, both: TwoPopulations) -> Iterator[str]:
    yield f"By quantile curves: each outcome moves by the fit's effect at its rank within its group. {ASSUMPTION}"
    if heaps.are_mass_points.any():
        yield "The outcome's heaps are slight, and shares need not be linear in this change, so the heaps move too."
    if len(heaps.rounded_values):
        yield (
            f"The outcome is rounded, in units of {heaps.unit:.4g}. Quantiles are those before rounding, and shares "
            "are those of the values as recorded."
        )
    if (held := max(both.before.held, both.after.held)) >= NOTABLE_SHARE:
        bounds = listing(f"{bound:g}" for bound in heaps.bounds if np.isfinite(bound))
        yield f"{held:.1%} of the population would move past the outcome's bounds ({bounds}), and stop there."


def route_by_shares(
    heaps: Heaps, both: TwoPopulations, wanted: Quantities, is_switch: bool, shares_drift: bool
) -> Iterator[str]:
    cause = "the fit is one of shares"
    if len(masses := np.flatnonzero(heaps.are_mass_points)):
        largest = masses[heaps.counts[masses].argmax()]
        share = heaps.counts[largest] / heaps.counts.sum()
        cause = f"the outcome has mass points ({share:.0%} are at {heaps.values[largest]:g})"
    yield (
        f"By shares, since {cause}: the share under each threshold is moved by the model's effect on that share. "
        f"{ASSUMPTION}"
    )
    yield MODEL_OF_LEVELS if shares_drift else MODEL_OF_SHARES
    if heaps.are_mild.any():
        yield (
            "The outcome has many values and mild heaps, so a quantile is interpolated between the heaps, and averaged "
            f"over up to {WINDOW:.0%} of the population to either side."
        )
    if not is_switch:
        yield LINEAR_SHARES
    if both.inverted.keys() & {*wanted.quantile_names, *wanted.statistics}:
        yield (
            "A quantile on or near a mass point moves in jumps, and has no standard error. Its interval and p-value "
            "come from the shares' uniform band, and are cautious. Shares, from below=, can detect smaller effects."
        )
    if wanted.rounded_to:
        yield "rounded_to= is not used: the route by shares takes the values as recorded."


def of_the_fit(fit: Fit, fitted: Summaries, refit: Refit) -> list[str]:
    """The route by shares uses none of the fit's estimates, so it keeps only the notes that its own refit earns too."""
    summaries = refit.rows.summaries
    if not are_thresholds(summaries.quantiles):
        return list(fit.notes)
    earned = [*lost_clusters(fitted), *fit_notes(summaries, refit.solution, replace(fit, estimates=refit.estimates))]
    return [note for note in fit.notes if note in set(map(str, earned))]


def negative_gini() -> GqrWarning:
    return SpecificationWarning(
        "The outcome has negative values, before or after, so its Gini coefficient may exceed 1, and is undefined if "
        'the mean is not positive. Use "gap", or "within" and "between", which do not depend on where zero lies.'
    )


def errors(curve: Estimates, effective_clusters: Floats | None) -> Iterator[GqrWarning | str]:
    unexplained = curve
    if curve.inverted is not None:
        unexplained = replace(curve, values=np.where(curve.inverted.applies, np.nan, curve.values))
    causes = "The fit's own terms have none, or have several weak instruments; then fit with one, such as their sum."
    yield from reliability.missing_errors(unexplained, causes)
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


def uncorrected_groups(summaries: Summaries) -> Iterator[GqrWarning | str]:
    """Only a fit with bias_correction=False, or to a table of counts, leaves them so."""
    rows = float(np.median(summaries.observation_counts))
    if rows >= SMALL_GROUP or summaries.fitter.corrects_bias:
        # A fit at the mean is spared this warning, but the population rests on the tails too.
        yield from too_few_rows_for_own_slopes(summaries)
        return
    yield InferenceWarning(
        f"The median group has {rows:g} rows, which is few for its outer quantiles. Where their sizes differ with "
        "the treatment, that biases effects on the tails and on inequality. Make the fit with bias_correction=True."
    )


def thresholds_outside(outcome: str, outside: list[float], both: TwoPopulations) -> Iterator[GqrWarning]:
    if outside:
        yield SpecificationWarning(
            f"below= has {listing(f'{value:g}' for value in outside)}, but {outcome} runs from {both.lowest:.4g} to "
            f"{both.highest:.4g}, so that share cannot move. Give thresholds on the scale of the formula's outcome."
        )
