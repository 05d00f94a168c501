"""The first stage: each group's least squares of 1{y < t} among those who take part, and among those who do not."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats
from gqr.errors import DataError, IdentificationError, listing
from gqr.partitions.mapping import MicroData, map_groups
from gqr.partitions.merge import merge
from gqr.sample.build import LARGEST, Sample
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1.fitters import EXACT
from gqr.stage1.regressions import factorise_groups
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import FirstStagePlan, factorise
from gqr.stage1.thresholds import Threshold
from gqr.threads import ThreadOptions

# Steps of a grid. Interpolating within half a percent of the rows errs by far less than sampling does.
STEPS = 200
# An outcome that is under no threshold.
NEVER_BELOW = 10 * LARGEST


class ShareGrid(NamedTuple):
    """Where one distribution function is estimated. It starts at 0, ends at 1, and is upright at a mass point."""

    thresholds: Floats
    outcomes: Floats  # the outcome at which the function reaches the share under each threshold

    @classmethod
    def of(cls, weights: pd.Series) -> Self:
        """From the weight of each value of the outcome, in rising order."""
        values, shares = weights.index.to_numpy(), weights.to_numpy() / weights.sum()
        steps = np.searchsorted(shares.cumsum(), np.arange(STEPS) / STEPS)
        ends = np.union1d(np.flatnonzero(shares >= 1 / STEPS), len(values) - 1)
        starts = np.union1d(steps, ends)
        # The share up to a value is the share under the next.
        under, at = np.append(starts, ends + 1), np.append(starts, ends)
        order = np.lexsort((under, at))
        return cls(np.append(values, NEVER_BELOW)[under[order]], values[at[order]])


class Grids(NamedTuple):
    """The summaries hold the fits at the first's thresholds, then at the second's, and last of D·y and of (1 − D)·y."""

    treated: ShareGrid
    untreated: ShareGrid


def find_grids(micro: MicroData, threads: ThreadOptions) -> Grids:
    """A pass over the rows, which also refuses a treatment that is not one binary choice."""
    parts = list(map_groups(micro, _weights_of_values, None, threads).results)
    by_state = [pd.concat(own).groupby(level=0).sum() for own in zip(*parts, strict=True)]
    if any(weights.empty for weights in by_state):
        who = "No one" if by_state[0].empty else "Everyone"
        raise IdentificationError(f"{who} takes the treatment, so there are no compliers.")
    return Grids(*map(ShareGrid.of, by_state))


def load_shares(micro: MicroData, grids: Grids, threads: ThreadOptions) -> Summaries:
    mapped = map_groups(micro, partial(_summarise, micro.model_inputs, grids), None, threads)
    return merge(mapped.results, mapped.dropped_in_empty_sets, mapped.incomplete_clusters)


def _takes_part(sample: Sample) -> Bools:
    """`(rows,)`"""
    columns = sample.design.columns
    positions = [position for position, column in enumerate(columns) if column.role == "endogenous"]
    if len(positions) > 1:
        raise DataError(
            f"Compliers are those of one binary choice, and the endogenous part gives the columns "
            f"{listing(columns[position] for position in positions)}. For a subgroup's effect, fit its rows alone."
        )
    if varying := [columns[position] for position in sample.varying if columns[position].role == "instrument"]:
        raise DataError(
            f"gqr.compliers needs an instrument that is assigned to whole groups, and {listing(varying)} varies within "
            "them. Let group= name what was assigned, even if that is each person, and cluster= anything coarser."
        )
    (position,) = positions
    if position in sample.varying:
        values = sample.row_values[1 + sample.varying.index(position)]
    else:
        values = np.repeat(sample.midpoints[:, position], sample.row_order.sizes)
    if len(others := values[(values != 0) & (values != 1)]):
        raise DataError(
            f"{columns[position]} must be 1 for those who take part and 0 for the others, and it holds {others[0]:g}. "
            "Write the choice as a condition, as in I(hours > 0)."
        )
    return values == 1


def _weights_of_values(sample: Sample, threads: ThreadOptions) -> list[pd.Series]:
    takes_part, outcomes = _takes_part(sample), sample.row_values[0]
    weights = pd.Series(1.0 if sample.weights is None else sample.weights, outcomes)
    return [weights[rows].groupby(level=0).sum() for rows in (takes_part, ~takes_part)]


def _summarise(model_inputs: ModelInputs, grids: Grids, sample: Sample, threads: ThreadOptions) -> Summaries:
    # The two grids may share values, so the fits are known by their positions.
    places = tuple(map(Threshold, range(2 + sum(len(grid.thresholds) for grid in grids))))
    summaries, regressions = factorise(sample, model_inputs, FirstStagePlan(places, 1, (EXACT,)), threads)
    takes_part, batch = _takes_part(sample), regressions.batch
    in_state = batch._replace(values=batch.values.copy())
    shares, means = [], []
    for grid, rows in zip(grids, (takes_part, ~takes_part), strict=True):
        in_state.values[0] = np.where(rows, batch.values[0], NEVER_BELOW)
        shares.append(replace(regressions, batch=in_state, thresholds=grid.thresholds).of_means())
        in_state.values[0] = rows * batch.values[0]
        means.append(factorise_groups(in_state, threads).least_squares[regressions.groups, None])
    return replace(summaries, fits={EXACT: np.concatenate([*shares, *means], axis=1)})
