"""The count of what was left out, by reason."""

from dataclasses import dataclass, replace

import pandas as pd

from gqr.errors import DataError, counted


@dataclass(frozen=True)
class Loss:
    """Rows that were left out for one reason, and the groups that lost all their rows by it."""

    reason: str
    rows: int
    groups: int
    ordinary: bool = False  # expected of real data, so counted without a warning

    def __str__(self) -> str:
        groups = f" ({counted(self.groups, 'whole group')})" if self.groups else ""
        return f"{counted(self.rows, 'row')}{groups}: {self.reason}"


Losses = tuple[Loss, ...]
MISSING = "missing "
TOO_SMALL = "too few rows for the group's own regression (min_df)"
TOO_FEW_ROWS = "too few rows for the group's own quantile (min_df)"
PERIOD_EFFECTS = (
    "For period effects in a classical panel, whose groups are the units, write them as a micro term such as C(year) "
    'and pass slopes="common".'
)


class EmptySampleError(DataError):
    def __init__(self, dropped: Losses) -> None:
        super().__init__(dropped)
        self.dropped = dropped

    def __str__(self) -> str:
        if not self.dropped:
            return "The data have no rows."
        message = f"No rows are left. {describe(self.dropped)}"
        if any(loss.reason == TOO_SMALL for loss in self.dropped):
            message += (
                " With its own slopes a group needs more rows than it has micro terms, and with "
                f'slopes="common" only two. {PERIOD_EFFECTS}'
            )
        return message


def add_up(*parts: Losses) -> Losses:
    """One entry for each reason."""
    totals: dict[str, Loss] = {}
    for loss in (loss for part in parts for loss in part):
        before = totals.get(loss.reason, Loss(reason=loss.reason, rows=0, groups=0))
        totals[loss.reason] = replace(loss, rows=before.rows + loss.rows, groups=before.groups + loss.groups)
    return tuple(totals.values())


def to_frame(losses: Losses) -> pd.DataFrame:
    return pd.DataFrame(
        {"rows": [loss.rows for loss in losses], "groups": [loss.groups for loss in losses]},
        index=pd.Index([loss.reason for loss in losses], name="reason", dtype=object),
        dtype="int64",
    )


def describe(losses: Losses) -> str:
    return f"Dropped {'; '.join(map(str, losses))}." if losses else "Nothing was dropped."
