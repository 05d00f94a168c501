"""Run estimators on one first stage and one common sample."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, IdentificationError, SampleWarning, listing, warn
from gqr.estimators import checks
from gqr.estimators.common import Common
from gqr.estimators.estimator import Estimator, Model
from gqr.estimators.loading import open_data
from gqr.formula.spec import Spec
from gqr.inference.estimates import Estimates
from gqr.inference.reference import Reference
from gqr.inference.strength import instrument_strength
from gqr.inference.systems import SecondStage
from gqr.report.record import Fit, Reading
from gqr.results.single import Results
from gqr.sample.ledger import describe
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import Plan
from gqr.stage2.clusters import Clusters, is_nested
from gqr.stage2.jackknife import jackknife
from gqr.stage2.linear import Solved
from gqr.stage2.stack import effects_of, group_weights
from gqr.stage2.system import System

NOT_COMMON = "another method cannot use the group"


def fit_all(formula: str, data: Any, estimators: Mapping[str, Estimator], common: Common) -> dict[str, Results]:
    opened = open_data(formula, data, common)
    spec, plan = opened.spec, Plan(common.quantiles, common.min_df, common.pace, between_only=True)
    for estimator in estimators.values():
        estimator.check(spec, common)
        plan = estimator.plan(plan)
    summaries = opened.summarise(plan)[0]
    checks.check_identifier(summaries, spec)
    notes = [*opened.notes, *checks.lost_cluster_notes(summaries, common.cluster)]
    samples = _common_sample(summaries, estimators, spec, common)
    fits = {name: fit_one(estimators[name], samples[name], spec, common, opened.labels, notes) for name in estimators}
    issue(note for _, warnings in fits.values() for note in warnings)
    return {name: results for name, (results, _) in fits.items()}


def issue(warnings: Iterable[GqrWarning]) -> None:
    for warning in {str(warning): warning for warning in warnings}.values():
        warn(warning)


def _common_sample(
    summaries: Summaries, estimators: Mapping[str, Estimator], spec: Spec, common: Common
) -> dict[str, Summaries]:
    """The same groups for all, each with its own account of the others."""
    samples = dict.fromkeys(estimators, summaries)
    while True:
        samples = {name: estimators[name].usable(sample, spec, common) for name, sample in samples.items()}
        if all(len(sample.groups) == len(summaries.groups) for sample in samples.values()) or len(samples) == 1:
            return samples
        keys = {name: sample.groups.index for name, sample in samples.items()}
        shared = {name: np.all([own.isin(other) for other in keys.values()], axis=0) for name, own in keys.items()}
        if all(mask.all() for mask in shared.values()):
            return samples
        samples = {name: sample.without(~shared[name], NOT_COMMON, ordinary=True) for name, sample in samples.items()}


def fit_one(
    estimator: Estimator,
    summaries: Summaries,
    spec: Spec,
    common: Common,
    labels: Mapping[str, str],
    notes: list[GqrWarning],
) -> tuple[Results, list[GqrWarning]]:
    """The second stage and its inference, and the warnings that they call for."""
    groups, weighting = summaries.groups, common.group_weights or estimator.default_weights
    try:
        model = estimator.model(summaries, spec, common, group_weights(groups, weighting))
    except IdentificationError as error:
        raise IdentificationError(f"{error} {describe(groups.dropped)}" if groups.dropped else str(error)) from None
    system, clusters = model.systems[0], Clusters.of(groups, common.cluster)
    checks.check_enough_groups(summaries, system, clusters)
    reference, factor = _reference(estimator, summaries, spec, system, clusters, common)
    solved = _solve(estimator, model, clusters, common, factor)
    terms = system.x.names[system.hidden :]
    estimates = Estimates(
        terms, summaries.quantiles, estimator.group_quantiles, solved.values, solved.influences, reference, common.level
    )
    stage = SecondStage(model.systems, model.method, model.estimated_weights, clusters, reference)
    strength = instrument_strength(stage)
    remarks = [
        *notes,
        *checks.sample_notes(summaries, spec, common.cluster),
        *_collinear_notes(system, spec),
        *model.remarks,
        *estimator.notes(solved, summaries),
        *checks.inference_notes(estimates, strength),
    ]
    kinds = {
        c.name: c.role if c.role != "micro" or summaries.is_micro(k) else "group-level"
        for k, c in enumerate(summaries.columns)
    }
    name, title = estimator.names
    fit = Fit(
        name=name,
        title=title + {"gmm": ", two-step GMM", "2sls": ", 2SLS" * bool(spec.endogenous)}.get(model.method, ""),
        estimates=estimates,
        reading=_reading(summaries, spec, kinds, common),
        kinds=tuple(kinds.get(term, "constant") for term in terms),
        references=summaries.design.references,
        labels=labels,
        nobs=int(groups.sizes.sum()),
        n_groups=len(groups),
        cluster_counts=tuple(int(codes.max()) + 1 for codes in clusters.ways[:2]),
        weights=common.weights,
        group_weights="estimated" if model.estimated_weights else weighting,
        point=model.point,
        errors="jackknife"
        if common.small_sample == "jackknife"
        else "theorem"
        if estimator.uses_theorem(clusters, common)
        else "clustered",
        strength=strength,
        j=solved.j,
        j_df=len(system.z) - len(system.x),
        dropped=groups.dropped,
        notes=tuple(str(remark) for remark in remarks),
    )
    return Results(fit, stage, groups.index), [
        *checks.loss_warnings(summaries),
        *(remark for remark in remarks if isinstance(remark, GqrWarning)),
    ]


def _reference(
    estimator: Estimator, summaries: Summaries, spec: Spec, system: System, clusters: Clusters, common: Common
) -> tuple[Reference, float]:
    """The reference distribution and the covariance's factor. An effect nested in the clusters costs nothing."""
    groups = summaries.groups
    effects = system.rows.effects or effects_of(groups, spec.absorbed)
    free = [effect for effect in effects if not any(is_nested(effect.codes, way) for way in clusters.ways[:2])]
    absorbed = bool(system.rows.effects or system.hidden) + sum(effect.levels - 1 for effect in free) - system.hidden
    observations = int(groups.sizes.sum()) if estimator.counts_rows else len(groups)
    reference = Reference(common.small_sample, clusters.count, observations, absorbed)
    return reference, reference.factor(len(system.x))


