"""Errors and warnings about the sample and the specification that take all groups to see."""

from collections.abc import Iterator

import numpy as np

from gqr.errors import (
    DataError,
    FormulaError,
    GqrWarning,
    IdentificationError,
    InferenceWarning,
    SampleWarning,
    counted,
    listing,
)
from gqr.fitting.checks import small_groups
from gqr.fitting.checks.labels import refuse_lookalikes, refuse_lost_controls
from gqr.fitting.checks.stuck_quantiles import named_on_mass_points
from gqr.formula.spec import BOTH_FORMS
from gqr.inference.checks import reliability
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.group_strength import weak_within_groups
from gqr.report.record import Fit
from gqr.stage1.default_quantiles import too_extreme
from gqr.stage1.summaries import Summaries, are_means, without_mean
from gqr.stage2.rounding import typical_spread
from gqr.stage2.solution import Solution

FEWEST_IDENTIFIERS = 5
# Beside a number this many times the outcome's spread, double precision keeps about three digits of the others.
SWAMPING = 1e13


def check_data(summaries: Summaries) -> None:
    """Refuse data that can be read in two ways, whichever estimator follows."""
    _check_identifier(summaries)
    refuse_lookalikes(summaries)
    refuse_lost_controls(summaries)


def _check_identifier(summaries: Summaries) -> None:
    """A group-level regressor mistaken for the identifier would otherwise give a fit of something else."""
    spec, groups = summaries.model_inputs.spec, summaries.groups
    if not spec.identifier_form:
        return
    count = len(groups) + sum(loss.groups for loss in groups.dropped)
    opening = f"Without group=, {':'.join(spec.group)!r} is read as the group identifier"
    if count < FEWEST_IDENTIFIERS:
        raise FormulaError(f"{opening}, but it has only {counted(count, 'value')}. {BOTH_FORMS}")
    varying = [column for column in summaries.varying_columns if column.role == "instrument"]
    if varying and not summaries.fitter.instruments_slopes:
        raise FormulaError(f"{opening}, but the instrument {listing(varying)} varies within those groups. {BOTH_FORMS}")


def check_enough_groups(summaries: Summaries, solution: Solution) -> None:
    """A design may have a parameter for every group, as two by two does, but not by losing groups or columns."""
    group_level = sum(summaries.coordinate(term) is None for term in solution.terms)
    parameters = group_level + max((effect.level_count for effect in solution.absorbed), default=0)
    lost_groups = any(loss.groups for loss in summaries.groups.dropped)
    lost_columns = len(solution.system.collinear) if solution.system else 0
    if group_level and len(summaries.groups) <= parameters and (lost_groups or lost_columns):
        raise IdentificationError(
            f"There are too few groups: {len(summaries.groups):,} for "
            f"{counted(parameters + lost_columns, 'group-level parameter')}."
        )


def refuse_swamping_values(summaries: Summaries, estimates: Estimates) -> None:
    """Least squares passes the rounding of one huge fit to every term, which then seems to have no variation."""
    if not np.isnan(estimates.std_errors).any() or not (spread := typical_spread(summaries)):
        return
    values = summaries.chosen_fits[:, :, 0]
    distances = np.abs(values - np.median(values, axis=0))
    group, position = np.unravel_index(distances.argmax(), distances.shape)
    if distances[group, position] > SWAMPING * spread:
        raise DataError(
            f"The group {summaries.groups.describe(int(group))} has a fitted outcome of {values[group, position]:.3g}, "
            f"and most groups' outcomes spread by about {spread:.2g}. Its rounding error would swamp them. If its rows "
            "hold a code for a missing value, make that missing. Otherwise take logarithms."
        )


def dropped_warnings(summaries: Summaries) -> list[GqrWarning]:
    return [SampleWarning(f"Dropped {loss}.") for loss in summaries.groups.dropped if not loss.ordinary]


def first_stage_warnings(summaries: Summaries) -> Iterator[GqrWarning]:
    yield from small_groups.collinear_slopes(summaries)
    yield from small_groups.slopes_held_by_ties(summaries)
    yield from small_groups.too_few_rows_for_own_slopes(summaries)
    if summaries.model_inputs.spec.group and not are_means(summaries.quantiles):
        size = float(np.median(summaries.observation_counts))
        if extreme := too_extreme(without_mean(summaries.quantiles), size):
            which = "quantiles" if len(extreme) > 1 else "quantile"
            fault = "its extreme, and is biased towards the centre"
            if summaries.fitter.corrects_bias:
                fault = "extrapolated beyond its rows"
            yield InferenceWarning(
                f"The median group has {size:g} rows, too few for the {which} {listing(extreme)}: a group's fit there "
                f"is {fault}. Choose quantiles nearer the median."
            )


def fit_notes(summaries: Summaries, solution: Solution, fit: Fit) -> Iterator[GqrWarning | str]:
    """For one fit's summary. Those that are warnings are issued too."""
    yield from first_stage_warnings(summaries)
    if solution.system is not None and solution.system.collinear:
        cause = "collinear with earlier columns" + (" or absorbed by fe()" if solution.absorbed else "")
        yield SampleWarning(f"Dropped as {cause}: {listing(solution.system.collinear, 20)}.")
    yield from solution.notes
    estimates = fit.estimates
    yield from reliability.terms_without_variation(solution, estimates, fit.strength)
    yield from named_on_mass_points(summaries, estimates)
    yield from reliability.few_clusters(solution, estimates, fit.effective_clusters)
    yield from reliability.weak_instruments(solution, estimates, fit.strength)
    yield from weak_within_groups(fit.group_strength)
    yield from reliability.failed_draws(solution, estimates)
    yield from reliability.covariance_not_psd(estimates)
