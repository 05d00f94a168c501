"""The records of fits that are made from other fits: combinations, differences and bootstraps."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning, InferenceWarning, SpecificationWarning, listing, warn
from gqr.formula.columns import Column, FactorColumn
from gqr.inference import derived
from gqr.inference.checks import reliability
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.derived import shared_terms
from gqr.inference.infer import InferenceOptions, infer
from gqr.inference.resampling.bootstrap import bootstrap, bootstrap_in_words
from gqr.inference.resampling.draws import Draws
from gqr.report.record import Fit, Specification
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# MERGED Notes on a difference whose two fits give one name to different things, or different names to one cluster.


def comparability_notes(one: Fit, other: Fit) -> Iterator[GqrWarning | str]:
    yield from _references(one, other)
    yield from _codings(one, other)
    yield from _cluster_spellings(one, other)
    if any(fit.estimates.inherited_repairs is not None and fit.estimates.repaired_cell_count for fit in (one, other)):
        yield InferenceWarning(
            "A combination from a repaired two-way covariance loses that repair in a difference, so its errors can be "
            "smaller. Take the difference first and combine() afterwards, or cluster on one column."
        )


def shared_references(one: Fit, other: Fit) -> dict[str, list[str]]:
    """By variable, the levels that neither fit gives a dummy."""
    both = {**other.references, **one.references}
    return {
        variable: [level for level in levels if level in other.references.get(variable, levels)]
        for variable, levels in both.items()
    }


def _references(one: Fit, other: Fit) -> Iterator[GqrWarning]:
    terms = (one.estimates.terms[position] for position, _ in shared_terms(one.estimates.terms, other.estimates.terms))
    variables = [factor.variable for term in terms for factor in term.multiplicands if factor.variable]
    for variable in dict.fromkeys(variables):
        in_one, in_other = one.references.get(variable, []), other.references.get(variable, [])
        if in_one and in_other and set(in_one) != set(in_other):
            yield SpecificationWarning(
                f"The dummies of {variable} are measured from {listing(in_one)} in the first fit and from "
                f"{listing(in_other)} in the second, so their differences do not compare like with like. "
                "Give both the same ref=, a level that both samples have."
            )


def _codings(one: Fit, other: Fit) -> Iterator[GqrWarning | str]:
    """Columns such as scale(d), a spline's, a contrast's or a pooled end's, which each sample defines for itself."""
    unlike = []
    for in_one, in_other in shared_terms(one.estimates.terms, other.estimates.terms):
        term, counterpart = one.estimates.terms[in_one], other.estimates.terms[in_other]
        namesakes = {factor.name: factor for factor in counterpart.multiplicands}
        pairs = [(factor, namesakes[factor.name]) for factor in term.multiplicands if factor.name in namesakes]
        if any(_differ(factor, namesake, one, other) for factor, namesake in pairs):
            unlike.append(term)
    if unlike:
        message = (
            f"The two fits define {listing(unlike, 3)} differently, by their own centres, scales, knots, levels or "
            "bins, so that difference does not compare like with like. Use the same fixed numbers in both, or make the "
            "column before you split the data."
        )
        are_controls = all(term.role == "micro" and len(term.multiplicands) == 1 for term in unlike)
        yield message if are_controls else SpecificationWarning(message)


def _differ(factor: FactorColumn, namesake: FactorColumn, fit: Fit, other_fit: Fit) -> bool:
    recipe, other = fit.recipe, other_fit.recipe
    if not _are_equal(recipe.states.get(factor.factor), other.states.get(namesake.factor)):
        return True
    if not _are_equal(recipe.statistics.get(factor.factor), other.statistics.get(namesake.factor)):
        return True
    levels, other_levels = recipe.levels.get(factor.factor, []), other.levels.get(namesake.factor, [])
    if levels == other_levels or not levels or not other_levels:
        return False
    if factor.is_event:  # Where only one of two different calls ends at this level, bin= has pooled others into it.
        ends_differ = any((levels[end] == factor.level) != (other_levels[end] == factor.level) for end in (0, -1))
        return ends_differ and factor.factor != namesake.factor
    return factor.factor in fit.specification.contrasts


