"""Split `y ~ micro | group | endog ~ instruments` into what each stage needs."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from gqr.errors import FormulaError
from gqr.formula.factors import Factor, Names, read_factor
from gqr.formula.terms import FixedEffect, FormulaPart, Term, read_part, term_name
from gqr.formula.tokens import Token, single_spaced, split, tokenise

FORM = "y ~ micro | group | endog ~ instruments"
LIST_OF_OUTCOMES = re.compile(r"\s*(c|cbind)\s*\(")
BOTH_FORMS = (
    "There are two forms:\n"
    '    "y ~ age | urban | d ~ z", group="county"   the second part lists group-level regressors\n'
    '    "y ~ age + urban | county | d ~ z"          the second part is the group identifier'
)


@dataclass(frozen=True)
class Spec:
    """A model's specification: the formula, read."""

    text: str
    outcome: Factor | None = None
    micro: tuple[Term, ...] = ()
    group_level: tuple[Term, ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    absorbed: tuple[FixedEffect, ...] = ()
    group: tuple[str, ...] = ()  # the columns that identify a group; none in a second stage alone
    identifier_form: bool = False  # the second part named the group

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Each factor once, the outcome first."""
        terms = (*self.micro, *self.group_level, *self.endogenous, *self.instruments)
        outcome = [self.outcome] if self.outcome else []
        return tuple(dict.fromkeys([*outcome, *(factor for term in terms for factor in term)]))

    def with_effects(self, keys: Iterable[str]) -> "Spec":
        """With a fixed effect for each of these columns, unless the formula has it already."""
        return replace(self, absorbed=_merge_effects([*(FixedEffect((key,)) for key in keys), *self.absorbed]))


@dataclass(frozen=True)
class _SplitFormula:
    """The tokens of each part. A part that the formula leaves out is empty."""

    outcome: list[Token]
    first: list[Token]
    second: list[Token]
    endogenous: list[Token]
    instruments: list[Token]


def parse(formula: str, names: Names, group: tuple[str, ...] = (), inherited: tuple[str, ...] = ()) -> Spec:
    """Read a model's formula. `inherited` is the group of a reused first stage."""
    _require_text(formula)
    return _parse(formula, tuple(names.columns.values()), names.context, group, inherited)


@lru_cache(maxsize=32)  # A simulation fits one formula to thousands of small samples.
def _parse(
    formula: str, columns: tuple[str, ...], context: frozenset[str], group: tuple[str, ...], inherited: tuple[str, ...]
) -> Spec:
    names = Names(columns, context)
    tokens = _split_formula(formula)
    outcome = read_outcome(tokens.outcome, names)
    micro = read_part(tokens.first, names)
    group_level = read_part(tokens.second, names)
    keys = _identifier_keys(group_level)
    identifier_form = not group and (not inherited or set(keys) == set(inherited))
    if identifier_form:
        if not keys:
            raise FormulaError(
                f"Without group=, the second part must be the group identifier: one term of columns. {BOTH_FORMS}"
            )
        group_level = FormulaPart()
    group = inherited or group or keys
    spec = _combine(formula, outcome, micro, group_level, *_read_third_part(tokens, names))
    if not spec.endogenous:
        _refuse_ivreg_syntax(outcome, micro.terms, group_level.terms)
    return replace(spec, group=group, identifier_form=identifier_form)


def parse_second_stage(formula: str, names: Names) -> Spec:
    """Read `~ regressors | endog ~ instruments`."""
    _require_text(formula)
    tokens = _split_formula(formula)
    if tokens.outcome:
        raise tokens.outcome[0].error('A second stage takes its outcomes from outcomes=. Start the formula with "~".')
    if tokens.second:
        raise tokens.second[0].error("A second stage has no micro part: write ~ regressors | endog ~ instruments.")
    group_level = read_part(tokens.first, names)
    return _combine(formula, None, FormulaPart(), group_level, *_read_third_part(tokens, names))


def _require_text(formula: object) -> None:
    if not isinstance(formula, str):
        raise FormulaError(f'The formula is text, such as "y ~ x | d", not a {type(formula).__name__}.')


def _split_formula(formula: str) -> _SplitFormula:
    head, *later_parts = split(tokenise(unicodedata.normalize("NFC", formula)), "|")
    sides = split(head, "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula needs exactly one ~ before its first |: {FORM}.")
    outcome, first = sides
    if not first or not all(later_parts):
        raise FormulaError(f"A part of the formula is empty. Write 1 for an empty part: {FORM}.")
    endogenous: list[Token] = []
    instruments: list[Token] = []
    if later_parts and any(token.text == "~" for token in later_parts[-1]):
        endogenous, instruments = _split_third_part(later_parts.pop())
    elif len(later_parts) == 2 and _is_only(later_parts[1], "1"):
        later_parts.pop()
    if len(later_parts) > 1:
        raise later_parts[1][0].error(f"The formula has too many parts, or its third lacks a ~: {FORM}.")
    second = later_parts[0] if later_parts else []
    return _SplitFormula(outcome=outcome, first=first, second=second, endogenous=endogenous, instruments=instruments)


def _split_third_part(tokens: list[Token]) -> list[list[Token]]:
    sides = split(tokens, "~")
    if len(sides) == 1 and tokens[0].text == "(" and tokens[-1].text == ")":  # As R's lfe writes it.
        sides = split(tokens[1:-1], "~")
    if len(sides) != 2 or not all(sides):
        raise tokens[0].error("The third part has the form endog ~ instruments.")
    return sides


def _is_only(tokens: list[Token], text: str) -> bool:
    return len(tokens) == 1 and tokens[0].text == text


def read_outcome(tokens: list[Token], names: Names) -> Factor:
    if not tokens:
        raise FormulaError(f"The formula needs an outcome before its ~: {FORM}.")
    if len(tokens) > 1 or tokens[0].kind not in ("name", "call"):
        raise tokens[-1].error(
            "The outcome is one column or call. Arithmetic goes in I(), several outcomes in c(), and a name with "
            "spaces in `backticks`."
        )
    if LIST_OF_OUTCOMES.match(tokens[0].text):
        raise tokens[0].error("This takes one outcome. Only the estimators take several, in a single c().")
    return read_factor(tokens[0], names)


def _read_third_part(tokens: _SplitFormula, names: Names) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The endogenous terms and the instruments."""
    if not tokens.endogenous:
        return (), ()
    endogenous = read_part(tokens.endogenous, names)
    instruments = FormulaPart() if _is_only(tokens.instruments, "0") else read_part(tokens.instruments, names)
    if endogenous.effects or instruments.effects:
        raise tokens.endogenous[0].error("fe() belongs among the regressors, not in the third part.")
    if not endogenous.terms:
        raise tokens.endogenous[0].error("The third part names no endogenous term before its ~.")
    return endogenous.terms, instruments.terms


def _identifier_keys(second_part: FormulaPart) -> tuple[str, ...]:
    """The columns that would identify the groups, if the second part can be read as an identifier."""
    if len(second_part.terms) != 1 or second_part.effects:
        return ()
    return _bare_columns(second_part.terms[0])


def _bare_columns(term: Term) -> tuple[str, ...]:
    """A term's columns, if it has no call."""
    if not all(factor.is_column for factor in term):
        return ()
    return tuple(factor.columns[0] for factor in term)


def _refuse_ivreg_syntax(outcome: Factor, first: tuple[Term, ...], second: tuple[Term, ...]) -> None:
    """R's ivreg writes `y ~ x + e | x + z`: the exogenous terms on both sides, and the instruments on the right."""
    only_first = _without(first, second)
    only_second = _without(second, first)
    repeated = _without(first, only_first)
    # `female*d | d` repeats d for another reason.
    needlessly_repeated = [term for term in repeated if not any(set(term) < set(other) for other in only_first)]
    if not (needlessly_repeated and only_first and only_second):
        return
    exogenous, endogenous, instruments = (
        " + ".join(map(term_name, terms)) for terms in (repeated, only_first, only_second)
    )
    raise FormulaError(
        f"{exogenous} stands in both parts, as in R's ivreg. But here the second part lists group-level regressors, "
        f"so {instruments} would be a regressor, and nothing instrumented. "
        f'Instruments go in a third part: "{outcome.name} ~ {exogenous} | {endogenous} ~ {instruments}". '
        "If you meant none, list each term once."
    )


def _combine(
    formula: str,
    outcome: Factor | None,
    micro: FormulaPart,
    group_level: FormulaPart,
    endogenous: tuple[Term, ...],
    instruments: tuple[Term, ...],
) -> Spec:
    """Give each term one role."""
    exogenous = micro.terms + group_level.terms
    for term in endogenous:
        if _is_among(term, exogenous):
            raise FormulaError(f"{term_name(term)!r} is both endogenous and exogenous. List it in the third part only.")
        if _is_among(term, instruments):
            raise FormulaError(f"{term_name(term)!r} is endogenous, so it cannot be its own instrument.")
    if outcome and any(outcome in term for term in exogenous + endogenous + instruments):
        raise FormulaError(f"{outcome.name!r} is the outcome, so it cannot be a regressor or an instrument.")
    return Spec(
        text=single_spaced(formula),
        outcome=outcome,
        # `female*d | d` names d twice, and means it as a group-level term.
        micro=_without(micro.terms, group_level.terms),
        group_level=group_level.terms,
        endogenous=endogenous,
        # Exogenous terms instrument themselves, whether or not they are repeated as in R's ivreg.
        instruments=_without(instruments, exogenous),
        absorbed=_merge_effects(micro.effects + group_level.effects),
    )


def _merge_effects(effects: Iterable[FixedEffect]) -> tuple[FixedEffect, ...]:
    """One effect for each set of keys: fe(state) + fe(state[year]) is fe(state[year])."""
    by_keys: dict[frozenset[str], FixedEffect] = {}
    for effect in effects:
        earlier = by_keys.get(frozenset(effect.keys), effect)
        by_keys[frozenset(effect.keys)] = replace(effect, slopes=tuple(dict.fromkeys(earlier.slopes + effect.slopes)))
    return tuple(by_keys.values())


def _is_among(term: Term, terms: Iterable[Term]) -> bool:
    return not _without([term], terms)


def _without(terms: Iterable[Term], unwanted: Iterable[Term]) -> tuple[Term, ...]:
    """The terms that are not among `unwanted`, where a:b is b:a."""
    factor_sets = {frozenset(term) for term in unwanted}
    return tuple(term for term in terms if frozenset(term) not in factor_sets)
