"""The record of a fit whose errors are by sector."""

from dataclasses import replace
from typing import Any

from gqr.errors import GqrWarning, InferenceWarning, counted, listing
from gqr.inference.adjusted.words import SHIFT_SHARE
from gqr.inference.checks import reliability
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.estimates import Terms
from gqr.inference.shift_share.errors import SectorErrors, require_stage, sector_errors
from gqr.inference.shift_share.shares import read_shares
from gqr.report.record import Fit
from gqr.results.derived import with_notes
from gqr.stage2.solution import Solution


def by_sector(fit: Fit, solution: Solution, frame: Any, sector_clusters: Any, term: Terms) -> Fit:
    stage = require_stage(solution)
    (sample,) = fit.samples
    row_count = None if fit.specification.group else sample.row_count + sum(loss.rows for loss in sample.dropped)
    found = sector_errors(stage, fit.estimates, term, read_shares(frame, sector_clusters, sample.groups, row_count))
    # What was said of the clusters of groups, or computed from them, is not true of these errors.
    outdated = {
        *map(str, reliability.few_clusters(solution, fit.estimates, fit.effective_clusters)),
        *map(str, reliability.covariance_not_psd(fit.estimates)),
    }
    changed = replace(
        fit,
        estimates=found.estimates,
        specification=replace(fit.specification, cluster=found.estimates.cluster_columns[0]),
        variance_formula=SHIFT_SHARE,
        effective_clusters=None,
        strength=(),
        j_test=None,
        notes=tuple(note for note in fit.notes if note not in outdated),
    )
    return with_notes(changed, _notes(found))


def _notes(found: SectorErrors) -> list[GqrWarning | str]:
    counts, estimates = found.effective_clusters, found.estimates
    named = listing(f"{term} ({reliability.write_count(count)})" for term, count in counts.items())
    notes: list[GqrWarning | str] = [f"Effective clusters of sectors: {named}."]
    if not estimates.is_adjusted and min(counts.values()) < FEW_EFFECTIVE_CLUSTERS:
        notes = [
            InferenceWarning(
                f"Few effective clusters of sectors stand behind {named}, so tests reject too often. Those of a fit "
                'with small_sample="auto" impose the null, which allows for that.'
            )
        ]
    if len(counts) < len(estimates.terms):
        notes.append("The sectors' shocks say nothing of the other terms, which have no errors here.")
    if found.collinear_count:
        notes.append(f"Left out, as collinear with earlier ones: {counted(found.collinear_count, 'sector')}.")
    return notes
