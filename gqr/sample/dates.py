"""The columns that date a roll-out. A missing adoption date means "never", so unlike any other it drops no row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gqr.errors import DataError
from gqr.sample.grouping import Layout
from gqr.sample.groups import Groups
from gqr.sample.variables import Variable


@dataclass(frozen=True, kw_only=True)
class RolloutColumns:
    unit: str
    time: str
    adopted: str

    def treatment_for_date(self, untreated: object, treated: object) -> DataError:
        """The column that should hold the date holds the treatment itself."""
        return DataError(
            f"adopted= takes the date on which a unit's treatment starts, but {self.adopted!r} holds only "
            f"{untreated!r} and {treated!r}. If it is {treated!r} in the treated periods, make the date with "
            f'data["first"] = data["{self.time}"].where(data["{self.adopted}"] == {treated!r})'
            f'.groupby(data["{self.unit}"]).transform("min"), and pass adopted="first".'
        )

    def varying_date(self, where: str) -> DataError:
        return DataError(
            f"A unit has one adoption date, but {self.adopted!r} varies within {where}. Give all of a unit's rows the "
            f'date on which its treatment starts, as in data.groupby("{self.unit}")["{self.adopted}"].transform("min").'
        )


def dates_by_group(
    columns: RolloutColumns, time: Variable, adopted: Variable, layout: Layout, groups: Groups
) -> dict[str, Any]:
    """Each group's period and adoption date, as pandas arrays. Value labels give their codes."""
    comparable = adopted
    if adopted.levels is None and adopted.missing is not None:  # NaN would differ from itself.
        comparable = replace(adopted, values=np.where(adopted.missing, np.inf, adopted.values))
    group = layout.first_varying(comparable)
    if group is not None:
        raise columns.varying_date(f"the group {groups.describe(group)}")
    return {variable.name: variable.take(layout.firsts).to_series().array for variable in (time, adopted)}