def _are_equal(learnt: object, other: object) -> bool:
    if isinstance(learnt, dict) and isinstance(other, dict):
        return learnt.keys() == other.keys() and all(_are_equal(learnt[key], other[key]) for key in learnt)
    if isinstance(learnt, list | tuple) and isinstance(other, list | tuple):
        return len(learnt) == len(other) and all(map(_are_equal, learnt, other))
    if isinstance(learnt, float | np.ndarray) and isinstance(other, float | np.ndarray):
        return np.shape(learnt) == np.shape(other) and np.allclose(learnt, other, rtol=1e-9, atol=0)
    return learnt == other


def _cluster_spellings(one: Fit, other: Fit) -> Iterator[GqrWarning]:
    """Codes such as "6" and "06", which would make overlapping samples look disjoint."""
    other_labels = {name: labels for way in other.estimates.influences for name, labels in way.labels.items()}
    own_labels = {name: labels for way in one.estimates.influences for name, labels in way.labels.items()}
    for name, labels in own_labels.items():
        if labels.inferred_type != "string":
            continue
        only_here, only_there = labels.difference(other_labels[name]), other_labels[name].difference(labels)
        by_plain_form = dict(zip(_plain_forms(only_there), only_there, strict=True))
        for label, form in zip(only_here, _plain_forms(only_here), strict=True):
            if form in by_plain_form:
                yield SpecificationWarning(
                    f"{name} is {label!r} in the first fit and {by_plain_form[form]!r} in the second, read as two "
                    "independent clusters. If they are one, give them one spelling in both data sets."
                )
                break


def _plain_forms(labels: pd.Index) -> list[str]:
    return [label.strip().casefold().removesuffix(".0").lstrip("0") for label in labels]


_WHY_NO_VARIATION = "A part of it has none, or its parts cancel exactly."


def combined(fit: Fit, solution: Solution | None, combinations: Mapping[str, Mapping[str, float]]) -> Fit:
    weights = derived.read_combinations(fit.estimates, combinations)
    estimates = derived.combine(fit.estimates, weights, combinations)
    counts = fit.effective_clusters
    if solution is not None:
        counts = effective_clusters(solution, weights)
    elif counts is not None:  # Without the influence weights, a combination is taken to be as weak as its weakest part.
        counts = np.array([counts[row != 0].min() for row in weights])
    notes = [
        *reliability.missing_errors(estimates, _WHY_NO_VARIATION),
        *reliability.few_clusters(None, estimates, counts),
    ]
    return _with_notes(replace(fit, estimates=estimates, effective_clusters=counts, j_test=None), notes)


def bootstrapped(fit: Fit, solution: Solution, draws: Draws, threads: ThreadOptions) -> Fit:
    estimates = bootstrap(solution, fit.estimates, draws, threads)
    resampled = replace(fit, estimates=estimates, variance_formula=bootstrap_in_words(estimates))
    return _with_notes(resampled, reliability.failed_draws(solution, estimates))


def on_instruments(fit: Fit, regression: Solution, term: Column) -> Fit:
    """The record of an endogenous term's `regression` on the instruments."""
    chosen = InferenceOptions(small_sample=fit.estimates.small_sample, level=fit.estimates.level)
    specification = fit.specification
    return Fit(
        estimates=infer(regression, chosen, ThreadOptions.read(threads=None, progress=False)),
        name=term.name,
        title=regression.title,
        specification=replace(
            specification,
            outcome=term.name,
            group_level=specification.instruments + specification.group_level,
            endogenous=(),
            instruments=(),
        ),
        samples=fit.samples,
        references=fit.references,
        labels=fit.labels,
        group_weights=fit.group_weights,
        effective_clusters=effective_clusters(regression),
        strength=fit.strength,
    )


