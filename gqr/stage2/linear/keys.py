"""What a column of a second stage can be. They are told apart by type, so none can clash with a user's name."""

from dataclasses import dataclass

from gqr.formula.columns import Column


@dataclass(frozen=True)
class Deviation:
    """ẋ, a column's deviation from its group mean, as an instrument; or another instrument made of within rows."""

    column: Column

    def __str__(self) -> str:
        return f"within({self.column})"


@dataclass(frozen=True)
class GroupMean:
    """x̄, a column's group mean, as an instrument."""

    column: Column

    def __str__(self) -> str:
        return f"mean({self.column})"


@dataclass(frozen=True)
class EffectDummy:
    """A regressor that stands in for one level of `fe()`, or for one of that level's slopes. It is not reported."""

    effect: str
    level: int
    slope: int = 0

    def __str__(self) -> str:
        return f"fe({self.effect})[{self.level}]"


Key = Column | Deviation | GroupMean | EffectDummy
