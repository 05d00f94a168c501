"""gqr.difference: one fit less another."""

from collections.abc import Iterator
from dataclasses import replace

from gqr.errors import GqrWarning, OptionError, SpecificationWarning, listing, warn
from gqr.inference import derived
from gqr.inference.estimates import Estimates
from gqr.report.record import Fit, Specification
from gqr.results.single import Results


def difference(first: Results, second: Results) -> Results:
    """`first` less `second`, in the terms and quantiles that both have.

    Influences are matched by cluster label, so the errors are right for disjoint samples, overlapping samples
    and two outcomes alike. Both fits must be clustered on the same columns, with the same `small_sample`.
    Equal labels are taken to be one cluster.
    """
    for results in (first, second):
        if not isinstance(results, Results):
            raise OptionError(
                f"difference() takes two fits, not a {type(results).__name__}. "
                'From a comparison, choose one method, as in fits["md"].'
            )
    one, other = first._fit, second._fit
    estimates = derived.difference(one.estimates, other.estimates)
    warnings = list(_reference_notes(estimates, one, other))
    for warning in warnings:
        warn(warning)
    notes = (*one.notes, *other.notes, *map(str, warnings))
    return Results(
        Fit(
            estimates=estimates,
            name="Difference",
            title=f"Difference of two fits: {_both(one.title, other.title, ' less ')}",
            specification=_joint_specification(one.specification, other.specification),
            samples=one.samples + other.samples,
            references={**other.references, **one.references},
            labels={**other.labels, **one.labels},
            group_weights=_both(one.group_weights, other.group_weights),
            point=_both(one.point, other.point),
            variance_formula=one.variance_formula if one.variance_formula == other.variance_formula else None,
            notes=tuple(dict.fromkeys(notes)),
        )
    )


def _both(one: str | None, other: str | None, joint: str = " / ") -> str | None:
    return one if one == other else f"{one or 'none'}{joint}{other or 'none'}"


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
        absorbed=tuple(effect for effect in one.absorbed if effect in other.absorbed),
        cluster=one.cluster if same_groups else one.cluster or other.cluster,
        weights=_both(one.weights, other.weights),
    )


def _reference_notes(estimates: Estimates, one: Fit, other: Fit) -> Iterator[GqrWarning]:
    """Dummies of one name mean different things if they are measured from different levels."""
    variables = [factor.variable for term in estimates.terms for factor in term.multiplicands if factor.variable]
    for variable in dict.fromkeys(variables):
        in_one, in_other = one.references.get(variable, []), other.references.get(variable, [])
        if in_one and in_other and set(in_one).isdisjoint(in_other):
            yield SpecificationWarning(
                f"The dummies of {variable} are measured from {listing(in_one)} in the first fit and from "
                f"{listing(in_other)} in the second, so their differences do not compare like with like. "
                "Give both the same ref=, a level that both samples have."
            )
