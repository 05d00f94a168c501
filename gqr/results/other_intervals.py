"""The intervals of a frame, such as `permutation_test` gives, for a figure to draw in place of the fit's own."""

from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import NotApplicableError, OptionError
from gqr.inference.estimates import Estimates
from gqr.report.figures.series import OtherIntervals

# A frame may have been through a file that rounds it.
SAME_NUMBER = 1e-5


def read_intervals(frame: Any, estimates: Estimates) -> OtherIntervals:
    keys = ["term", *estimates.cells.names]
    if not isinstance(frame, pd.DataFrame) or not {*keys, "conf_low", "conf_high"} <= set(frame.columns):
        raise OptionError(
            f"intervals takes a frame such as permutation_test()'s, with {', '.join(keys)}, conf_low and conf_high."
        )
    if frame.duplicated(keys).any():
        raise OptionError("intervals has several rows for one estimate. From sensitivity(), ask for a single bound.")
    require_intervals(frame)
    ends = np.full((*estimates.values.shape, 2), np.nan)
    for row in frame.to_dict("records"):
        at = estimates.find_one(row["term"]), estimates.cells.find(*(row[axis] for axis in estimates.cells.names))
        own = estimates.values[at]
        if not np.isclose(row.get("estimate", own), own, rtol=SAME_NUMBER, atol=0, equal_nan=True):
            raise OptionError("intervals has other estimates than this fit.")
        ends[at] = row["conf_low"], row["conf_high"]
    kind = "permutation" if is_permutation_test(frame) else "pointwise"
    if "bound" in frame:
        kind = f"sensitivity (bound {frame['bound'].iloc[0]:g})"
    return OtherIntervals(ends, frame.attrs.get("level", estimates.level), kind)


def is_permutation_test(frame: Any) -> bool:
    """By its columns, which outlast a file."""
    return isinstance(frame, pd.DataFrame) and {"p_value", "p_value_uniform", "conf_low"} <= set(frame.columns)


def require_intervals(frame: pd.DataFrame) -> None:
    if "no_interval" in frame.attrs and frame["conf_low"].isna().all():
        raise NotApplicableError(f"The permutation test has no interval to show. {frame.attrs['no_interval']}")
