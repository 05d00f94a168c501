"""Which terms the default errors cannot test under weak instruments.

With one instrument for a term, that test holds however weak it is. Further weak ones bias the estimate towards least
squares. A linear fit with one such term adds `anderson_rubin.joint_test`. Any other gives the term no standard error.
Nor has another term whose estimate moves much with a weak one's, as that of a control that is correlated with it does.
"""

from collections.abc import Sequence

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.strength import Strength, effective_f, instrument_strength
from gqr.stage2.leave_out import lengths
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution

# Staiger and Stock's rule of thumb.
WEAK_F = 10.0
# With k instruments and an F under this many times k, a t test alone rejects too often, even with the null imposed.
WEAK_F_EACH = 5.0
# The F inverts a covariance of k coefficients from G clusters, which inflates it by G/(G − k − 2). With fewer clusters
# than this for each instrument, that is over a third.
CLUSTERS_EACH = 4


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


def with_effective_f(solution: Solution, strength: Sequence[Strength]) -> Sequence[Strength]:
    """Many instruments for the clusters inflate the F, or leave none. A lower effective F then takes its place."""
    if solution.system is None or not least_f(solution) or instruments_for_each(solution.system) == 1:
        return strength
    has_many = CLUSTERS_EACH * solution.system.excluded_count > solution.clusters.count
    if not has_many and not any(np.isnan(term.conditional_f) for term in strength):
        return strength
    return [
        term if np.isinf(term.conditional_f) else term._replace(conditional_f=float(np.fmin(term.conditional_f, own)))
        for term, own in zip(strength, effective_f(solution), strict=True)
    ]


def untested_terms(solution: Solution, estimates: Estimates, strength: Sequence[Strength]) -> list[Strength]:
    """Of the endogenous terms themselves."""
    if not estimates.is_adjusted or estimates.joint_test is not None:
        return []
    return [term for term in strength if term.conditional_f < least_f(solution)]


def moving_with(solution: Solution, estimates: Estimates, weak: Strength) -> Bools:
    """`(terms,)`: the others that take too much of a weak term's bias. The rule is gqr's own.

    In standard errors, that bias goes as 1/√F, and another estimate takes it in proportion to their correlation.
    """
    least = max(least_f(solution), WEAK_F)
    if not estimates.is_adjusted or not weak.conditional_f < least:
        return np.zeros(len(estimates.terms), bool)
    position = estimates.names.index(weak.term)
    shares = _correlations(solution, position) ** 2
    if not least_f(solution):
        shares[estimates.imposes_null] = 0.0
    elif solution.system is not None and len(solution.system.model.endogenous) == 1:
        shares[estimates.imposes_null] = 1.0  # The compliers' constant has the same instruments as their effect.
    shares[position] = 0.0
    return weak.conditional_f < least * shares


def _correlations(solution: Solution, position: int) -> Floats:
    """Of each term's estimates with those of one, over all cells."""
    parts = solution.influences[0] if solution.influences else solution.linear_forms[0].influence_weights[:, :, None]
    parts = np.nan_to_num(parts)
    parts /= lengths(parts)
    products = np.einsum("ckt,ct->kt", parts, parts[:, position])
    return products.sum(axis=1) / np.maximum(np.count_nonzero(products, axis=1), 1)


def are_untested(solution: Solution, estimates: Estimates, strength: Sequence[Strength] | None = None) -> Bools:
    """`(terms,)`. `strength` is the fit's, if it is known already."""
    if not estimates.is_adjusted:
        return np.zeros(len(estimates.terms), bool)
    strength = with_effective_f(solution, instrument_strength(solution, "auto") if strength is None else strength)
    untested = np.isin(estimates.names, [term.term for term in untested_terms(solution, estimates, strength)])
    return np.any([untested, *(moving_with(solution, estimates, term) for term in strength)], axis=0)