def _solve(estimator: Estimator, model: Model, clusters: Clusters, common: Common, factor: float) -> Solved:
    def refit(system: System, fewer: Clusters) -> Floats:
        return estimator.solve(system, model.method, fewer if model.method == "gmm" else Clusters(()), common).values

    parts = []
    for system in model.systems:
        solved = estimator.solve(system, model.method, clusters, common)
        if common.small_sample == "jackknife":
            is_2sls = model.method == "2sls" or (model.method == "stepwise" and len(system.z) == len(system.x))
            solved = solved._replace(influences=jackknife(system, solved.values, clusters, refit, is_2sls))
        else:
            for influence in solved.influences:
                influence *= np.sqrt(factor)
        parts.append(solved)
    if len(parts) == 1:
        return parts[0]
    ways = zip(*(part.influences for part in parts), strict=True)
    return Solved(np.hstack([part.values for part in parts]), tuple(np.concatenate(way, axis=2) for way in ways))


def _collinear_notes(system: System, spec: Spec) -> list[GqrWarning]:
    cause = "collinear with earlier columns" + " or absorbed by fe()" * bool(spec.absorbed)
    return [SampleWarning(f"Dropped as {cause}: {listing(system.collinear, 20)}.")] if system.collinear else []


def _reading(summaries: Summaries, spec: Spec, kinds: Mapping[str, str], common: Common) -> Reading:
    def terms(kind: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column.term for column in summaries.columns if kinds[column.name] == kind))

    return Reading(
        formula=spec.text,
        outcome=spec.outcome.name if spec.outcome else "group quantiles",
        group=spec.group,
        micro=terms("micro"),
        group_level=terms("group-level"),
        endogenous=terms("endogenous"),
        instruments=terms("instrument"),
        absorbed=tuple(effect.name for effect in spec.absorbed),
        cluster=common.cluster,
    )