def subtracted(one: Fit, other: Fit) -> Fit:
    estimates = derived.difference(one.estimates, other.estimates)
    counts = None
    if one.effective_clusters is not None and other.effective_clusters is not None:
        in_one, in_other = np.transpose(derived.shared_terms(one.estimates.terms, other.estimates.terms))
        counts = np.minimum(one.effective_clusters[in_one], other.effective_clusters[in_other])
    fit = Fit(
        estimates=estimates,
        name="Difference",
        title=_title_of_difference(one, other),
        estimand=_both_estimands(one.estimand, other.estimand),
        specification=_joint_specification(one.specification, other.specification),
        samples=one.samples + other.samples,
        references=shared_references(one, other),
        labels={**other.labels, **one.labels},
        group_weights=_both(one.group_weights, other.group_weights),
        first_stage=_both_first_stages(one.first_stage, other.first_stage),
        point=_both_points(one, other),
        variance_formula=one.variance_formula if one.variance_formula == other.variance_formula else None,
        effective_clusters=counts,
        is_staggered=one.is_staggered and other.is_staggered,
        notes=one.notes + other.notes,
    )
    notes = [
        *comparability_notes(one, other),
        *reliability.missing_errors(estimates, _WHY_NO_VARIATION),
        *reliability.repaired_covariance(estimates),
    ]
    return _with_notes(fit, notes)


def _with_notes(fit: Fit, notes: Iterable[GqrWarning | str]) -> Fit:
    """With further notes for its summary. Those that are warnings are issued too."""
    texts = list(fit.notes)
    for note in notes:
        texts.append(str(note))
        if isinstance(note, GqrWarning):
            warn(note)
    return replace(fit, notes=tuple(dict.fromkeys(texts)))


def _both(one: str | None, other: str | None, joint: str = " / ") -> str | None:
    return one if one == other else f"{one or 'none'}{joint}{other or 'none'}"


def _title_of_difference(one: Fit, other: Fit) -> str:
    if len(one.samples) > 1 or len(other.samples) > 1:
        return f"Difference of differences, of {len(one.samples) + len(other.samples)} fits"
    return f"Difference of two fits: {_both(one.title, other.title, ' less ')}"


def _both_points(one: Fit, other: Fit) -> str | None:
    pairs = zip(one.samples, other.samples, strict=False)
    samples_differ = any(a.row_count != b.row_count or not a.groups.equals(b.groups) for a, b in pairs)
    return "each fit's mean" if one.point == other.point == "mean" and samples_differ else _both(one.point, other.point)


def _both_estimands(one: str | None, other: str | None) -> str | None:
    return one if one == other else _both(one or "within groups", other or "within groups", ", less those ")


def _both_first_stages(one: str | None, other: str | None) -> str | None:
    return one if one == other else _both(one or "plain", other or "plain")


def _joint_specification(one: Specification, other: Specification) -> Specification:
    def in_either(name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(getattr(one, name) + getattr(other, name)))

    same_groups = set(one.group) == set(other.group)
    return replace(
        one,
        formula=_both(one.formula, other.formula, "  less  ") or "",
        outcome=_both(one.outcome, other.outcome, " − ") or "",
        group=one.group if same_groups else in_either("group"),
        micro=in_either("micro"),
        group_level=in_either("group_level"),
        endogenous=in_either("endogenous"),
        instruments=in_either("instruments"),
        absorbed=tuple(dict.fromkeys(one.absorbed + other.absorbed)),
        absorbed_by_fit=(one.absorbed_by_fit or (one.absorbed,)) + (other.absorbed_by_fit or (other.absorbed,)),
        cluster=one.cluster if same_groups else one.cluster or other.cluster,
        weights=_both(one.weights, other.weights),
    )
