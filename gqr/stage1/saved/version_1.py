"""All that is known of the files of format version 1, which release 0.1.0 wrote.

`migrate` runs once, on loading. The other two wait for a reuse, since the file alone does not say whether its keys were
single-precision numbers, nor which model the user will ask for.
"""

from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import OptionError
from gqr.expressions.variables import as_written
from gqr.formula.columns import Column
from gqr.stage1.summaries import Summaries


def migrate(contents: dict[str, Any]) -> dict[str, Any]:
    """The file's JSON as version 2 has it. The term state's newer fields keep their defaults."""
    return contents | {"version": 2, "common_slopes": False, "bias_correction": False}


def as_decimals(keys: pd.Index) -> pd.Index:
    """Release 0.1.0 saved a single-precision key of 0.1 as 0.10000000149011612. Such a key becomes 0.1 again."""
    values = keys.to_numpy()
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return as_written(single) if (single == values).all() else keys


def refuse_omitted_level(lacking: Column, saved: Summaries) -> None:
    """Release 0.1.0 left the first level out of i(f, x), so its fits serve only the model that does so too."""
    event = lacking.event
    if event is None or not event.is_reference or all(column.term != lacking.term for column in saved.varying_columns):
        return
    raise OptionError(
        f"The first stage has {lacking.term} without {lacking.name}, as release 0.1.0 fitted it. To reuse it, write "
        f"{event.factor.removesuffix(')')}, ref={event.level!r}). For every level's slope, fit it again."
    )
