"""Errors and warnings about the sample and the specification that take all groups to see."""

import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from gqr.errors import (
    FormulaError,
    GqrWarning,
    IdentificationError,
    InferenceWarning,
    SampleWarning,
    SpecificationWarning,
    counted,
    listing,
)
from gqr.expressions.variables import label
from gqr.fitting.checks import small_groups
from gqr.fitting.checks.mass_points import mass_points
from gqr.fitting.estimator import WEIGHTING_RULES, Estimator
from gqr.formula.spec import BOTH_FORMS
from gqr.formula.tokens import as_typed
from gqr.inference.checks import reliability
from gqr.inference.instruments.group_strength import weak_within_groups
from gqr.io.source import Source
from gqr.report.record import Fit
from gqr.sample.dropped import MISSING
from gqr.stage1.summaries import MEAN, Summaries, without_mean
from gqr.stage2.linear.keys import Deviation
from gqr.stage2.solution import Solution

FEWEST_IDENTIFIERS = 5
# Slips leave less of a column's variance within groups. Union status in a panel has about 0.4 there.
SLIP_SHARE = 0.1
# Keeps ten rows enough for the quantile 0.9, although 10 · (1 − 0.9) rounds to just under one.
ROUNDING = 1e-9


def check_identifier(summaries: Summaries) -> None:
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


def too_extreme(quantiles: Sequence[float], size: float) -> list[float]:
    """The quantiles beyond which a sample of this size expects less than one observation."""
    return [quantile for quantile in quantiles if size * min(quantile, 1 - quantile) < 1 - ROUNDING]


def dropped_warnings(summaries: Summaries) -> list[GqrWarning]:
    return [SampleWarning(f"Dropped {loss}.") for loss in summaries.groups.dropped if not loss.ordinary]


def data_warnings(summaries: Summaries, source: Source, group_weights: str | None) -> Iterator[GqrWarning]:
    """Those that hold whichever estimator follows."""
    yield from summaries.model_inputs.spec.warnings
    if group_weights in WEIGHTING_RULES and group_weights in source.names:
        yield SpecificationWarning(
            f'group_weights="{group_weights}" is the built-in rule, not the column of that name. '
            "To use the column, rename it."
        )
    yield from _lost_clusters(summaries)


def first_stage_warnings(summaries: Summaries, takes_common_slopes: bool = True) -> Iterator[GqrWarning]:
    yield from _lookalike_levels(summaries)
    yield from small_groups.collinear_slopes(summaries)
    yield from small_groups.slopes_held_by_ties(summaries)
    yield from small_groups.too_few_rows_for_own_slopes(summaries, takes_common_slopes)
    if summaries.model_inputs.spec.group and summaries.quantiles != MEAN:
        size = float(np.median(summaries.groups.sizes))
        if extreme := too_extreme(without_mean(summaries.quantiles), size):
            which = "quantiles" if len(extreme) > 1 else "quantile"
            fault = "its extreme, and is biased towards the centre"
            if summaries.fitter.corrects_bias:
                fault = "extrapolated beyond its rows"
            yield InferenceWarning(
                f"The median group has {size:g} rows, too few for the {which} {listing(extreme)}: a group's fit there "
                f"is {fault}. Choose quantiles nearer the median."
            )


def fit_notes(estimator: Estimator, summaries: Summaries, solution: Solution, fit: Fit) -> Iterator[GqrWarning | str]:
    """For one fit's summary. Those that are warnings are issued too."""
    takes_common_slopes = estimator.takes_common_slopes
    yield from first_stage_warnings(summaries, takes_common_slopes)
    yield from _nearly_group_level(summaries, solution)
    yield from _unclustered_panel(summaries)
    if solution.system is not None and solution.system.collinear:
        cause = "collinear with earlier columns" + (" or absorbed by fe()" if solution.absorbed else "")
        yield SampleWarning(f"Dropped as {cause}: {listing(solution.system.collinear, 20)}.")
    yield from solution.notes
    estimates = fit.estimates
    if np.isnan(estimates.std_errors).any():
        yield from reliability.missing_errors(estimates, reliability.why_no_variation(solution, estimates))
    yield from mass_points(summaries, estimates)
    yield from small_groups.size_moves_with_terms(summaries, solution, estimates, takes_common_slopes)
    yield from reliability.few_clusters(solution, estimates, fit.effective_clusters)
    yield from reliability.weak_instruments(solution, fit.strength)
    yield from weak_within_groups(fit.group_strength)
    yield from reliability.failed_draws(solution, estimates)
    yield from reliability.covariance_not_psd(estimates)


