"""Which instrumented terms the default errors cannot test by imposing the null alone.

With one instrument for a term, that test holds however weak it is. Further weak ones bias the estimate towards least
squares. A linear fit with one such term adds `anderson_rubin.joint_test`. Any other gives the term no standard error.
"""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Bools
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.strength import Strength, instrument_strength
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution

# Staiger and Stock's rule of thumb.
WEAK_F = 10.0
# With k instruments and an F under this many times k, a t test alone rejects too often, even with the null imposed.
WEAK_F_EACH = 5.0


def instruments_for_each(system: System) -> int:
    """Those that are left for one endogenous term when each of the others has taken one."""
    return system.excluded_count - len(system.model.endogenous) + 1


def least_f(solution: Solution) -> float:
    """The conditional F that a term's own t test needs. An estimator with only bootstrap errors imposes no null."""
    if solution.system is None or not solution.system.model.endogenous:
        return 0.0
    count = instruments_for_each(solution.system)
    if count > 1:
        return WEAK_F_EACH * count
    return 0.0 if solution.influences else WEAK_F


def untested_terms(solution: Solution, estimates: Estimates, strength: Sequence[Strength]) -> list[Strength]:
    if not estimates.is_adjusted or estimates.joint_test is not None:
        return []
    return [term for term in strength if term.conditional_f < least_f(solution)]


def are_untested(solution: Solution, estimates: Estimates) -> Bools:
    """`(terms,)`"""
    may_be = estimates.is_adjusted and estimates.joint_test is None and least_f(solution) > 0
    untested = untested_terms(solution, estimates, instrument_strength(solution, "auto")) if may_be else []
    return np.isin(estimates.names, [term.term for term in untested])
