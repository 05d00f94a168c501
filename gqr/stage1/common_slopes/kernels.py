"""Passes over all rows for the fit with common slopes, compiled as those of `stage1/kernels` are.

Given the slopes, a group's intercept is the quantile of its residuals. A row's *sign* is its weight times τ above that
quantile and times τ − 1 below it. The rows on the quantile share the balance, so that a group's signs sum to zero.
Each entry does the blocks from `first` to `last`.
"""

import math
from typing import NamedTuple

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import entry, step
from gqr.stage1.kernels.selection import select

# A cumulative weight this close to its target, as a share of the group's weight, makes the quantile an interval.
TIE = 1e-9
# A quantile is sought near a guess, then this many times as far from it, and then anywhere.
WIDER = 6.0


class MicroRows(NamedTuple):
    """The micro rows, sorted by group. A block is a run of whole groups that is small enough for the cache."""

    outcome: Floats  # (rows,) less an origin in each group
    columns: Floats  # (slopes, rows) less their group means, and orthonormal over all rows
    norms: Floats  # (rows,) of each row of the columns
    weights: Floats  # (rows,) with a mean of one
    starts: Ints  # (groups + 1,) each group's first row
    blocks: Ints  # (blocks + 1,) each block's first group
    totals: Floats  # (groups,) of the weights
    origins: Floats  # (groups,)
    roundings: Floats  # (groups,) that the outcome carried before its origin was taken out


class State(NamedTuple):
    """The fit at some slopes."""

    residuals: Floats  # (rows,) the outcome less the slopes' part
    signs: Floats  # (rows,)
    lows: Floats  # (groups,) the lowest value that is a quantile of the group's residuals
    highs: Floats  # (groups,) and the highest
    widths: Floats  # (groups,) how far from its last place a quantile is sought first
    scores: Floats  # (blocks, slopes) the sums of the signs times the columns


class Scratch(NamedTuple):
    """Room for one block."""

    candidates: Ints
    moved: Floats
    signs: Floats  # (2, rows)


@step
def _quantile(
    values: Floats, weights: Floats, total: float, quantile: float, guess: float, width: float, candidates: Ints
) -> tuple[float, float]:
    """The lowest and the highest value that is a quantile. It is quick if they lie within `width` of the `guess`."""
    target = quantile * total
    slack = min(TIE, quantile / 2, (1 - quantile) / 2) * total
    low = high = guess
    for attempt in range(3):
        below = 0.0
        for i in range(len(values)):
            below += weights[i] if values[i] < guess - width else 0.0
        count = 0
        for i in range(len(values)):
            candidates[count] = i
            count += (values[i] >= guess - width) & (values[i] <= guess + width)
        width = WIDER * width if attempt == 0 else math.inf
        lacking = target - slack - below
        position = select(values, weights, candidates, 0, count, lacking) if lacking > 0 else -1
        if position < 0:
            continue
        low = high = values[candidates[position]]
        reached = below
        for k in range(position + 1):
            reached += weights[candidates[k]]
        if reached > target + slack:
            break
        position = select(values, weights, candidates, 0, count, target + slack - below)
        if position >= 0:
            high = values[candidates[position]]
            break
    return low, high


@step
def _sign(
    values: Floats, weights: Floats, total: float, quantile: float, level: float, tie: float, out: Floats
) -> None:
    """The signs of one group, whose quantile is `level`. Values within `tie` of it are on it."""
    below = on = 0.0
    for i in range(len(values)):
        below += weights[i] if values[i] < level - tie else 0.0
        on += weights[i] if (values[i] >= level - tie) & (values[i] <= level + tie) else 0.0
    share_on = (quantile * total - below) / on if on > 0 else 0.0
    for i in range(len(values)):
        share = share_on if values[i] <= level + tie else 0.0
        out[i] = weights[i] * (quantile - (1.0 if values[i] < level - tie else share))


@step
def _subtract(source: Floats, multiple: float, column: Floats, out: Floats) -> None:
    for i in range(len(source)):
        out[i] = source[i] - multiple * column[i]


@step
def _subtract_in_place(values: Floats, multiple: float, column: Floats) -> None:
    for i in range(len(values)):
        values[i] -= multiple * column[i]


@step
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@entry
def evaluate(
    rows: MicroRows, state: State, scratch: Scratch, first: int, last: int, slopes: Floats, quantile: float, tie: float
) -> None:
    """Fill the `state` at these slopes. Its earlier quantiles are the guesses."""
    for block in range(first, last):
        start, stop = rows.starts[rows.blocks[block]], rows.starts[rows.blocks[block + 1]]
        residuals = state.residuals[start:stop]
        _subtract(rows.outcome[start:stop], slopes[0], rows.columns[0, start:stop], residuals)
        for j in range(1, len(slopes)):
            _subtract_in_place(residuals, slopes[j], rows.columns[j, start:stop])
        for group in range(rows.blocks[block], rows.blocks[block + 1]):
            a, b = rows.starts[group], rows.starts[group + 1]
            values, weights, total = state.residuals[a:b], rows.weights[a:b], rows.totals[group]
            guess, width = state.lows[group], state.widths[group]
            low, high = _quantile(values, weights, total, quantile, guess, width, scratch.candidates)
            state.lows[group], state.highs[group] = low, high
            _sign(values, weights, total, quantile, (low + high) / 2, tie + rows.roundings[group], state.signs[a:b])
        for j in range(len(slopes)):
            state.scores[block, j] = _dot(state.signs[start:stop], rows.columns[j, start:stop])


