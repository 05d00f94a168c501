"""Group and cluster keys that stand bare among the group-level regressors.

A state's number is rarely meant as a quantity. But a key such as `treated` or `post` is its own dummy, so a
two-by-two design may use it as it is.
"""

from collections.abc import Mapping

from gqr.errors import FormulaError
from gqr.expressions.variables import Variable, interpret
from gqr.formula.spec import Spec
from gqr.formula.terms import Term, term_name
from gqr.formula.tokens import as_typed


def refuse_bare_keys(spec: Spec, keys: Mapping[str, Variable]) -> None:
    for term in spec.group_level:
        if not all(factor.is_column and factor.columns[0] in keys for factor in term):
            continue
        variables = [interpret(keys[factor.columns[0]], "label") for factor in term]
        if identifiers := [variable for variable in variables if not _is_dummy(variable)]:
            name = identifiers[0].name
            role = "group" if name in spec.group else "cluster"
            place = "" if len(term) == 1 else f" in {term_name(term)}"
            raise FormulaError(
                f"{name!r} is a {role} key and no 0/1 dummy, but stands bare{place} among the group-level "
                f"regressors. {_remedy(spec, term, variables)}"
            )


def _is_dummy(variable: Variable) -> bool:
    values = variable.distinct()
    return set(values) <= {0, 1} if variable.levels is None else len(values) <= 2


def _remedy(spec: Spec, term: Term, variables: list[Variable]) -> str:
    names = [as_typed(variable.name) for variable in variables]
    dummies = [name if _is_dummy(variable) else f"C({name})" for name, variable in zip(names, variables, strict=True)]
    choices = f"{':'.join(dummies)} for dummies"
    if all(variable.levels is None or variable.is_labelled for variable in variables):
        choices += f", or I({'*'.join(names)}) for a linear term"
    if spec.group and set(spec.group) <= {factor.columns[0] for factor in term}:  # Its effects would absorb all else.
        return f"If it is to identify the groups, leave it out: group= does that. Otherwise write {choices}."
    return f"Write fe({':'.join(names)}) to absorb its effects, or {choices}."
