"""The untreated groups' average, which a trial's table sets beside the effect."""

from collections.abc import Sequence

import numpy as np

from gqr.errors import OptionError, nearest
from gqr.formula.columns import OVERALL, Column
from gqr.formula.selection import select
from gqr.report.record import Fit
from gqr.stage1.summaries import Quantile


def baselines(fits: Sequence[Fit], treatment: str) -> list[dict[Quantile, float] | None]:
    """For each fit, by quantile. None for a fit that lacks the treatment, or has no groups of its own.

    A roll-out has one treatment, which goes by "ATT", or by its name in the other fits.
    """
    values = [fit.group_values for fit in fits if fit.group_values]
    known = [column for groups in values if groups.are_untreated is None for column in groups.columns]
    if any(groups.are_untreated is not None for groups in values):
        known.append(Column.plain(OVERALL, "group-level"))
    if not known:
        raise OptionError("baseline= needs a fit's own groups and a group-level treatment, and these have none.")
    if not select(known, treatment):
        raise OptionError(f"baseline names {treatment!r}, which is no group-level term. {nearest(treatment, known)}")
    return [_baseline(fit, treatment) for fit in fits]


def _baseline(fit: Fit, treatment: str) -> dict[Quantile, float] | None:
    groups = fit.group_values
    if groups is None:
        return None
    is_untreated = groups.are_untreated
    if is_untreated is None:
        columns = select(groups.columns, treatment)
        if not columns:
            return None
        are_zero = groups.are_zero[:, [groups.columns.index(column) for column in columns]]
        is_untreated = np.asarray(are_zero.all(axis=1))
    if not is_untreated.any():
        raise OptionError(f"baseline= averages the groups in which {treatment} is 0, and there is none.")
    averages = np.average(groups.outcomes[is_untreated], axis=0, weights=groups.weights[is_untreated])
    return dict(zip(fit.estimates.cells.quantiles, averages.tolist(), strict=True))
