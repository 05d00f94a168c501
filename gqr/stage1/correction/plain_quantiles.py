"""A group's quantile without its small-sample bias. The method is gqr's own; CLP's Remark 1 only raises the idea.

Suppose that near τ the quantile function is quadratic in the normal score, Q(u) = c₀ + c₁z + c₂z² with z = Φ⁻¹(u).
The k-th least of m draws then has the mean c₀ + c₁ E Z₍ₖ₎ + c₂ E Z₍ₖ₎², where Z₍ₖ₎ is a normal order statistic. So a
local regression of the group's quantiles on those known moments estimates the c's without bias, and with them both Q(τ)
and the bias of the plain quantile. The result is a fixed linear combination of the group's quantiles.
"""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.correction.rule import FENCE, MASS_POINT_SHARE, MASS_POINT_SURPLUS, MOST_ROWS

# The quantiles that enter the combination. They are evenly spaced in arcsin √u, on which their noise is even.
NODES = np.sin(np.pi / 2 * (np.arange(40) + 0.5) / 40) ** 2
# No correction exceeds the distance between these two nodes, about 0.16 and 0.84, so an outlier cannot carry it away.
CAP_NODES = (10, 29)
# The regression's window shrinks with the group's size up to this one.
NARROWEST_AT = 100
# In a group of this size the plain quantile, less its bias, and the fitted curve count equally.
EVEN_SHARES_AT = 20
# The tie rule: a cumulative weight this close to τ, as a share of the group's weight, equals it.
TIE = 1e-9
# Values that differ by this share of their size are equal but for rounding.
ROUNDING = 1e-14
# The combination is computed at steps of the root of the weights' coefficient of variation, so many up to one.
STEPS_TO_ONE = 10
# A cumulative weight never lies this many standard deviations from its mean.
FAR = 8
ROWS_AT_ONCE = 200_000
# Normal scores for integrating: fine enough for the order statistics of MOST_ROWS draws.
_SCORES = np.linspace(-8, 8, 641)


def corrections(values: Floats, weights: Floats | None, starts: Ints, quantiles: Floats, tie: float = 0.0) -> Floats:
    """What to add to each group's plain quantiles `(groups, quantiles)`.

    `starts` `(groups + 1,)` parts the rows into groups. Values within `tie` of each other are the same value.
    """
    sizes = np.diff(starts)
    result = np.zeros((len(sizes), len(quantiles)))
    for groups in _of_one_size(sizes):
        rows = starts[groups, None] + np.arange(sizes[groups[0]])
        samples = _Samples(values[rows], None if weights is None else weights[rows])
        result[groups] = samples.corrections(quantiles, tie)
    return result


def node_weights(sizes: Ints, quantiles: Floats) -> Floats:
    """`(sizes, quantiles, nodes)` for rows without weights. The plain quantile takes the rest of a total of one."""
    levels = tuple(quantiles)
    return np.array([_node_weights(size, 0, levels) for size in sizes.tolist()])


def most_on_point(sizes: Ints) -> Floats:
    """Among so many rows without weights, a value that more of them have is a mass point."""
    return np.maximum((MASS_POINT_SHARE + TIE) * sizes, MASS_POINT_SURPLUS)


