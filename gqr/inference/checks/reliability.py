"""Notes that a fit's standard errors cannot be taken at their word, each with what to do about it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, InferenceWarning, counted, listing
from gqr.formula.columns import Column
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.checks.no_variation import has_parameter_for_every_group
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.strength import Strength
from gqr.inference.instruments.weak_terms import (
    WEAK_F,
    are_untested,
    least_f,
    moving_with,
    untested_terms,
    with_effective_f,
)
from gqr.inference.resampling.wild import can_wild_bootstrap
from gqr.stage1.thresholds import place_word
from gqr.stage2.solution import Solution

FEW_CLUSTERS = 20
# With fewer degrees of freedom, a 95% interval is over 1.6 times as wide as the normal one.
FEW_DF = 3
# If no more of a bootstrap's draws fail than this share, the rest stand for them well enough.
FEW_FAILURES = 0.01
TERMS_NAMED = 3
# Ten equal clusters count as ten, whatever the rounding.
ROUNDING = 1e-6


def few_clusters(
    solution: Solution | None, estimates: Estimates, effective_clusters: Floats | None
) -> Iterator[GqrWarning]:
    """One warning of too few clusters, in all or behind some terms. `solution` is None for derived estimates."""
    if estimates.is_adjusted:
        yield from low_power(estimates, lambda term: _remedy(term, solution, estimates))
        return
    sentences = []
    if solution is not None and estimates.cluster_count < FEW_CLUSTERS and np.isfinite(estimates.std_errors).any():
        sentences.append(f"With only {estimates.cluster_count} clusters, intervals may be too narrow.")
    few = {} if effective_clusters is None else terms_on_few_clusters(estimates, effective_clusters)
    if few:
        named = listing((f"{term} ({write_count(count)})" for term, count in few.items()), TERMS_NAMED)
        sentences.append(f"Few effective clusters, of {estimates.cluster_count:,}, stand behind {named}.")
        sentences.append(f"Under {FEW_EFFECTIVE_CLUSTERS}, standard errors are too small and tests reject too often.")
        sentences += dict.fromkeys(_remedy(term, solution, estimates) for term in list(few)[:TERMS_NAMED])
    elif sentences and solution is not None:
        remedies = []
        if estimates.small_sample != "jackknife" and solution.refit is not None and solution.influences:
            remedies.append('small_sample="jackknife"')
        if can_wild_bootstrap(solution):
            remedies.append("wild_bootstrap()")
        if remedies:
            sentences.append(f"Consider {' or '.join(remedies)}.")
    if sentences:
        yield InferenceWarning(" ".join(sentences))


def low_power(estimates: Estimates, remedy: Callable[[Column], str]) -> Iterator[GqrWarning]:
    least_df = np.where(np.isnan(estimates.std_errors), np.inf, estimates.df).min(axis=1)
    if few := _terms_under(FEW_DF, least_df, estimates):
        named = listing((f"{term} (df {write_count(df)})" for term, df in few.items()), TERMS_NAMED)
        remedies = dict.fromkeys(map(remedy, list(few)[:TERMS_NAMED]))
        yield InferenceWarning(
            f"So few clusters stand behind {named} that there are under {FEW_DF} degrees of freedom. Tests have "
            f"little power there, and a large p-value is no evidence of a small effect. {' '.join(remedies)}".strip()
        )


def terms_on_few_clusters(estimates: Estimates, effective_clusters: Floats) -> dict[Column, float]:
    """Those whose errors are too small, with their effective clusters. The default errors allow for that."""
    return {} if estimates.is_adjusted else _terms_under(FEW_EFFECTIVE_CLUSTERS, effective_clusters, estimates)


def _terms_under(limit: float, counts: Floats, estimates: Estimates) -> dict[Column, float]:
    """With their `counts` `(terms,)`, the likeliest treatments first."""
    has_treatment = any(term.role in ("endogenous", "group-level") for term in estimates.terms)
    few = {}
    for term, count, errors in zip(estimates.terms, counts, estimates.std_errors, strict=True):
        is_micro_control = has_treatment and term.role == "micro" and len(term.multiplicands) == 1
        is_tested = np.isfinite(errors).any() and not is_micro_control and not is_nuisance(term, estimates)
        if is_tested and count < limit - ROUNDING:
            few[term] = float(count)
    # Dummies of C() are more often controls than the treatment.
    order = sorted(few, key=lambda term: (term.role != "endogenous", _has_plain_dummy(term), term.role == "micro"))
    return {term: few[term] for term in order}


def write_count(effective_clusters: float) -> str:
    """Rounded down, so that a count under the limit never shows as the limit."""
    return f"{np.floor(10 * effective_clusters + ROUNDING) / 10:.1f}"


def _has_plain_dummy(term: Column) -> bool:
    return any(factor.level is not None and not factor.is_event for factor in term.multiplicands)


def _remedy(term: Column, solution: Solution | None, estimates: Estimates) -> str:
    if solution is None:
        return "Make it a term of the formula, and test it there with permutation_test()."
    if solution.common_slopes is not None and term.name in [slope.name for slope in solution.common_slopes.terms]:
        return "" if estimates.is_adjusted else 'For a common slope, small_sample="jackknife" gives safer errors.'
    if solution.clusters.is_two_way:
        return "Cluster on one column, and use permutation_test(), or wild_bootstrap() for an instrumented term."
    if term.role == "group-level" and solution.reassignment is not None:
        return "For a treatment, use permutation_test()."
    which = {"endogenous": "an instrumented term", "micro": "a micro term"}.get(term.role, "such a term")
    where = "" if can_wild_bootstrap(solution) else " on a 2SLS fit of CLP or MD"
    return f"For {which}, use wild_bootstrap(){where}."


def is_nuisance(term: Column, estimates: Estimates) -> bool:
    """The constant, or a dummy of the cluster variable itself. Nobody tests them, so they earn no warning."""
    cluster_columns = {way.columns[0] for way in estimates.influences if len(way.columns) == 1}
    is_cluster_dummy = any(factor.variable in cluster_columns for factor in term.multiplicands)
    return is_cluster_dummy or term.role == "constant"


def missing_errors(estimates: Estimates, causes: str) -> Iterator[GqrWarning | str]:
    """For the estimates that have a value but no standard error. `causes` says how that comes about."""
    lacking = np.isnan(estimates.std_errors) & np.isfinite(estimates.values)
    if not lacking.any():
        return
    of_interest = np.array([not is_nuisance(term, estimates) for term in estimates.terms])
    if not of_interest.any():
        of_interest[:] = True
    is_warned_of = lacking[of_interest].any()
    if is_warned_of:
        lacking = lacking & of_interest[:, None]
    terms = [term for term, cells in zip(estimates.terms, lacking, strict=True) if cells.any()]
    quantiles = dict.fromkeys(key[0] for key, cell in zip(estimates.cells.keys, lacking.T, strict=True) if cell.any())
    message = (
        f"There is no standard error or p-value for {listing(terms, TERMS_NAMED)} at {_in_words(list(quantiles))}: "
        f"there is no variation to estimate one from. {causes}"
    )
    yield InferenceWarning(message) if is_warned_of else message


def terms_without_variation(
    solution: Solution, estimates: Estimates, strength: tuple[Strength, ...]
) -> Iterator[GqrWarning | str]:
    """`missing_errors` of a fit, but for the terms that `weak_instruments` speaks of."""
    is_untested = are_untested(solution, estimates, strength)
    if np.isnan(estimates.std_errors[~is_untested]).any():
        others = replace(estimates, values=np.where(is_untested[:, None], np.nan, estimates.values))
        yield from missing_errors(others, why_no_variation(solution, estimates))


def why_no_variation(solution: Solution, estimates: Estimates) -> str:
    """The cause of missing errors in a fit, and its remedy."""
    lacking = np.isnan(estimates.std_errors)
    system = solution.system
    if system is not None and has_parameter_for_every_group(system):
        return (
            "The model has a parameter for every group, as in a two-by-two design, so nothing tells the effect "
            "from a shock to one group. Errors need more groups, in more clusters."
        )
    if solution.ties is not None and (solution.ties.are_held & lacking).any():
        return (
            "Ties in the outcome hold the estimate on a mass point, as a top code, a minimum wage or rounding does. "
            "Choose quantiles away from it, or fit the shares around it with below=."
        )
    if system is not None and system.fits_perfectly().any() and estimates.cells.are_thresholds:
        return "The second stage fits the groups exactly there, as when no row is below the threshold, or every row is."
    if system is not None and system.fits_perfectly().any() and list(estimates.cells.keys) == [("mean",)]:
        return "The second stage fits the groups exactly, as when the outcome is constant within each fixed effect."
    if system is not None and system.fits_perfectly().any():
        return (
            "The second stage fits the groups exactly there, as when the quantile sits on a top code or a minimum "
            "wage. Choose quantiles away from that value, or fit the shares around it with below=."
        )
    if estimates.is_two_way and any(np.isfinite(way.values[:, lacking]).any() for way in estimates.influences):
        return "The two-way variance is zero or negative there. Cluster on one column."
    word, alike = estimates.cells.word, "share" if estimates.cells.are_thresholds else "quantile"
    return (
        "Either the term is fitted exactly within each cluster, as in a comparison of two states, and errors need more "
        f"clusters; or the groups that it rests on all have the same {alike}, and other {word}s may have errors."
    )


def _in_words(quantiles: Sequence[object]) -> str:
    if list(quantiles) == ["mean"]:
        return "the mean"
    return f"the {place_word(quantiles)}{'s' * (len(quantiles) > 1)} {listing(quantiles)}"


def weak_instruments(
    solution: Solution, estimates: Estimates, strength: tuple[Strength, ...]
) -> Iterator[GqrWarning | str]:
    """A note where the tests allow for them, and otherwise a warning."""
    judged = with_effective_f(solution, strength) if estimates.is_adjusted else strength
    untested = untested_terms(solution, estimates, judged)
    has_no_error = np.isfinite(estimates.std_errors).sum(axis=1) == 0
    for term, measured in zip(judged, strength, strict=True):
        is_adjusted_for = term in untested or estimates.joint_test is not None
        least = least_f(solution) if is_adjusted_for else WEAK_F
        if not term.conditional_f < least:
            continue
        statistic = "conditional F" if len(strength) > 1 else "F"
        if term.conditional_f != measured.conditional_f:
            statistic = "effective F"
        fact = (
            f"The instruments for {term.term} are weak: the {statistic} is {term.conditional_f:.1f}, under {least:g}."
        )
        if term in untested and has_no_error[estimates.names.index(term.term)]:
            yield InferenceWarning(
                f"{fact} That biases this estimator towards least squares, so the term has no standard error, p-value "
                f"or interval. {_to_be_tested(solution, len(strength))}"
            )
        elif estimates.imposes_null.any():
            yield f"{fact} Its p-values and intervals allow for that, and its standard errors do not."
        else:
            has_robust_sets = len(strength) == 1 and solution.linear is not None
            yield InferenceWarning(fact + (" anderson_rubin() gives sets that stay valid." if has_robust_sets else ""))
        is_moved = moving_with(solution, estimates, term) & has_no_error
        is_moved &= ~np.isin(estimates.names, [own.term for own in untested])
        if moved := [name for name, own in zip(estimates.names, is_moved, strict=True) if own]:
            yield (
                f"There is no standard error for {listing(moved, TERMS_NAMED)}, whose estimates move with that of "
                f"{term.term} and share its bias."
            )


def _to_be_tested(solution: Solution, endogenous_count: int) -> str:
    if not solution.influences:
        return "The tests of plain CLP allow for weak instruments."
    if endogenous_count > 1:
        return "With one instrument for each endogenous term, chosen beforehand, the tests hold however weak they are."
    return "With one instrument, such as a sum of them that you chose beforehand, the tests hold however weak it is."


def failed_draws(solution: Solution, estimates: Estimates) -> Iterator[GqrWarning]:
    if estimates.failed_share > FEW_FAILURES:
        remedy = "compare with the fit's own errors" if solution.influences else "try fewer terms"
        yield InferenceWarning(
            f"Up to {estimates.failed_share:.0%} of the bootstrap's draws had no solution and are left out, which can "
            f"leave errors too small. Weak instruments or few clusters cause this; {remedy}."
        )


def covariance_not_psd(estimates: Estimates) -> Iterator[GqrWarning]:
    if estimates.corrected_cell_count:
        yield InferenceWarning(
            "The two-way covariance is not positive semi-definite at "
            f"{counted(estimates.corrected_cell_count, estimates.cells.word)}. Its negative eigenvalues are set to "
            "zero, which can leave standard errors far too small. Compare them with those clustered on either column "
            "alone."
        )
