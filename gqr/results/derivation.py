"""The records of fits that are made from other fits: combinations, differences and bootstraps."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gqr.errors import GqrWarning, warn
from gqr.formula.columns import Column
from gqr.inference import derived, reliability
from gqr.inference.bootstrap import bootstrap, bootstrap_in_words
from gqr.inference.draws import Draws
from gqr.inference.effective_clusters import effective_clusters
from gqr.inference.infer import InferenceOptions, infer
from gqr.report.record import Fit, Specification
from gqr.results.comparability import comparability_notes, shared_references
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

_WHY_NO_VARIATION = "A part of it has none, or its parts cancel exactly."


def combined(fit: Fit, solution: Solution | None, combinations: Mapping[str, Mapping[str, float]]) -> Fit:
    weights = derived.read_combinations(fit.estimates, combinations)
    estimates = derived.combine(fit.estimates, weights, combinations)
    counts = fit.effective_clusters
    if solution is not None:
        counts = effective_clusters(solution, weights)
    elif counts is not None:  # Without the influence weights, a combination is taken to be as weak as its weakest part.
        counts = np.array([counts[row != 0].min() for row in weights])
    notes = [
        *reliability.missing_errors(estimates, _WHY_NO_VARIATION),
        *reliability.few_clusters(None, estimates, counts),
    ]
    return _with_notes(replace(fit, estimates=estimates, effective_clusters=counts, j_test=None), notes)


def bootstrapped(fit: Fit, solution: Solution, draws: Draws, threads: ThreadOptions) -> Fit:
    estimates = bootstrap(solution, fit.estimates, draws, threads)
    resampled = replace(fit, estimates=estimates, variance_formula=bootstrap_in_words(estimates))
    return _with_notes(resampled, reliability.failed_draws(solution, estimates))


def on_instruments(fit: Fit, regression: Solution, term: Column) -> Fit:
    """The record of an endogenous term's `regression` on the instruments."""
    chosen = InferenceOptions(small_sample=fit.estimates.small_sample, level=fit.estimates.level)
    specification = fit.specification
    return Fit(
        estimates=infer(regression, chosen, ThreadOptions.read(threads=None, progress=False)),
        name=term.name,
        title=regression.title,
        specification=replace(
            specification,
            outcome=term.name,
            group_level=specification.instruments + specification.group_level,
            endogenous=(),
            instruments=(),
        ),
        samples=fit.samples,
        references=fit.references,
        labels=fit.labels,
        group_weights=fit.group_weights,
        effective_clusters=effective_clusters(regression),
        strength=fit.strength,
    )


def subtracted(one: Fit, other: Fit) -> Fit:
    estimates = derived.difference(one.estimates, other.estimates)
    counts = None
    if one.effective_clusters is not None and other.effective_clusters is not None:
        in_one, in_other = np.transpose(derived.shared_terms(one.estimates.terms, other.estimates.terms))
        counts = np.minimum(one.effective_clusters[in_one], other.effective_clusters[in_other])
    fit = Fit(
        estimates=estimates,
        name="Difference",
        title=_title_of_difference(one, other),
        estimand=_both_estimands(one.estimand, other.estimand),
        specification=_joint_specification(one.specification, other.specification),
        samples=one.samples + other.samples,
        references=shared_references(one, other),
        labels={**other.labels, **one.labels},
        group_weights=_both(one.group_weights, other.group_weights),
        first_stage=_both_first_stages(one.first_stage, other.first_stage),
        point=_both_points(one, other),
        variance_formula=one.variance_formula if one.variance_formula == other.variance_formula else None,
        effective_clusters=counts,
        is_staggered=one.is_staggered and other.is_staggered,
        notes=one.notes + other.notes,
    )
    notes = [
        *comparability_notes(one, other),
        *reliability.missing_errors(estimates, _WHY_NO_VARIATION),
        *reliability.repaired_covariance(estimates),
    ]
    return _with_notes(fit, notes)


def _with_notes(fit: Fit, notes: Iterable[GqrWarning | str]) -> Fit:
    """With further notes for its summary. Those that are warnings are issued too."""
    texts = list(fit.notes)
    for note in notes:
        texts.append(str(note))
        if isinstance(note, GqrWarning):
            warn(note)
    return replace(fit, notes=tuple(dict.fromkeys(texts)))


def _both(one: str | None, other: str | None, joint: str = " / ") -> str | None:
    return one if one == other else f"{one or 'none'}{joint}{other or 'none'}"


def _title_of_difference(one: Fit, other: Fit) -> str:
    if len(one.samples) > 1 or len(other.samples) > 1:
        return f"Difference of differences, of {len(one.samples) + len(other.samples)} fits"
    return f"Difference of two fits: {_both(one.title, other.title, ' less ')}"


def _both_points(one: Fit, other: Fit) -> str | None:
    pairs = zip(one.samples, other.samples, strict=False)
    samples_differ = any(a.row_count != b.row_count or not a.groups.equals(b.groups) for a, b in pairs)
    return "each fit's mean" if one.point == other.point == "mean" and samples_differ else _both(one.point, other.point)


def _both_estimands(one: str | None, other: str | None) -> str | None:
    return one if one == other else _both(one or "within groups", other or "within groups", ", less those ")


def _both_first_stages(one: str | None, other: str | None) -> str | None:
    return one if one == other else _both(one or "plain", other or "plain")


def _joint_specification(one: Specification, other: Specification) -> Specification:
    def in_either(name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(getattr(one, name) + getattr(other, name)))

    same_groups = set(one.group) == set(other.group)
    return replace(
        one,
        formula=_both(one.formula, other.formula, "  less  ") or "",
        outcome=_both(one.outcome, other.outcome, " − ") or "",
        group=one.group if same_groups else in_either("group"),
        micro=in_either("micro"),
        group_level=in_either("group_level"),
        endogenous=in_either("endogenous"),
        instruments=in_either("instruments"),
        absorbed=tuple(dict.fromkeys(one.absorbed + other.absorbed)),
        absorbed_by_fit=(one.absorbed_by_fit or (one.absorbed,)) + (other.absorbed_by_fit or (other.absorbed,)),
        cluster=one.cluster if same_groups else one.cluster or other.cluster,
        weights=_both(one.weights, other.weights),
    )