@entry
def measure_spreads(rows: MicroRows, state: State, scratch: Scratch, first: int, last: int, spreads: Floats) -> None:
    """Fill `spreads` `(groups, 2)`: the residuals' interquartile range, and their mean distance from the quantile."""
    for group in range(rows.blocks[first], rows.blocks[last]):
        a, b = rows.starts[group], rows.starts[group + 1]
        values, weights, total = state.residuals[a:b], rows.weights[a:b], rows.totals[group]
        lower = _quantile(values, weights, total, 0.25, 0.0, math.inf, scratch.candidates)
        upper = _quantile(values, weights, total, 0.75, 0.0, math.inf, scratch.candidates)
        distance = 0.0
        for i in range(len(values)):
            distance += weights[i] * abs(values[i] - state.lows[group])
        spreads[group, 0] = (upper[0] + upper[1] - lower[0] - lower[1]) / 2
        spreads[group, 1] = distance / total


@entry
def measure_distances(
    rows: MicroRows, state: State, scratch: Scratch, first: int, last: int, tie: float, distances: Floats
) -> None:
    """Fill `distances` `(rows,)`: how far the slopes must move, at the least, for each row to cross its quantile.

    The rows that hold a group's quantile get the least distance in the group.
    """
    for group in range(rows.blocks[first], rows.blocks[last]):
        a, b = rows.starts[group], rows.starts[group + 1]
        values, norms, out = state.residuals[a:b], rows.norms[a:b], distances[a:b]
        low, high = state.lows[group], state.highs[group]
        margin = tie + rows.roundings[group]
        holder_count = 0
        holder_norm = 0.0
        for i in range(len(values)):
            holds = (values[i] >= low - margin) & (values[i] <= high + margin)
            holder_count += holds
            holder_norm = max(holder_norm, norms[i] if holds else 0.0)
        least = math.inf
        for i in range(len(values)):
            holds = (values[i] >= low - margin) & (values[i] <= high + margin)
            gap = high - low if holds else max(values[i] - low, high - values[i])
            speed = norms[i] + holder_norm
            out[i] = gap / speed if (speed > 0) & ((holder_count > 1) | (not holds)) else math.inf
            least = min(least, out[i])
        for i in range(len(values)):
            if (values[i] >= low - margin) & (values[i] <= high + margin):
                out[i] = least


@entry
def difference_scores(
    rows: MicroRows,
    state: State,
    scratch: Scratch,
    first: int,
    last: int,
    quantile: float,
    tie: float,
    move: float,
    differences: Floats,
) -> None:
    """Add to `differences` `(slopes, slopes)` the score with each slope less `move`, minus that with it plus `move`."""
    slope_count = len(differences)
    for block in range(first, last):
        start, stop = rows.starts[rows.blocks[block]], rows.starts[rows.blocks[block + 1]]
        moved = scratch.moved[: stop - start]
        for j in range(slope_count):
            for side in range(2):
                _subtract(state.residuals[start:stop], move * (2 * side - 1), rows.columns[j, start:stop], moved)
                for group in range(rows.blocks[block], rows.blocks[block + 1]):
                    a, b = rows.starts[group], rows.starts[group + 1]
                    values, weights, total = moved[a - start : b - start], rows.weights[a:b], rows.totals[group]
                    guess, width = state.lows[group], state.widths[group]
                    low, high = _quantile(values, weights, total, quantile, guess, width, scratch.candidates)
                    signs = scratch.signs[side, a - start : b - start]
                    _sign(values, weights, total, quantile, (low + high) / 2, tie + rows.roundings[group], signs)
            changes = scratch.signs[0, : stop - start]
            _subtract_in_place(changes, 1.0, scratch.signs[1, : stop - start])
            for m in range(slope_count):
                differences[j, m] += _dot(changes, rows.columns[m, start:stop])


@entry
def score_groups(rows: MicroRows, state: State, scratch: Scratch, first: int, last: int, scores: Floats) -> None:
    """Fill `scores` `(groups, slopes)`: each group's sum of its signs times its columns."""
    for group in range(rows.blocks[first], rows.blocks[last]):
        a, b = rows.starts[group], rows.starts[group + 1]
        for j in range(scores.shape[1]):
            scores[group, j] = _dot(state.signs[a:b], rows.columns[j, a:b])


@entry
def measure_dispersions(
    rows: MicroRows, state: State, scratch: Scratch, first: int, last: int, slopes: Floats, dispersions: Floats
) -> None:
    """Fill `dispersions` `(groups, slopes)`: each group's squared score at the least-squares `slopes`, less its noise.

    A row's variance is estimated without bias from three rows on, so the mean is zero under any heteroskedasticity.
    """
    for group in range(rows.blocks[first], rows.blocks[last]):
        a, b = rows.starts[group], rows.starts[group + 1]
        n = b - a
        if n < 3:
            continue
        residuals, weights = scratch.moved[:n], rows.weights[a:b]
        _subtract(rows.outcome[a:b], slopes[0], rows.columns[0, a:b], residuals)
        for j in range(1, len(slopes)):
            _subtract_in_place(residuals, slopes[j], rows.columns[j, a:b])
        mean = 0.0
        for i in range(n):
            mean += residuals[i] / n
        for i in range(n):
            residuals[i] -= mean
        shared = _dot(residuals, residuals) / (n * (n - 1))
        for j in range(len(slopes)):
            column = rows.columns[j, a:b]
            score = noise = 0.0
            for i in range(n):
                weighted = weights[i] * column[i]
                score += weighted * residuals[i]
                noise += weighted * weighted * (residuals[i] * residuals[i] - shared)
            dispersions[group, j] = score * score - noise * n / (n - 2)
