"""The test that a roll-out's leads are all zero. It takes the largest t, whose size is nearer its level than Wald's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gqr.errors import NotApplicableError, counted
from gqr.inference.draws import Draws
from gqr.inference.estimates import Estimates
from gqr.inference.uniform import uniform_test
from gqr.inference.wald import Test

# With more leads times quantiles the test takes several seconds, which is too long for printing a fit.
MOST_UNASKED = 1_500
DEFAULT_DRAWS = Draws(10_000, 0)


def among(estimates: Estimates, names: Sequence[str]) -> Estimates | None:
    """The leads of these names, if they are all terms of the estimates."""
    if not names or not set(names) <= set(estimates.names):
        return None
    positions = [estimates.names.index(name) for name in names]
    repairs = estimates.repairs[:, positions][:, :, positions] if estimates.is_two_way else None
    leads = estimates.linear_map(np.eye(len(estimates.terms))[positions], [estimates.terms[k] for k in positions])
    return replace(leads, inherited_repairs=repairs)


def pretrend_test(leads: Estimates, draws: Draws) -> Test:
    return uniform_test(leads.over_quantiles(), leads.find(None), "zero", None, draws)


def unasked_test(leads: Estimates | None) -> Test | None:
    """For a summary or a table; None if there is none to be had at once."""
    if leads is None or leads.values.size > MOST_UNASKED:
        return None
    try:
        return pretrend_test(leads, DEFAULT_DRAWS)
    except NotApplicableError:
        return None


def in_words(leads: Estimates) -> str:
    scope = counted(len(leads.terms), "lead")
    if (quantile_count := len(leads.cells.over_quantiles())) > 1:
        scope += f" at {quantile_count} quantiles"
    test = unasked_test(leads)
    if test is None:
        return f"not tested here; call pretrend_test() for {scope}"
    p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
    return f"{p_value}, from max |t| = {test.statistic:.2f} over {scope}"
