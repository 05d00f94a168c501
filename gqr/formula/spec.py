"""Split `y ~ micro | group | endog ~ instruments` into what each stage needs."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from gqr.errors import FormulaError
from gqr.formula.factors import Factor, Names, read_factor
from gqr.formula.terms import FixedEffect, Part, Term, read_part, term_name
from gqr.formula.tokens import Token, single_spaced, split, tokenise

FORM = "y ~ micro | group | endog ~ instruments"
BOTH_FORMS = (
    "There are two forms:\n"
    '    "y ~ age | urban | d ~ z", group="county"   the second part lists group-level regressors\n'
    '    "y ~ age + urban | county | d ~ z"          the second part is the group identifier'
)


@dataclass(frozen=True)
class Spec:
    text: str
    outcome: Factor | None
    micro: tuple[Term, ...]
    group_level: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    absorbed: tuple[FixedEffect, ...]
    group: tuple[str, ...]
    identifier_form: bool = False

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Each factor once, the outcome first."""
        terms = (*self.micro, *self.group_level, *self.endogenous, *self.instruments)
        outcome = [self.outcome] if self.outcome else []
        return tuple(dict.fromkeys([*outcome, *(factor for term in terms for factor in term)]))


def parse(
    formula: str,
    names: Names,
    group: tuple[str, ...] = (),
    cluster: tuple[str, ...] = (),
    inherited: tuple[str, ...] = (),
) -> Spec:
    """Read a model's formula. `inherited` is the group of a reused first stage."""
    left, first, second, third = _parts(formula)
    if not left:
        raise FormulaError(f"The formula needs an outcome before its ~: {FORM}.")
    if len(left) > 1 or left[0].kind not in ("name", "call"):
        raise left[-1].error(
            "The outcome is one column or call. Arithmetic goes in I(), and a name with spaces in `backticks`."
        )
    outcome, micro, level = read_factor(left[0], names), read_part(first, names), read_part(second, names)
    keys = _bare_columns(level.terms[0]) if len(level.terms) == 1 and not level.effects else ()
    identifier_form = not group and (not inherited or set(keys) == set(inherited))
    if identifier_form:
        if not keys:
            raise FormulaError(
                f"Without group=, the second part must be the group identifier: one term of columns. {BOTH_FORMS}"
            )
        level = Part()
    group = inherited or group or keys
    _refuse_bare_keys(level.terms, group, cluster)
    return _combine(formula, outcome, micro, level, third, names, group, identifier_form)


def parse_second_stage(formula: str, names: Names, cluster: tuple[str, ...]) -> Spec:
    """Read `~ regressors | endog ~ instruments`."""
    left, first, second, third = _parts(formula)
    if left:
        raise left[0].error('A second stage takes its outcomes from outcomes=. Start the formula with "~".')
    if second:
        raise second[0].error("A second stage has no micro part: write ~ regressors | endog ~ instruments.")
    level = read_part(first, names)
    _refuse_bare_keys(level.terms, (), cluster)
    return _combine(formula, None, Part(), level, third, names, (), False)


def _parts(formula: str) -> tuple[list[Token], list[Token], list[Token], list[list[Token]]]:
    """The tokens of the outcome, the first and second parts, and both sides of the third."""
    if not isinstance(formula, str):
        raise FormulaError(f'The formula is text, such as "y ~ x | d", not a {type(formula).__name__}.')
    tokens = tokenise(unicodedata.normalize("NFC", formula))
    head, *rest = split(tokens, "|")
    sides = split(head, "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula needs exactly one ~ before its first |: {FORM}.")
    if not sides[1] or not all(rest):
        raise FormulaError(f"A part of the formula is empty. Write 1 for an empty part: {FORM}.")
    third: list[list[Token]] = []
    if rest and any(token.text == "~" for token in rest[-1]):
        last = rest.pop()
        third = split(last, "~")
        if len(third) == 1 and last[0].text == "(" and last[-1].text == ")":  # lfe's habit
            third = split(last[1:-1], "~")
        if len(third) != 2 or not all(third):
            raise last[0].error("The third part has the form endog ~ instruments.")
    elif len(rest) == 2 and [token.text for token in rest[1]] == ["1"]:
        rest.pop()
    if len(rest) > 1:
        raise rest[1][0].error(f"The formula has too many parts, or its third lacks a ~: {FORM}.")
    return sides[0], sides[1], rest[0] if rest else [], third


def _bare_columns(term: Term) -> tuple[str, ...]:
    return tuple(factor.columns[0] for factor in term) if all(factor.is_column for factor in term) else ()


def _refuse_bare_keys(terms: Iterable[Term], group: tuple[str, ...], cluster: tuple[str, ...]) -> None:
    for term in terms:
        columns = _bare_columns(term)
        if columns and set(columns) <= {*group, *cluster}:
            name, role = term_name(term), "group" if columns[0] in group else "cluster"
            raise FormulaError(
                f"{name!r} is a {role} key, and stands bare among the group-level regressors. "
                f"Write fe({name}) for its fixed effects, or I({'*'.join(columns)}) for a linear term."
            )


def _combine(
    text: str,
    outcome: Factor | None,
    micro: Part,
    level: Part,
    third: list[list[Token]],
    names: Names,
    group: tuple[str, ...],
    identifier_form: bool,
) -> Spec:
    endogenous, instruments = _read_third(third, names)
    exogenous = _as_sets(micro.terms + level.terms)
    for term in endogenous:
        if frozenset(term) in exogenous:
            raise FormulaError(f"{term_name(term)!r} is both endogenous and exogenous. List it in the third part only.")
        if frozenset(term) in _as_sets(instruments):
            raise FormulaError(f"{term_name(term)!r} is endogenous, so it cannot be its own instrument.")
    if any(outcome in term for term in micro.terms + level.terms + endogenous + instruments) and outcome:
        raise FormulaError(f"{outcome.name!r} is the outcome, so it cannot be a regressor or an instrument.")
    return Spec(
        text=single_spaced(text),
        outcome=outcome,
        # `female*d | d` names d twice, and means it as a group-level term.
        micro=tuple(term for term in micro.terms if frozenset(term) not in _as_sets(level.terms)),
        group_level=level.terms,
        endogenous=endogenous,
        # Exogenous terms instrument themselves, whether or not they are repeated as in R's ivreg.
        instruments=tuple(term for term in instruments if frozenset(term) not in exogenous),
        absorbed=tuple({frozenset(effect.keys): effect for effect in micro.effects + level.effects}.values()),
        group=group,
        identifier_form=identifier_form,
    )


def _read_third(third: list[list[Token]], names: Names) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    if not third:
        return (), ()
    endogenous = read_part(third[0], names)
    instruments = Part() if [token.text for token in third[1]] == ["0"] else read_part(third[1], names)
    if endogenous.effects or instruments.effects:
        raise third[0][0].error("fe() belongs among the regressors, not in the third part.")
    if not endogenous.terms:
        raise third[0][0].error("The third part names no endogenous term before its ~.")
    return endogenous.terms, instruments.terms


def _as_sets(terms: Iterable[Term]) -> set[frozenset[Factor]]:
    return {frozenset(term) for term in terms}