def _nearly_group_level(summaries: Summaries, solution: Solution) -> Iterator[GqrWarning]:
    """Micro terms that are constant in most groups, as a group-level one with some slips would be."""
    instruments = solution.system.z.keys if solution.system else ()
    if summaries.fitter.shares_slopes or any(isinstance(key, Deviation) for key in instruments):
        return  # A panel model is asked for just such changes, as in union status.
    coordinates_by_term: dict[str, list[int]] = {}
    for position, column in enumerate(summaries.varying_columns):
        if column.role == "micro" and len(column.factors) == 1:
            coordinates_by_term.setdefault(column.term, []).append(position)
    group_count = len(summaries.groups)
    for term, positions in coordinates_by_term.items():
        constant_count = int((~summaries.varies[:, positions].any(axis=1)).sum())
        if 2 * constant_count > group_count and _within_share(summaries, positions) < SLIP_SHARE:
            yield SpecificationWarning(
                f"{term} is constant within {constant_count:,} of {counted(group_count, 'group')}, but is read as a "
                "micro term. If it should be constant in all, list it in the second part, with group=. If it does "
                'change, as in a panel, gqr.md with model="within" takes its effect from those changes.'
            )


def _within_share(summaries: Summaries, positions: list[int]) -> float:
    """The share of some varying columns' variance that lies within groups."""
    r_factors = summaries.r_factors[:, :, 1:][:, :, positions]
    within = (r_factors[:, 1:] ** 2).sum(axis=(1, 2)).mean()
    between = r_factors[:, 0].var(axis=0).sum()
    return float(within / (within + between)) if within else 0.0


def _unclustered_panel(summaries: Summaries) -> Iterator[GqrWarning]:
    spec = summaries.model_inputs.spec
    units = [effect.keys[0] for effect in spec.absorbed if len(effect.keys) == 1 and effect.keys[0] in spec.group]
    is_two_by_two = len(spec.group) == 2 and len(summaries.groups) <= 4  # Its two clusters would give no errors either.
    if units and len(spec.group) > 1 and not is_two_by_two and not summaries.model_inputs.cluster:
        yield SpecificationWarning(
            f"Errors are clustered by group ({', '.join(spec.group)}), so groups that share a {units[0]} count as "
            f'independent. You probably want cluster="{units[0]}".'
        )


def _lookalike_levels(summaries: Summaries) -> Iterator[GqrWarning]:
    """Levels such as "male" and "Male ", which are more often a slip than two categories."""
    labels = summaries.groups.labels
    text_labels = {name: values.unique().tolist() for name, values in labels.items() if values.dtype.kind == "O"}
    for name, levels in (text_labels | summaries.design.term_state.levels).items():
        first_spelling: dict[str, object] = {}
        for level in levels:
            plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
            first = first_spelling.setdefault(plain, level)
            if first != level:
                yield SpecificationWarning(
                    f"{name} has the look-alike values {first!r} and {level!r}, read as two. "
                    "If they are one, give them one spelling."
                )
                break


def _lost_clusters(summaries: Summaries) -> Iterator[GqrWarning]:
    """Clusters with no complete row, such as never-treated units whose event time is missing."""
    groups, model_inputs = summaries.groups, summaries.model_inputs
    losses = [loss for loss in groups.dropped if loss.groups and loss.reason.startswith(MISSING)]
    reasons = [loss.reason for loss in losses]
    advice = _how_to_keep_clusters(summaries, [reason.removeprefix(MISSING) for reason in reasons])
    cause = f" ({listing(reasons)})" if reasons else ""
    for name, incomplete in summaries.incomplete_clusters.items():
        lost = incomplete.difference(groups.labels[name].unique())
        if len(lost):
            yield SampleWarning(
                f"Missing values remove {counted(len(lost), 'whole cluster')}: {name} = "
                f"{listing(map(label, lost.tolist()), 5)}{cause}. {advice}"
            )
    if losses and model_inputs.spec.group and not model_inputs.cluster:
        count = sum(loss.groups for loss in losses)
        yield SampleWarning(f"Missing values remove {counted(count, 'whole cluster')}{cause}. {advice}")


def _how_to_keep_clusters(summaries: Summaries, missing_columns: Sequence[str]) -> str:
    if any(column in summaries.design.references for column in missing_columns):
        return "If these are never-treated units with no event time, give them the reference value instead."
    spec = summaries.model_inputs.spec
    for factor in (factor for term in (*spec.group_level, *spec.endogenous, *spec.micro) for factor in term):
        if factor.name in summaries.design.references and not set(missing_columns).isdisjoint(factor.columns):
            return "If these are never-treated units, make event time a column, and give them the reference value."
        for column in factor.compared_columns.intersection(missing_columns):
            remedy = f"ifelse(is.na({as_typed(column)}), 0, {factor.name})"
            if len(factor.compared_columns) == 1:
                return f"If {factor.name} should be 0 there, write {remedy}."
            return (
                f"If these are never-treated units, set their {column} to Inf or to a time after the last period. "
                f"Or write {remedy}."
            )
    return "To keep them, fill in those values or leave the column out of the model."
