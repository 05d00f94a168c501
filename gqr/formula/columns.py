"""A record of what each column of the design is. It goes from the formula to the figure, so no name is parsed."""

from dataclasses import dataclass, replace
from typing import Literal

INTERCEPT = "Intercept"
# The terms of gqr.did, which no formula names: the ways to average effects, the overall term, and the event variable.
AGGREGATIONS = ("overall", "event", "cohort", "cell")
OVERALL = "ATT"
EVENT = "event"

# A "derived" column is no regressor, but a combination of estimates that the user named.
Role = Literal["constant", "micro", "group-level", "endogenous", "instrument", "derived"]


@dataclass(frozen=True)
class FactorColumn:
    """One of the columns that a factor gives: `age`, `bs(age, df=4)[2]`, or the dummy `C(race)[T.black]`."""

    factor: str  # as the formula has it: C(race)
    name: str  # C(race)[T.black]
    variable: str | None = None  # of a dummy: race
    level: str | None = None  # of a dummy: black
    is_event: bool = False  # it is a dummy of i()
    multiplier: "FactorColumn | None" = None  # the second variable of i(year, treat)
    is_reference: bool = False  # it is the dummy of the reference level, in a coding that has every level

    @property
    def full_name(self) -> str:
        return self.name if self.multiplier is None else f"{self.name}:{self.multiplier.name}"


@dataclass(frozen=True)
class Column:
    """A column of the design: the product of one column from each factor of a term."""

    name: str  # C(race)[T.black]:age
    term: str  # C(race):age
    role: Role  # in a design, by the part of the formula that lists it; in a fit, by what the data showed
    factors: tuple[FactorColumn, ...]

    @classmethod
    def plain(cls, name: str, role: Role) -> "Column":
        """A column that is neither a dummy nor a product."""
        return cls(name, name, role, (FactorColumn(name, name),))

    @property
    def multiplicands(self) -> tuple[FactorColumn, ...]:
        """Its factors, with the two variables of `i(year, treat)` apart."""
        apart = []
        for factor in self.factors:
            if factor.multiplier is None:
                apart.append(factor)
            else:
                apart += [replace(factor, multiplier=None), factor.multiplier]
        return tuple(apart)

    @property
    def key(self) -> tuple[str, ...]:
        """What it is known by in any formula: a:b and b:a have the same key."""
        return tuple(sorted(factor.name for factor in self.multiplicands))

    @property
    def reference_levels(self) -> int:
        """How many of its dummies are of a reference level.

        Among collinear columns, one with more of them drops out first. That is the usual coding, and no loss.
        """
        return sum(factor.is_reference for factor in self.multiplicands)

    @property
    def event(self) -> FactorColumn | None:
        """Its dummy of an `i()`, if it has one."""
        return next((factor for factor in self.factors if factor.is_event), None)

    def __str__(self) -> str:
        return self.name


CONSTANT = Column.plain(INTERCEPT, "constant")


def named_column(name: str) -> Column:
    """The record of a term that a user names, as in `Results.combine`.

    A name such as `girls::2` makes it one of the dummies of `girls`, so that a set of them is an event study.
    """
    variable, separator, level = name.partition("::")
    if not (variable and separator and level):
        return Column.plain(name, "derived")
    return Column(name, variable, "derived", (FactorColumn(variable, name, variable, level, is_event=True),))
