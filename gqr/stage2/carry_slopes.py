"""The one step that makes a regression of group effects right for a first stage with common slopes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import NotApplicableError, listing
from gqr.formula.columns import Column
from gqr.sample.groups import Groups
from gqr.stage1.summaries import Summaries
from gqr.stage2.common_slopes import CarriedSlopes, CommonSlopes
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.reassignment import Reassignment, TValues
from gqr.stage2.solution import Solution

# From changes in the groups' effects `(groups, any)` to those in the estimates `(terms, cells, any)`, to first order.
Respond = Callable[[Floats], Floats]


def carry_slopes(
    solution: Solution, summaries: Summaries, point: Floats, *, respond: Respond | None = None, report: bool = False
) -> Solution:
    """Add the error of any common slopes to a `solution` that was made from `summaries.effects(point)`.

    Its influences, jackknife, bootstrap and tests then allow for that error. An estimator whose `linear_forms` are not
    its own derivative gives that as `respond`. With `report`, the slopes become terms of the solution.
    """
    slopes = CommonSlopes.of(summaries, point)
    if slopes is None:
        return solution
    respond = respond or partial(_linear_response, solution.linear_forms)
    terms = (*solution.terms, *slopes.terms)
    order = _in_design_order(terms, summaries) if report else range(len(solution.terms))
    carried = CarriedSlopes(slopes=slopes, responses=respond(slopes.shifts), order=np.array(order))
    by_way = zip(solution.clusters.ways, solution.influences, strict=bool(solution.influences))
    reassignment = solution.reassignment
    return replace(
        solution,
        terms=tuple(terms[position] for position in order),
        values=carried.beside(solution.values, slopes.values),
        influences=tuple(carried.changes(own, slopes.cluster_influences(way)) for way, own in by_way),
        refit=None if solution.refit is None else partial(carried.refit, solution.refit),
        reassignment=None if reassignment is None else _WithFixedSlopes.of(reassignment, slopes, summaries),
        linear_forms=carried.linear_forms(solution.linear_forms),
        carried=carried,
    )


def _linear_response(forms: Sequence[LinearForm], changes: Floats) -> Floats:
    by_form = [
        np.repeat((form.weights_on_quantiles().T @ changes)[:, None], len(form.outcome_rounding), axis=1)
        for form in forms
    ]
    return np.concatenate(by_form, axis=1)


def _in_design_order(terms: Sequence[Column], summaries: Summaries) -> list[int]:
    """The constant first, as with own slopes."""
    places = {column: place for place, column in enumerate(summaries.columns)}
    return sorted(range(len(terms)), key=lambda position: places.get(terms[position], -1))


@dataclass(frozen=True)
class _WithFixedSlopes(Reassignment):
    """Reassigning a group-level variable leaves the slopes as they are, unless one of their terms uses it."""

    second_stage: Reassignment
    variables_by_slope: dict[str, set[str]]

    @classmethod
    def of(cls, second_stage: Reassignment, slopes: CommonSlopes, summaries: Summaries) -> "_WithFixedSlopes":
        variables = {factor.name: factor.columns for factor in summaries.request.spec.factors}
        by_slope = {
            term.name: {variable for part in term.factors for variable in variables[part.factor]}
            for term in slopes.terms
        }
        return cls(second_stage, by_slope)

    @property
    def groups(self) -> Groups:
        return self.second_stage.groups

    def variables_of(self, term: Column) -> list[str]:
        if term.name in self.variables_by_slope:
            raise NotApplicableError(
                f"{term} is a common slope, which the permutation test does not refit. Use its own standard error, or "
                'small_sample="jackknife".'
            )
        return self.second_stage.variables_of(term)

    def check_units(self, unit: tuple[str, ...], unit_of_group: Ints) -> None:
        self.second_stage.check_units(unit, unit_of_group)

    def t_values(self, variable: str, terms: Sequence[Column]) -> TValues:
        if users := [name for name, variables in self.variables_by_slope.items() if variable in variables]:
            raise NotApplicableError(
                f"Reassigning {variable} would change the common slopes, through {listing(users)}, and the permutation "
                'test does not refit them. Leave that term out, or use slopes="own".'
            )
        return self.second_stage.t_values(variable, terms)
