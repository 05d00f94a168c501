"""Errors and warnings that take the whole sample to see."""

import unicodedata
from collections.abc import Iterator

import numpy as np

from gqr.errors import (
    FormulaError,
    GqrWarning,
    IdentificationError,
    InferenceWarning,
    SampleWarning,
    SpecificationWarning,
    counted,
    listing,
)
from gqr.formula.spec import BOTH_FORMS, Spec
from gqr.inference.estimates import Estimates
from gqr.inference.strength import Strength
from gqr.sample.ledger import MISSING, describe
from gqr.sample.variables import label
from gqr.stage1.summaries import MEAN, Summaries
from gqr.stage2.clusters import Clusters
from gqr.stage2.system import System

FEWEST_IDENTIFIERS = 5
FEW_CLUSTERS = 20
# Staiger and Stock's rule of thumb.
WEAK = 10.0


def check_identifier(summaries: Summaries, spec: Spec) -> None:
    """A group-level regressor mistaken for the identifier would otherwise give a fit of something else."""
    if not spec.identifier_form:
        return
    groups, name = summaries.groups, ":".join(spec.group)
    count = len(groups) + sum(loss.groups for loss in groups.dropped)
    reading = f"Without group=, {name!r} is read as the group identifier"
    if count < FEWEST_IDENTIFIERS:
        raise FormulaError(f"{reading}, but it has only {counted(count, 'value')}. {BOTH_FORMS}")
    if varying := [column.name for column in summaries.varying_columns if column.role == "instrument"]:
        raise FormulaError(f"{reading}, but the instrument {listing(varying)} varies within those groups. {BOTH_FORMS}")


def check_enough_groups(summaries: Summaries, system: System, clusters: Clusters) -> None:
    groups, varying = len(summaries.groups), {column.name for column in summaries.varying_columns}
    between = sum(name not in varying for name in system.x.names)
    needed = between + max((effect.levels for effect in system.rows.effects), default=0)
    dropped = describe(summaries.groups.dropped)
    if between and groups <= needed:
        raise IdentificationError(
            f"There are too few groups: {groups:,} for {counted(needed, 'group-level parameter')}, which leaves "
            f"nothing to estimate the errors from. {dropped}"
        )
    if clusters.count < 2:
        raise IdentificationError(f"Standard errors need at least two clusters, and there is one. {dropped}")


def loss_warnings(summaries: Summaries) -> list[GqrWarning]:
    return [SampleWarning(f"Dropped {loss}.") for loss in summaries.groups.dropped if not loss.ordinary]


def sample_notes(summaries: Summaries, spec: Spec, cluster: tuple[str, ...]) -> Iterator[GqrWarning]:
    groups = summaries.groups
    yield from _lookalike_notes(summaries)
    micro = [k for k, column in enumerate(summaries.varying_columns) if column.role == "micro"]
    for term in dict.fromkeys(summaries.varying_columns[k].term for k in micro):
        own = [k for k in micro if summaries.varying_columns[k].term == term]
        constant = int((~summaries.varies[:, own].any(axis=1)).sum())
        if 2 * constant > len(groups) and len(summaries.varying_columns[own[0]].factors) == 1:
            yield SpecificationWarning(
                f"{term} is constant within {constant:,} of {counted(len(groups), 'group')}, but is read as a micro "
                "term. If it is a group-level regressor, list it in the second part, with group=."
            )
    if spec.group and summaries.quantiles != MEAN:
        tails = np.minimum(summaries.quantiles, 1 - np.array(summaries.quantiles))
        size = np.median(groups.sizes)
        if extreme := [q for q, tail in zip(summaries.quantiles, tails, strict=True) if size * tail < 1 - 1e-9]:
            yield InferenceWarning(
                f"The median group has {size:g} rows, too few for the quantile{'s' * (len(extreme) > 1)} "
                f"{listing(extreme)}: a group's fit there is its extreme, and is biased towards the centre."
            )
    keys = [effect.name for effect in spec.absorbed if len(effect.keys) == 1 and effect.name in spec.group]
    if keys and len(spec.group) > 1 and not cluster:
        yield SpecificationWarning(
            f"Errors are clustered by group ({', '.join(spec.group)}), so groups that share a {keys[0]} count as "
            f'independent. You probably want cluster="{keys[0]}".'
        )


def _lookalike_notes(summaries: Summaries) -> Iterator[GqrWarning]:
    """Levels such as "male" and "Male ", which are more often a slip than two categories."""
    labels = {name: keys.unique().tolist() for name, keys in summaries.groups.labels.items() if keys.dtype.kind == "O"}
    for name, levels in (labels | summaries.design.recipe.levels).items():
        seen: dict[str, object] = {}
        for level in levels:
            plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
            if (first := seen.setdefault(plain, level)) != level:
                yield SpecificationWarning(f"{name} has the look-alike values {first!r} and {level!r}, read as two.")
                break


def lost_cluster_notes(summaries: Summaries, cluster: tuple[str, ...]) -> Iterator[GqrWarning]:
    """Clusters with no complete row, such as never-treated units whose event time is missing."""
    advice = "If these are never-treated units with no event time, give them the reference value instead."
    for name, incomplete in summaries.incomplete.items():
        if len(lost := incomplete.difference(summaries.groups.labels[name].unique())):
            yield SampleWarning(
                f"Missing values remove {counted(len(lost), 'whole cluster')}: {name} = "
                f"{listing(map(label, lost.tolist()), 5)}. {advice}"
            )
    missing = [loss for loss in summaries.groups.dropped if loss.groups and loss.reason.startswith(MISSING)]
    if missing and not cluster:
        yield SampleWarning(
            f"Missing values remove {counted(sum(loss.groups for loss in missing), 'whole cluster')} "
            f"({listing(loss.reason for loss in missing)}). {advice}"
        )


def inference_notes(estimates: Estimates, strength: tuple[Strength, ...]) -> Iterator[GqrWarning]:
    if (count := estimates.reference.clusters) < FEW_CLUSTERS:
        remedies = ['small_sample="jackknife"'] * (estimates.reference.small_sample != "jackknife")
        remedies += ["wild_bootstrap()"] * (not estimates.group_quantiles and len(estimates.influences) == 1)
        advice = f" Consider {' or '.join(remedies)}." * bool(remedies)
        yield InferenceWarning(f"With only {count} clusters, intervals may be too narrow.{advice}")
    for term in strength:
        if term.conditional_f < WEAK:
            advice = " anderson_rubin() gives sets that stay valid." * (
                len(strength) == 1 and not estimates.group_quantiles
            )
            yield InferenceWarning(
                f"The instruments for {term.term} are weak: the {'conditional ' * (len(strength) > 1)}F is "
                f"{term.conditional_f:.1f}, under {WEAK:g}.{advice}"
            )
    if estimates.repaired_cells:
        yield InferenceWarning(
            f"The two-way covariance is not positive semi-definite at {counted(estimates.repaired_cells, 'quantile')}. "
            "Its negative eigenvalues are set to zero, which can leave standard errors far too small."
        )
