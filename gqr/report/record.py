"""The plain record of a fit, which tables and figures read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.expressions.term_state import TermState
from gqr.formula.columns import Column
from gqr.formula.terms import FixedEffect
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.j_test import JTest
from gqr.inference.instruments.strength import Strength
from gqr.inference.resampling.draws import Draws
from gqr.inference.wald import Test
from gqr.sample.dropped import Losses

# What the reader came for stands first, and the constant last.
_ROLE_ORDER = ("derived", "endogenous", "instrument", "group-level", "micro", "constant")


def prominence(term: Column) -> int:
    """A key that sorts terms into a table's order."""
    return _ROLE_ORDER.index(term.role)


@dataclass(frozen=True, kw_only=True)
class Specification:
    """How the formula was read. Terms are the formula's, before dummies multiply them."""

    formula: str = ""
    outcome: str = "the outcome"
    group: tuple[str, ...] = ()  # empty if the data had one row for each group
    micro: tuple[str, ...] = ()
    group_level: tuple[str, ...] = ()
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    absorbed: tuple[FixedEffect, ...] = ()
    absorbed_by_fit: tuple[tuple[FixedEffect, ...], ...] = ()  # for a difference, those of each fit behind it
    contrasts: tuple[str, ...] = ()  # the factors whose levels are coded otherwise than as dummies
    cluster: tuple[str, ...] = ()  # empty if the clusters are the groups
    weights: str | None = None


@dataclass(frozen=True, kw_only=True)
class SampleUsed:
    groups: pd.Index  # their keys
    row_count: int
    dropped: Losses
    # From these two a table tells which fixed effects the fit has beyond those that it absorbs by name.
    dummies: tuple[FixedEffect, ...] = ()  # the formula's sets of dummies
    codes: Mapping[str, Ints] = field(default_factory=dict)  # by key of groups, clusters or effects: each group's level


@dataclass(frozen=True, kw_only=True)
class GroupValues:
    """What the second stage knew of each group."""

    outcomes: Floats  # (groups, quantiles)
    weights: Floats  # (groups,)
    columns: tuple[Column, ...]  # the group-level ones, with the instruments
    are_zero: Bools  # (groups, columns) in all of the group's rows
    are_untreated: Bools | None = None  # (groups,) of a roll-out, whose treatment is none of the columns


class TestableLeads(Protocol):
    """What tables, summaries and `Results.pretrend_test` ask of `did.pretrends.Leads`."""

    def test(self, draws: Draws) -> Test: ...

    def unasked_test(self) -> Test | None: ...

    def in_words(self) -> str: ...


@dataclass(frozen=True)
class Fit:
    """Estimates, and whatever is known of how they were made."""

    estimates: Estimates
    name: str = "Estimates"  # short, for the head of a column
    title: str = "Estimates"
    estimand: str | None = None  # for a table's note, if it is not an effect on quantiles within groups
    specification: Specification = field(default_factory=Specification)
    samples: tuple[SampleUsed, ...] = ()  # one; or, for a difference, those of both fits
    references: Mapping[str, list[str]] = field(default_factory=dict)  # by variable: the levels that have no dummy
    term_state: TermState = field(default_factory=TermState)  # what the terms learnt from the sample
    labels: Mapping[str, str] = field(default_factory=dict)  # the data's own descriptions of columns
    group_weights: str | None = None
    first_stage: str | None = None  # how it differs from the papers' own
    point: str | None = None  # where each group's effect is taken
    variance_formula: str | None = None  # the source of the errors, if it is not the empirical scores
    effective_clusters: Floats | None = None  # (terms,)
    group_values: GroupValues | None = None
    strength: tuple[Strength, ...] = ()
    group_strength: pd.DataFrame | None = None  # by group, of the terms that the first stage instruments
    j_test: JTest | None = None
    common_slopes_test: str | None = None  # its result in words, if the first stage assumes them
    is_staggered: bool = False  # its event times count from adoption
    leads: TestableLeads | None = None  # a staggered fit's estimates before adoption, whether or not they are terms
    notes: tuple[str, ...] = ()

    @property
    def row_counts(self) -> tuple[int, ...]:
        return tuple(sample.row_count for sample in self.samples)

    @property
    def group_counts(self) -> tuple[int, ...]:
        return tuple(len(sample.groups) for sample in self.samples)
