"""Notes on a difference whose two fits give one name to different things, or different names to one cluster."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning, InferenceWarning, SpecificationWarning, listing
from gqr.formula.columns import FactorColumn
from gqr.inference.derived import shared_terms
from gqr.report.record import Fit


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
