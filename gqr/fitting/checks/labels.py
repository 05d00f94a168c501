"""Slips in the labels of groups, clusters and categories: two spellings of one, or a unit lost to missing values."""

from collections.abc import Iterator

import pandas as pd

from gqr.errors import DataError, GqrWarning, SampleWarning, counted, listing
from gqr.expressions.lookalikes import lookalike_error, plain_spelling
from gqr.expressions.variables import label
from gqr.fitting.panel_unit import is_constant_within, is_period, panel_keys
from gqr.formula.tokens import as_typed
from gqr.sample.dropped import MISSING, Loss
from gqr.stage1.summaries import Summaries


def refuse_lookalikes(summaries: Summaries) -> None:
    """Values such as "male" and "Male ", which are more often a slip than two categories."""
    text_labels = {
        name: _every_label(name, summaries)
        for name, values in summaries.groups.labels.items()
        if values.dtype.kind == "O"
    }
    for name, levels in [*text_labels.items(), *summaries.design.term_state.levels.items()]:
        first_spelling: dict[str, object] = {}
        for level in levels:
            if (first := first_spelling.setdefault(plain_spelling(level), level)) != level:
                raise lookalike_error(name, first, level)


def _every_label(name: str, summaries: Summaries) -> list[str]:
    """With those of the groups that were dropped: a slip in one row makes a group too small to fit."""
    groups = summaries.groups
    parts = [groups, *(left_out.groups for left_out in groups.left_out)]
    return [value for part in parts for value in part.labels[name].unique().tolist()]


def refuse_lost_controls(summaries: Summaries) -> None:
    """Units of a panel with no event time or adoption date are the never-treated, whom the fit would lose."""
    keys = dict.fromkeys([*panel_keys(summaries.model_inputs.spec), *summaries.model_inputs.cluster])
    losses = _groups_lost_to_missing_values(summaries)
    missing = {loss.reason.removeprefix(MISSING) for loss in losses}
    for name in keys if missing else ():
        remedy, lost = _how_to_keep_controls(summaries, missing, name), _lost_labels(name, summaries)
        if remedy and len(lost) and not is_period(name, lost.append(summaries.groups.labels[name].unique())):
            raise DataError(
                f"Missing values remove every row of {name} = {listing(map(label, lost.tolist()), 5)} "
                f"({listing(loss.reason for loss in losses)}). If these units are never treated, {remedy}. "
                "If their values are unknown, take them out of the data."
            )


def _how_to_keep_controls(summaries: Summaries, missing: set[str], unit: str) -> str | None:
    """None unless a term that changes within a `unit` uses a `missing` column as it would an event time or a date."""
    spec, design = summaries.model_inputs.spec, summaries.design
    for factor in (factor for term in (*spec.group_level, *spec.endogenous, *spec.micro) for factor in term):
        used = [column for column in factor.columns if column in missing]
        if not used or any(part.factor == factor.name for c in summaries.varying_columns for part in c.factors):
            continue
        positions = [k for k, c in enumerate(design.columns) if any(part.factor == factor.name for part in c.factors)]
        if is_constant_within(summaries.groups.labels[unit], summaries.means[:, positions]):
            continue
        if compared := [column for column in used if column in factor.compared_columns]:
            return f"write ifelse(is.na({as_typed(compared[0])}), 0, {factor.name})"
        counts_from_event = {"-1", "0"} <= set(design.term_state.levels.get(factor.name, ()))
        is_event = any(column.event and column.event.factor == factor.name for column in design.columns)
        if counts_from_event or is_event:
            return f"make the event time in {factor.name} a column, and give them its reference value, such as -1"
    return None


def lost_clusters(summaries: Summaries) -> Iterator[GqrWarning]:
    """Clusters with no complete row."""
    model_inputs = summaries.model_inputs
    losses = _groups_lost_to_missing_values(summaries)
    cause = f" ({listing(loss.reason for loss in losses)})" if losses else ""
    advice = "To keep them, fill in those values or leave the column out of the model."
    for name, *others in model_inputs.clusterings:
        if not others and len(lost := _lost_labels(name, summaries)):
            yield SampleWarning(
                f"Missing values remove {counted(len(lost), 'whole cluster')}: {name} = "
                f"{listing(map(label, lost.tolist()), 5)}{cause}. {advice}"
            )
    if losses and model_inputs.spec.group and model_inputs.clusters_are_groups:
        count = sum(loss.groups for loss in losses)
        yield SampleWarning(f"Missing values remove {counted(count, 'whole cluster')}{cause}. {advice}")


def _groups_lost_to_missing_values(summaries: Summaries) -> list[Loss]:
    return [loss for loss in summaries.groups.dropped if loss.groups and loss.reason.startswith(MISSING)]


def _lost_labels(name: str, summaries: Summaries) -> pd.Index:
    return summaries.incomplete_clusters[name].difference(summaries.groups.labels[name].unique())
