"""Which fixed effects a fit controls for, however its formula spells them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from gqr.arrays import Ints
from gqr.expressions.codes import joint_codes
from gqr.formula.columns import Column
from gqr.formula.terms import FixedEffect
from gqr.report.record import Fit, SampleUsed
from gqr.sample.groups import Groups
from gqr.stage2.clusters import is_nested


class _Dummies(NamedTuple):
    """A dummy for each combination of the keys, times a slope's column if there is one."""

    keys: tuple[str, ...]
    slope: str | None


def dummy_effects(columns: Sequence[Column], groups: Groups) -> tuple[FixedEffect, ...]:
    """The terms that are sets of dummies: `C(year)` as `year`, and `C(state):t` as the slopes alone of `state[t]`."""
    by_term: dict[str, list[Column]] = {}
    for column in columns:
        if column.role in ("micro", "group-level"):
            by_term.setdefault(column.term, []).append(column)
    effects = []
    for own in by_term.values():
        factors = own[0].multiplicands
        keys = tuple(factor.variable for factor in factors if factor.variable)
        slopes = tuple(factor.name for factor in factors if not factor.variable)
        if keys and len(slopes) <= 1 and not _pools_periods(own, groups):
            effects.append(FixedEffect(keys, slopes))
    return tuple(effects)


def _pools_periods(dummies: Sequence[Column], groups: Groups) -> bool:
    """An `i()` with bins, or with several references, leaves some periods without a dummy of their own."""
    event = dummies[0].event
    if event is None or event.variable not in groups.variables:
        return False
    levels = {dummy.event.level for dummy in dummies if dummy.event}
    return len(levels) + 1 < pd.Series(groups.variables[event.variable]).nunique()


def codes_of_keys(groups: Groups, dummies: Iterable[FixedEffect]) -> dict[str, Ints]:
    """Each group's level of every column that has, or could have, effects."""
    keys = {key: groups.variables[key] for effect in dummies for key in effect.keys if key in groups.variables}
    return {name: pd.Series(values).factorize()[0] for name, values in (keys | groups.labels).items()}


def distinct_effects(fits: Iterable[Fit]) -> list[FixedEffect]:
    """The absorbed ones, as first spelt. One fit's `a:b` is another's `b:a`."""
    first_spellings: dict[tuple[frozenset[str], frozenset[str]], FixedEffect] = {}
    for effect in (effect for fit in fits for effect in fit.specification.absorbed):
        first_spellings.setdefault((frozenset(effect.keys), frozenset(effect.slopes)), effect)
    return list(first_spellings.values())


def controls_for(fit: Fit, effect: FixedEffect, others: Sequence[Fit]) -> list[bool]:
    """One answer; or, for a difference, one for each fit behind it.

    A fit has an effect if it has dummies as fine or finer: `unit[t]` holds `unit`, `state:year` holds `year`, and
    counties hold their states. The `others` may know a column that this fit never read.
    """
    known = [sample for other in others for sample in other.samples]
    answers = []
    for sample, absorbed in zip(
        fit.samples, fit.specification.absorbed_by_fit or [fit.specification.absorbed], strict=False
    ):
        own = [part for one in absorbed for part in _parts(one)]
        own += [_Dummies(one.keys, next(iter(one.slopes), None)) for one in sample.dummies]
        answers.append(all(any(_spans(one, part, sample, known) for one in own) for part in _parts(effect)))
    return answers or [False]


def _parts(effect: FixedEffect) -> list[_Dummies]:
    return [_Dummies(effect.keys, slope) for slope in (None, *effect.slopes)]


def _spans(inner: _Dummies, outer: _Dummies, sample: SampleUsed, known: Sequence[SampleUsed]) -> bool:
    if inner.slope != outer.slope:
        return False
    return all(key in inner.keys or _lies_within(inner.keys, key, sample, known) for key in outer.keys)


def _lies_within(keys: Sequence[str], outer_key: str, sample: SampleUsed, known: Sequence[SampleUsed]) -> bool:
    if not all(key in sample.codes for key in keys):
        return False
    found = (_codes_for(sample, outer_key, source) for source in (sample, *known))
    outer = next((codes for codes in found if codes is not None), None)
    return outer is not None and is_nested(joint_codes([sample.codes[key] for key in keys])[0], outer)


def _codes_for(sample: SampleUsed, key: str, source: SampleUsed) -> Ints | None:
    """The levels of a sample's groups, if the source has them all. Nesting in a part says nothing of the rest."""
    if key not in source.codes:
        return None
    if source is sample:
        return source.codes[key]
    if set(source.groups.names) != set(sample.groups.names):
        return None
    groups = sample.groups
    if isinstance(groups, pd.MultiIndex):
        groups = groups.reorder_levels(source.groups.names)
    positions = source.groups.get_indexer(groups)
    return source.codes[key][positions] if (positions >= 0).all() else None
