"""A first stage that is kept for later: its summaries, and what it takes to read its formula again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gqr.formula.factors import Names
from gqr.formula.spec import Spec, parse
from gqr.stage1.summaries import Summaries


@dataclass(frozen=True)
class StoredFirstStage:
    formula: str
    data_columns: tuple[str, ...]  # those that the formula uses
    weights: str | None
    min_df: int
    summaries: Summaries
    context: Mapping[str, Any]  # never saved, since it may hold functions

    @property
    def spec(self) -> Spec:
        """Parsed only when it is needed, so that a file opens without its formula's context."""
        group = self.summaries.groups.names
        return parse(self.formula, Names((*self.data_columns, *group), self.context), inherited=group)
