"""The untreated groups' average, which a trial's table sets beside the effect."""

from collections.abc import Sequence

import numpy as np

from gqr.errors import OptionError, nearest
from gqr.formula.selection import select
from gqr.report.record import Fit
from gqr.stage1.summaries import Quantile


def baselines(fits: Sequence[Fit], treatment: str) -> list[dict[Quantile, float] | None]:
    """For each fit, by quantile. None for a fit that lacks the treatment, or has no groups of its own."""
    found = [_baseline(fit, treatment) for fit in fits]
    if any(found):
        return found
    known = [column for fit in fits if fit.group_values for column in fit.group_values.columns]
    if not known:
        raise OptionError("baseline= needs a fit's own groups and a group-level treatment, and these have none.")
    raise OptionError(f"baseline names {treatment!r}, which is no group-level term. {nearest(treatment, known)}")


def _baseline(fit: Fit, treatment: str) -> dict[Quantile, float] | None:
    groups = fit.group_values
    if groups is None or not (columns := select(groups.columns, treatment)):
        return None
    is_untreated = groups.are_zero[:, [groups.columns.index(column) for column in columns]].all(axis=1)
    if not is_untreated.any():
        raise OptionError(f"baseline= averages the groups in which {treatment} is 0, and there is none.")
    averages = np.average(groups.outcomes[is_untreated], axis=0, weights=groups.weights[is_untreated])
    return dict(zip(fit.estimates.cells.quantiles, averages.tolist(), strict=True))
