"""The records of fits made from another: combinations, bootstraps and regressions on instruments."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, warn
from gqr.formula.columns import Column
from gqr.inference.checks import reliability
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.combinations import Origin, combine
from gqr.inference.infer import InferenceOptions, infer
from gqr.inference.resampling.bootstrap import bootstrap, bootstrap_in_words
from gqr.inference.resampling.draws import Draws
from gqr.report.record import Fit
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

WHY_NO_VARIATION = (
    "A part of it has none, or its parts cancel exactly. Weak instruments also leave it untested if a part is, or if "
    "it adds other terms to one that has several."
)


def combined(fit: Fit, origin: Origin, weights: Floats, names: Iterable[str]) -> Fit:
    estimates = combine(fit.estimates, weights, names, origin)
    counts = fit.effective_clusters
    if isinstance(origin, Solution):
        counts = effective_clusters(origin, weights)
    elif counts is not None:  # Without the influence weights, a combination is taken to be as weak as its weakest part.
        counts = np.array([counts[row != 0].min() for row in weights])
    notes = [
        *reliability.missing_errors(estimates, WHY_NO_VARIATION),
        *reliability.few_clusters(None, estimates, counts),
    ]
    return with_notes(replace(fit, estimates=estimates, effective_clusters=counts, j_test=None), notes)


def bootstrapped(fit: Fit, solution: Solution, draws: Draws, threads: ThreadOptions) -> Fit:
    estimates = bootstrap(solution, fit.estimates, draws, threads)
    # The draws do not impose the null, so a note that the tests allow for a weak instrument no longer holds.
    before, after = (
        list(reliability.weak_instruments(solution, own, fit.strength)) for own in (fit.estimates, estimates)
    )
    outdated = {*map(str, before)} - {*map(str, after)}
    notes = tuple(note for note in fit.notes if note not in outdated)
    resampled = replace(fit, estimates=estimates, variance_formula=bootstrap_in_words(estimates), notes=notes)
    return with_notes(resampled, [*(after if outdated else ()), *reliability.failed_draws(solution, estimates)])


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


def with_notes(fit: Fit, notes: Iterable[GqrWarning | str]) -> Fit:
    """With further notes for its summary. Those that are warnings are issued too."""
    texts = list(fit.notes)
    for note in notes:
        texts.append(str(note))
        if isinstance(note, GqrWarning):
            warn(note)
    return replace(fit, notes=tuple(dict.fromkeys(texts)))
