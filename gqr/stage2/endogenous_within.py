"""Refuse a first stage that would take people's own choices within a group as random."""

import numpy as np

from gqr.errors import IdentificationError, counted, listing
from gqr.formula.columns import Column
from gqr.stage1.summaries import Summaries
from gqr.stage2.linear.within_group import endogenous_within, is_identified_somewhere

# Variation in no more than this share of the groups, and of a term's variance, is a trace. A policy that starts in
# mid-period leaves about 1%. Under perfect selection each 1% of groups biases the deciles by about 0.01 deviations.
TRACE = 0.02


def refuse_endogenous_variation(summaries: Summaries) -> None:
    columns = [column for column in endogenous_within(summaries) if not _is_trace(column, summaries)]
    if columns:
        count = int(summaries.varies[:, [summaries.varying_columns.index(c) for c in columns]].any(axis=1).sum())
        raise IdentificationError(
            f"The endogenous {listing(columns)} varies within {count:,} of {counted(len(summaries.groups), 'group')}, "
            f"and each group's own fit would take that variation as random. {remedies(columns, summaries)}"
        )


def remedies(columns: list[Column], summaries: Summaries) -> str:
    """What to fit instead, for endogenous `columns` that vary within groups."""
    choices = []
    if is_identified_somewhere(summaries):
        choices.append('To instrument it within groups, use gqr.md with slopes="instrumented".')
    else:
        choices.append(f"For the effect of its mean in the group, write {_mean_of(columns[0])}.")
        if _is_one_choice(summaries):
            choices.append("For the effect on those whom the instrument leads to take it up, use gqr.compliers.")
    choices.append(
        'If its variation within groups is exogenous, say so: use gqr.md with slopes="own", and model="pooled", '
        '"within" or "hausman_taylor".'
    )
    return " ".join(choices)


def _is_trace(column: Column, summaries: Summaries) -> bool:
    position = summaries.varying_columns.index(column)
    return summaries.varies[:, position].mean() <= TRACE and within_share(summaries, [position]) <= TRACE


def within_share(summaries: Summaries, positions: list[int]) -> float:
    """The share of some varying columns' variance that lies within groups."""
    r_factors = summaries.r_factors[:, :, 1:][:, :, positions]
    within = (r_factors[:, 1:] ** 2).sum(axis=(1, 2)).mean()
    between = r_factors[:, 0].var(axis=0).sum()
    return float(within / (within + between)) if within else 0.0


def _mean_of(column: Column) -> str:
    """As a formula has it."""
    parts = [part.name if part.level is None else f"{part.variable} == {part.level!r}" for part in column.multiplicands]
    return f"mean({parts[0] if len(parts) == 1 else ' * '.join(f'({part})' for part in parts)})"


def _is_one_choice(summaries: Summaries) -> bool:
    """Whether the only endogenous column is 0 or 1, and every instrument is group-level."""
    endogenous = summaries.columns_listed_as("endogenous")
    if len(endogenous) > 1 or any(column.role == "instrument" for column in summaries.varying_columns):
        return False
    position = summaries.varying_columns.index(endogenous[0])
    coordinates = summaries.r_factors[:, :, 1 + position]  # Between 0 and 1, only those two equal their squares.
    is_binary = np.allclose((coordinates**2).sum(axis=1), coordinates[:, 0])
    return is_binary and bool(np.isin(summaries.ranges[:, position], (0, 1)).all())
