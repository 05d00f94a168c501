"""What a reader of population effects must be told."""

from collections.abc import Iterator

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, InferenceWarning, SpecificationWarning
from gqr.inference import reliability
from gqr.inference.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.estimates import Estimates
from gqr.stage1.summaries import Summaries
from gqr.unconditional.functionals import Distribution
from gqr.unconditional.process import Process
from gqr.unconditional.quantities import Quantities

ASSUMPTION = (
    "Each outcome is moved by the fit's effect at its own rank within its group. That assumes that the effect differs "
    "between groups only as the formula says. If some kinds of group gain more, add that interaction."
)
NO_GINI = "The Gini coefficient is left out, since the outcome has negative values."
# Fewer rows with one value are a coincidence.
HEAP = 5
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
    yield from reliability.repaired_covariance(curve)
    if effective_clusters is not None and effective_clusters[0] < FEW_EFFECTIVE_CLUSTERS:
        yield InferenceWarning(
            f"Few effective clusters, {effective_clusters[0]:.1f} of {curve.cluster_count:,}, stand behind these "
            "effects, so their standard errors are too small. To test for any effect, use the fit's permutation_test()."
        )


def small_groups(summaries: Summaries) -> Iterator[GqrWarning | str]:
    rows = float(np.median(summaries.groups.sizes))
    if rows >= SMALL_GROUP:
        return
    cause = (
        f"The median group has {rows:g} rows, which is few for its outer quantiles. So effects on the tails are "
        "biased towards that at the centre, and effects on inequality towards zero"
    )
    if summaries.fitter.corrects_bias:
        yield f"{cause}. The correction removes much of that, but their intervals may still cover too seldom."
    else:
        needs_common = summaries.varying and not summaries.fitter.shares_slopes
        remedy = 'slopes="common" and bias_correction=True' if needs_common else "bias_correction=True"
        yield InferenceWarning(f"{cause}. Make the fit with {remedy}, which removes much of that.")


def rounding(process: Process, wanted: Quantities, curve: Estimates) -> Iterator[GqrWarning]:
    """If the outcome is heaped at a quantile or a threshold, and coarsely beside the standard errors."""
    errors = curve.std_errors[0]
    if wanted.rounded_to or np.isnan(errors).all():
        return
    observed = Distribution(
        outcomes=process.row_values[0], weights=process.weights, sizes=process.summaries.groups.sizes
    )
    points = [*map(observed.plain_quantile, wanted.quantiles), *wanted.thresholds]
    errors = np.append(errors, np.full(len(wanted.thresholds), np.nanmin(errors)))
    heaps = [observed.heap_at(point) for point in points]
    steps = [
        step for (count, step), error in zip(heaps, errors, strict=True) if count >= HEAP and step > COARSE * error
    ]
    if steps:
        step = float(np.median(steps))
        yield InferenceWarning(
            f"The outcome looks rounded, in steps of about {step:.3g}. Its quantiles and shares then move in jumps, "
            f"and their intervals cover too seldom. Pass rounded_to={step:.3g}, or the unit that it was recorded in."
        )
