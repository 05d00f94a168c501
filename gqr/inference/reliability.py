"""Warnings that a fit's standard errors cannot be taken at their word."""

from collections.abc import Iterator

from gqr.errors import GqrWarning, InferenceWarning, counted
from gqr.inference.estimates import Estimates
from gqr.inference.strength import Strength
from gqr.inference.wild import can_wild_bootstrap
from gqr.stage2.solution import Solution

FEW_CLUSTERS = 20
# Staiger and Stock's rule of thumb.
WEAK_F = 10.0


def reliability_warnings(
    solution: Solution | None, estimates: Estimates, strength: tuple[Strength, ...]
) -> Iterator[GqrWarning]:
    if solution is not None:
        yield from _few_clusters(solution, estimates)
        yield from _weak_instruments(solution, strength)
    if estimates.repaired_cell_count:
        yield InferenceWarning(
            "The two-way covariance is not positive semi-definite at "
            f"{counted(estimates.repaired_cell_count, 'quantile')}. Its negative eigenvalues are set to zero, which "
            "can leave standard errors far too small. Compare them with those clustered on either column alone."
        )


def _few_clusters(solution: Solution, estimates: Estimates) -> Iterator[GqrWarning]:
    if estimates.cluster_count >= FEW_CLUSTERS:
        return
    remedies = []
    if estimates.small_sample != "jackknife" and solution.refit is not None:
        remedies.append('small_sample="jackknife"')
    if can_wild_bootstrap(solution):
        remedies.append("wild_bootstrap()")
    advice = f" Consider {' or '.join(remedies)}." if remedies else ""
    yield InferenceWarning(f"With only {estimates.cluster_count} clusters, intervals may be too narrow.{advice}")


def _weak_instruments(solution: Solution, strength: tuple[Strength, ...]) -> Iterator[GqrWarning]:
    statistic = "conditional F" if len(strength) > 1 else "F"
    has_robust_sets = len(strength) == 1 and solution.linear is not None
    advice = " anderson_rubin() gives sets that stay valid." if has_robust_sets else ""
    for term in strength:
        if term.conditional_f < WEAK_F:
            yield InferenceWarning(
                f"The instruments for {term.term} are weak: the {statistic} is {term.conditional_f:.1f}, "
                f"under {WEAK_F:g}.{advice}"
            )
