"""What a summary or a table says of a fit, beside its estimates."""

from collections.abc import Mapping

from gqr.fitting.estimator import Estimator
from gqr.formula.columns import Column, Role
from gqr.inference.checks.common_slopes import common_slopes_test
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.group_strength import group_strength
from gqr.inference.instruments.j_test import j_test
from gqr.inference.instruments.strength import instrument_strength
from gqr.inference.resampling.bootstrap import bootstrap_in_words
from gqr.report.fixed_effects import codes_of_keys, dummy_effects
from gqr.report.record import Fit, GroupValues, SampleUsed, Specification
from gqr.stage1.summaries import Summaries
from gqr.stage1.thresholds import are_thresholds
from gqr.stage2.solution import Solution


def describe(
    estimator: Estimator, summaries: Summaries, solution: Solution, estimates: Estimates, labels: Mapping[str, str]
) -> Fit:
    slopes_test = common_slopes_test(summaries, solution, estimator.untreated_groups(summaries))
    return Fit(
        estimates=estimates,
        name=estimator.name,
        title=_title_at_thresholds(solution.title) if estimates.cells.are_thresholds else solution.title,
        estimand=estimator.estimand,
        specification=_specification(summaries),
        samples=(_sample_used(summaries),),
        references={**_references(summaries), **solution.references},
        term_state=summaries.design.term_state,
        labels={column: str(labels[column]) for column in summaries.model_inputs.columns if labels.get(column)},
        group_weights=solution.group_weights,
        first_stage=summaries.description,
        point=solution.point,
        variance_formula=solution.variance_formula or bootstrap_in_words(estimates),
        effective_clusters=effective_clusters(solution),
        group_values=_group_values(estimator, summaries),
        strength=instrument_strength(solution, estimates.small_sample),
        group_strength=group_strength(summaries),
        j_test=None if solution.j_statistics is None else j_test(solution),
        common_slopes_test=None if slopes_test is None else slopes_test.in_words(),
    )


def _title_at_thresholds(title: str) -> str:
    return f"{title.replace('quantile regression', 'distribution regression')}, of shares below thresholds"


def role_in_fit(column: Column, summaries: Summaries) -> Role:
    """A column that is listed as micro, but is constant within every group, is group-level."""
    return "group-level" if column.role == "micro" and not summaries.is_micro(column) else column.role


def _sample_used(summaries: Summaries) -> SampleUsed:
    groups = summaries.groups
    dummies = dummy_effects(summaries.columns, groups)
    return SampleUsed(
        groups=groups.index,
        row_count=int(groups.sizes.sum()),
        dropped=groups.dropped,
        dummies=dummies,
        codes=codes_of_keys(groups, dummies),
    )


def _specification(summaries: Summaries) -> Specification:
    def terms(role: Role) -> tuple[str, ...]:
        columns = (column for column in summaries.columns if role_in_fit(column, summaries) == role)
        return tuple(dict.fromkeys(column.term for column in columns))

    model_inputs = summaries.model_inputs
    spec = model_inputs.spec
    return Specification(
        formula=spec.text,
        outcome=spec.outcome.name
        if spec.outcome
        else "group shares"
        if are_thresholds(summaries.quantiles)
        else "group quantiles",
        group=spec.group,
        micro=terms("micro"),
        group_level=terms("group-level"),
        endogenous=terms("endogenous"),
        instruments=terms("instrument"),
        absorbed=spec.absorbed,
        contrasts=tuple(factor.name for factor in spec.factors if factor.has_contrast),
        cluster=() if model_inputs.clusters_are_groups else tuple(map(":".join, model_inputs.clusterings)),
        weights=model_inputs.weights,
    )


def _group_values(estimator: Estimator, summaries: Summaries) -> GroupValues | None:
    outcomes = estimator.group_outcomes(summaries)
    if outcomes is None:
        return None
    are_zero = summaries.means == 0
    are_zero[:, list(summaries.varying)] = (summaries.ranges == 0).all(axis=2)
    positions = [position for position, column in enumerate(summaries.columns) if not summaries.is_micro(column)]
    return GroupValues(
        outcomes=outcomes,
        weights=estimator.weights(summaries.groups),
        columns=tuple(summaries.columns[position] for position in positions),
        are_zero=are_zero[:, positions],
        are_untreated=estimator.untreated_groups(summaries),
    )


def _references(summaries: Summaries) -> dict[str, list[str]]:
    """By variable, the levels that its dummies are measured from."""
    design = summaries.design
    has_dummy: dict[tuple[str, str], set[str | None]] = {}
    for column in design.columns:
        for factor in column.factors:
            if factor.variable is not None and not factor.is_event:
                has_dummy.setdefault((factor.variable, factor.factor), set()).add(factor.level)
    references = {
        variable: [level for level in design.term_state.levels.get(factor, []) if level not in levels]
        for (variable, factor), levels in has_dummy.items()
    }
    return references | design.references