def _of_one_size(sizes: Ints) -> Iterator[Ints]:
    """The groups that are to be corrected, in sets whose rows make a matrix."""
    for size in np.unique(sizes[sizes <= MOST_ROWS]):
        groups = np.flatnonzero(sizes == size)
        yield from np.array_split(groups, 1 + len(groups) * size // ROWS_AT_ONCE)


class _Samples:
    """Groups of one size `(groups, rows)`, each sorted."""

    def __init__(self, values: Floats, weights: Floats | None) -> None:
        group_count, size = values.shape
        if weights is None:
            self.values = np.sort(values, axis=1)
            self.shares = np.full((1, size), 1 / size)
            self.variations = np.zeros(group_count)
        else:
            order = np.argsort(values, axis=1)
            self.values = np.take_along_axis(values, order, axis=1)
            self.shares = np.take_along_axis(weights, order, axis=1) / weights.sum(axis=1, keepdims=True)
            variations = size * self.shares.std(axis=1)  # The weights' coefficient of variation.
            self.variations = np.where(variations > ROUNDING, variations, 0.0)

    def quantiles(self, levels: Floats) -> Floats:
        """`(groups, levels)`, under the tie rule."""
        group_count, size = self.shares.shape
        # With each group's number added, one search serves all groups.
        offsets = np.arange(group_count)[:, None]
        cumulative = (np.cumsum(self.shares, axis=1) + offsets).ravel()
        ends = [np.searchsorted(cumulative, levels + slack + offsets) - size * offsets for slack in (-TIE, TIE)]
        places = [np.minimum(np.maximum(end, 0), size - 1) for end in ends]
        low, high = (self.values[offsets, at] if group_count > 1 else self.values.take(at[0], axis=1) for at in places)
        return (low + high) / 2

    def _fences(self, tie: float) -> tuple[Floats, Floats]:
        """`(groups, 1)` each, around the median. The unit is the upper median of the distances that are not zero."""
        size = self.values.shape[1]
        medians = (self.values[:, [(size - 1) // 2]] + self.values[:, [size // 2]]) / 2
        distances = np.sort(np.abs(self.values - medians), axis=1)
        zero_counts = (distances <= tie + ROUNDING * np.abs(medians)).sum(axis=1, keepdims=True)
        reach = FENCE * np.take_along_axis(distances, np.minimum((size + zero_counts) // 2, size - 1), axis=1)
        return medians - reach, medians + reach

    def corrections(self, quantiles: Floats, tie: float) -> Floats:
        """`(groups, quantiles)`"""
        plain, (low, high) = self.quantiles(quantiles), self._fences(tie)
        at_nodes, fenced = np.clip(self.quantiles(NODES), low, high), np.clip(plain, low, high)
        at_nodes, fenced = at_nodes - at_nodes[:, :1], fenced - at_nodes[:, :1]  # The level would cost digits.
        size = self.values.shape[1]
        # Between the two nearest steps of the weights' variation.
        places = np.sqrt(self.variations) * STEPS_TO_ONE
        result = np.zeros(plain.shape)
        for step in np.union1d(np.floor(places), np.ceil(places)):
            weights = _node_weights(size, int(step), tuple(quantiles))
            shares = np.maximum(1 - np.abs(places - step), 0.0)[:, None]
            # The plain quantile takes the rest of a total weight of one.
            result += shares * (at_nodes @ weights.T - fenced * weights.sum(axis=1))
        cap = np.maximum(at_nodes[:, [CAP_NODES[1]]], fenced) - np.minimum(at_nodes[:, [CAP_NODES[0]]], fenced)
        return np.where(self._are_mass_points(plain, tie), 0.0, result.clip(-cap, cap))

    def _are_mass_points(self, points: Floats, tie: float) -> Bools:
        """Of `points` `(groups, any)`."""
        reach = tie + ROUNDING * np.abs(points)
        spans = self.values[:, MASS_POINT_SURPLUS:] - self.values[:, :-MASS_POINT_SURPLUS]
        heaped = np.flatnonzero(spans.min(axis=1, initial=np.inf) <= 2 * reach.max(axis=1))
        values, shares = self.values[heaped], np.broadcast_to(self.shares, self.values.shape)[heaped]
        found = np.zeros(points.shape, bool)
        for position in range(points.shape[1] if len(heaped) else 0):
            is_on = np.abs(values - points[heaped, position, None]) <= reach[heaped, position, None]
            is_heavy = np.einsum("gn,gn->g", is_on, shares) > MASS_POINT_SHARE + TIE
            found[heaped, position] = is_heavy & (np.count_nonzero(is_on, axis=1) > MASS_POINT_SURPLUS)
        return found


def _effective_size(size: int, step: int) -> float:
    """(Σw)²/Σw², but at least two."""
    variation = (step / STEPS_TO_ONE) ** 2
    return max(size / (1 + variation**2), 2.0)


@lru_cache(maxsize=10 * MOST_ROWS)
def _node_weights(size: int, step: int, levels: tuple[float, ...]) -> Floats:
    """`(levels, nodes)`: the weights of Q̂(τ) − s · Ê(plain quantile), where s is the plain quantile's own weight."""
    from scipy.special import ndtri

    quantiles = np.array(levels)
    effective_size = _effective_size(size, step)
    ranks, moments = _at_nodes(size, step)
    distances = np.arcsin(np.sqrt((ranks - 0.5) / size)) - np.arcsin(np.sqrt(quantiles))[:, None]
    closeness = np.sqrt(NODES * (1 - NODES)) * np.exp(-2 * min(effective_size, NARROWEST_AT) * distances**2)
    term_count = min(int(effective_size), 3)  # Two rows determine only a straight curve.
    roots = np.sqrt(closeness)
    regressions = np.linalg.pinv(moments[:, :term_count] * roots[:, :, None], rcond=1e-12) * roots[:, None]

    plain_weight = effective_size / (effective_size + EVEN_SHARES_AT)
    plain_moments = _at_levels(size, effective_size, quantiles)[1]
    targets = ndtri(quantiles)[:, None] ** np.arange(3) - plain_weight * plain_moments
    return np.einsum("tk,tkn->tn", targets[:, :term_count], regressions)


@lru_cache(maxsize=10 * MOST_ROWS)
def _at_nodes(size: int, step: int) -> tuple[Floats, Floats]:
    return _at_levels(size, _effective_size(size, step), NODES)


def _at_levels(size: int, effective_size: float, levels: Floats) -> tuple[Floats, Floats]:
    """The expected rank of a group's quantile at each level, and its moments."""
    moments = _normal_moments()[size]
    if effective_size < size:
        chances = _rank_chances(size, effective_size, levels)
        return chances @ np.arange(1, size + 1), chances @ moments
    low, high = (np.minimum(((levels + slack) * size).astype(np.int64), size - 1) for slack in (-TIE, TIE))
    return (low + high) / 2 + 1, (moments[low] + moments[high]) / 2


def _rank_chances(size: int, effective_size: float, levels: Floats) -> Floats:
    """`(levels, ranks)`: the chance that a group's quantile at each level is the row of each rank.

    Unequal weights make that rank random. They are taken as draws from the Dirichlet law with this effective size.
    """
    from scipy.special import betainc

    ranks, levels = np.broadcast_arrays(np.arange(size + 1), levels[:, None])
    gaps = ranks / size - levels
    # The chance that the rows up to each rank hold the level's share of the weight. A tie counts half.
    reached = np.where(np.abs(gaps) <= TIE, 0.5, gaps > 0)
    reached[:, 0], reached[:, -1] = 0.0, 1.0
    concentration = (effective_size - 1) / (size - effective_size)
    variances = ranks / size * (1 - ranks / size) / (size * concentration + 1)
    near = gaps**2 < FAR**2 * variances
    reached[near] = betainc(concentration * (size - ranks[near]), concentration * ranks[near], 1 - levels[near])
    return np.diff(reached, axis=1)


@cache
def _normal_moments() -> dict[int, Floats]:
    """By size, 1, E Z₍ₖ₎ and E Z₍ₖ₎² `(ranks, 3)` among so many standard normal draws."""
    from scipy.special import log_ndtr

    ranks = np.arange(1, MOST_ROWS + 1)[:, None]
    log_below = log_ndtr(_SCORES)
    log_densities = (ranks - 1) * log_below + (MOST_ROWS - ranks) * log_below[::-1] - _SCORES**2 / 2
    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    moments = {MOST_ROWS: densities @ _SCORES[:, None] ** np.arange(3) / densities.sum(axis=1, keepdims=True)}
    # Take a random draw away: the k-th least is then the former (k + 1)-th, if that draw was among the first k.
    for size in range(MOST_ROWS, 1, -1):
        chances = ranks[: size - 1] / size
        moments[size - 1] = (1 - chances) * moments[size][:-1] + chances * moments[size][1:]
    return moments
