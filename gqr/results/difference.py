"""gqr.difference: one fit less another."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning, InferenceWarning, NotApplicableError, OptionError, listing
from gqr.formula.columns import FactorColumn
from gqr.inference.checks import reliability
from gqr.inference.combinations import Difference, are_stretched, shared_terms, subtract
from gqr.report.record import Fit, Specification
from gqr.results.derived import WHY_NO_VARIATION, with_notes
from gqr.results.results import Results


def difference(first: Results, second: Results) -> Results:
    """One fit less another, in the terms and quantiles that both have.

    Clusters with equal labels are taken to be one, so the errors are right for disjoint samples, overlapping samples
    and two outcomes alike.

    Parameters
    ----------
    first, second : Results
        Both clustered on the same columns, with the same `small_sample`. Bootstrapped fits are refused, unless one is
        `gqr.qq` or has random coefficients, which have no other errors. Then both need the same `draws` and `seed`.

    Returns
    -------
    Results
        `first` less `second`.

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> boys, girls = (gqr.md("score ~ 1 | treated", rows, group="school") for _, rows in pupils.groupby("girl"))
    >>> gqr.difference(girls, boys).params.round(1)
    quantile   0.10  0.25  0.50  0.75  0.90
    term
    Intercept  -0.1  -0.3  -0.4  -0.1   0.4
    treated    -1.1  -0.0   0.4  -0.1  -0.7
    """
    for results in (first, second):
        if not isinstance(results, Results):
            raise OptionError(
                f"difference() takes two fits, not a {type(results).__name__}. "
                'From a comparison, choose one method, as in fits["md"].'
            )
    fit = _subtracted(first._fit, second._fit)
    if not are_stretched(fit.estimates):
        return Results(fit)
    origins = (first._origin, second._origin)
    return Results(fit, _derivation=Difference.of(first._estimates, second._estimates, origins))


def _subtracted(one: Fit, other: Fit) -> Fit:
    estimates = subtract(one.estimates, other.estimates)
    counts = None
    if one.effective_clusters is not None and other.effective_clusters is not None:
        in_one, in_other = np.transpose(shared_terms(one.estimates.terms, other.estimates.terms))
        counts = np.minimum(one.effective_clusters[in_one], other.effective_clusters[in_other])
    fit = Fit(
        estimates=estimates,
        name="Difference",
        title=_title_of_difference(one, other),
        estimand=_both_estimands(one.estimand, other.estimand),
        specification=_both_specifications(one.specification, other.specification),
        samples=one.samples + other.samples,
        references=_shared_references(one, other),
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
        *_comparability_notes(one, other),
        *reliability.missing_errors(estimates, WHY_NO_VARIATION),
        *reliability.covariance_not_psd(estimates),
    ]
    return with_notes(fit, notes)


def _both(one: str | None, other: str | None, separator: str = " / ") -> str | None:
    return one if one == other else f"{one or 'none'}{separator}{other or 'none'}"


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


def _both_specifications(one: Specification, other: Specification) -> Specification:
    def in_either(name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(getattr(one, name) + getattr(other, name)))

    same_groups = set(one.group) == set(other.group)
    return replace(
        one,
        formula=_both(one.formula, other.formula, "  less  ") or "",
        outcome=_both(one.outcome, other.outcome, " less ") or "",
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


def _shared_references(one: Fit, other: Fit) -> dict[str, list[str]]:
    """By variable, the levels that both fits measure from. Imputation's event times have none."""
    return {
        variable: [level for level in levels if level in other.references.get(variable, [])]
        for variable, levels in one.references.items()
    }


def _comparability_notes(one: Fit, other: Fit) -> Iterator[GqrWarning | str]:
    """Refuses fits that give one name to different things, or different names to one cluster."""
    _refuse_other_references(one, other)
    _refuse_other_spellings(one, other)
    yield from _codings(one, other)
    if any(
        fit.estimates.inherited_psd_corrections is not None and fit.estimates.corrected_cell_count
        for fit in (one, other)
    ):
        yield InferenceWarning(
            "A combination from a repaired two-way covariance loses that repair in a difference, so its errors can be "
            "smaller. Take the difference first and combine() afterwards, or cluster on one column."
        )


def _refuse_other_references(one: Fit, other: Fit) -> None:
    terms = (one.estimates.terms[position] for position, _ in shared_terms(one.estimates.terms, other.estimates.terms))
    variables = [factor.variable for term in terms for factor in term.multiplicands if factor.variable]
    for variable in dict.fromkeys(variables):
        in_one, in_other = one.references.get(variable, []), other.references.get(variable, [])
        if in_one and in_other and set(in_one) != set(in_other):
            raise NotApplicableError(
                f"The dummies of {variable} are measured from {listing(in_one)} in the first fit and from "
                f"{listing(in_other)} in the second, so their differences do not compare like with like. "
                "Give both the same ref=, a level that both samples have, or pick other terms with combine() first."
            )


def _codings(one: Fit, other: Fit) -> Iterator[str]:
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
            "column before you split the data. Or pick other terms with combine() first."
        )
        are_controls = all(term.role == "micro" and len(term.multiplicands) == 1 for term in unlike)
        if not are_controls:
            raise NotApplicableError(message)
        yield message


def _differ(factor: FactorColumn, namesake: FactorColumn, fit: Fit, other_fit: Fit) -> bool:
    term_state, other = fit.term_state, other_fit.term_state
    if not _are_equal(term_state.states.get(factor.factor), other.states.get(namesake.factor)):
        return True
    if not _are_equal(term_state.statistics.get(factor.factor), other.statistics.get(namesake.factor)):
        return True
    levels, other_levels = term_state.levels.get(factor.factor, []), other.levels.get(namesake.factor, [])
    if levels == other_levels or not levels or not other_levels:
        return False
    if factor.is_event:  # Where only one of two different calls ends at this level, bin= has pooled others into it.
        ends_differ = any((levels[end] == factor.level) != (other_levels[end] == factor.level) for end in (0, -1))
        return ends_differ and factor.factor != namesake.factor
    return factor.factor in fit.specification.contrasts


def _are_equal(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_are_equal(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_are_equal, one, other))
    if isinstance(one, float | np.ndarray) and isinstance(other, float | np.ndarray):
        return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-9, atol=0)
    return one == other


def _refuse_other_spellings(one: Fit, other: Fit) -> None:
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
                raise NotApplicableError(
                    f"{name} is {label!r} in the first fit and {by_plain_form[form]!r} in the second. If they are "
                    "one cluster, give them one spelling in both data sets. If they are two, rename one."
                )


def _plain_forms(labels: pd.Index) -> list[str]:
    return [label.strip().casefold().removesuffix(".0").lstrip("0") for label in labels]
