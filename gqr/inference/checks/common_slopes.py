"""A test that the groups do share their slopes. It is gqr's own, and has no published theory.

It has two parts, both on the fit's clusters and both from the first stage's summaries alone. One asks whether the
groups' mean slopes are more dispersed than noise would make them. The other is the score test that the slopes do not
move with a group-level column, which is the failure that biases a treatment's effect most.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.common_slopes.fitter import SLOPE_DISPERSIONS
from gqr.stage1.common_slopes.within import WithinRegression
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import CANCELLED, cross_sums
from gqr.stage2.solution import Solution

SIZE = 0.05
# Further columns would cost time and power. Those of the narrowest terms are taken, since a treatment is one of them.
MOST_COLUMNS = 20
# An interaction with less than this share of its variation left is in the model already.
SPANNED = 1e-8


class CommonSlopesTest(NamedTuple):
    """Each part's p-value is NaN if the data do not allow it."""

    dispersion: float
    interactions: float
    column: str  # the one that the slopes move with most clearly

    @property
    def p_value(self) -> float:
        """Bonferroni's, over the parts."""
        parts = [part for part in (self.dispersion, self.interactions) if not np.isnan(part)]
        return min(1.0, len(parts) * min(parts)) if parts else np.nan

    def in_words(self) -> str:
        if np.isnan(self.p_value):
            return "not tested: too few clusters, or too little variation"
        p_value = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"
        if self.p_value >= SIZE:
            return f"not rejected ({p_value})"
        how = f"move with {self.column}" if self.interactions < SIZE / 2 else "differ between groups"
        return f'rejected ({p_value}): the slopes {how}, which can bias the estimates. Use slopes="own".'


def common_slopes_test(summaries: Summaries, solution: Solution, untreated: Bools | None) -> CommonSlopesTest | None:
    """None unless the fit has common slopes. `untreated` `(groups,)` is a treatment that is no column of the design."""
    slopes = solution.common_slopes
    if slopes is None:
        return None
    clusters = min(solution.clusters.clusterings, key=lambda clustering: clustering.count).codes
    scores = _scores(slopes.influences, slopes.within, summaries)
    p_values = {
        name: (_interaction(values, scores, slopes.within, clusters), width)
        for name, values, width in _columns(summaries, untreated)
    }
    # Each term gets an equal share of the size, and its columns share that.
    p_values = {name: (p_value, width) for name, (p_value, width) in p_values.items() if not np.isnan(p_value)}
    term_count = sum(1 / width for _, width in p_values.values())
    adjusted = {name: min(1.0, p_value * width * term_count) for name, (p_value, width) in p_values.items()}
    column = min(adjusted, key=adjusted.__getitem__, default="")
    return CommonSlopesTest(_dispersion(summaries, clusters), adjusted.get(column, np.nan), column)


def _dispersion(summaries: Summaries, clusters: Ints) -> float:
    """The one-sided t-test of the clusters' excess dispersions, whose mean is zero if the mean slopes are equal."""
    from scipy.special import stdtr

    if SLOPE_DISPERSIONS not in summaries.fits:  # A file of format 2 has none.
        return np.nan
    by_cluster = np.bincount(clusters, summaries.fits[SLOPE_DISPERSIONS][:, 0].sum(axis=1))
    by_cluster = by_cluster[by_cluster != 0]
    if len(by_cluster) < 3 or not np.ptp(by_cluster):
        return np.nan
    by_cluster /= np.abs(by_cluster).max()
    t_value = by_cluster.mean() / by_cluster.std(ddof=1) * np.sqrt(len(by_cluster))
    return float(stdtr(len(by_cluster) - 1, -t_value))


def _columns(summaries: Summaries, untreated: Bools | None) -> Iterator[tuple[str, Floats, int]]:
    """The group-level columns to try: each one's name, its values `(groups,)`, and the width of its term."""
    if untreated is not None:
        yield "the treatment", untreated.astype(float), 1
    positions = {column: at for at, column in enumerate(summaries.columns) if summaries.coordinate(column) is None}
    widths = Counter(column.term for column in positions)
    for column in sorted(positions, key=lambda column: widths[column.term])[:MOST_COLUMNS]:
        yield column.name, summaries.means[:, positions[column]], widths[column.term]


def _scores(influences: Floats, within: WithinRegression, summaries: Summaries) -> Floats:
    """`(groups, 1 or 2, slopes)`: the influences on the orthonormal slopes, as a sum and a trend over the quantiles.

    The sum shows a shift in a slope, and the trend a change in how its term widens the outcome. To test each quantile
    apart would spend more degrees of freedom than most data have clusters.
    """
    quantiles = np.array([0.5 if quantile == "mean" else quantile for quantile in summaries.quantiles])
    contrasts = np.array([np.ones(len(quantiles)), quantiles - quantiles.mean()])[: 1 + (np.ptp(quantiles) > 0)]
    orthonormal = np.linalg.inv(within.to_slopes) @ influences
    sizes = np.sqrt(np.einsum("gjt,gjt->t", orthonormal, orthonormal))
    return (orthonormal @ (contrasts / np.where(sizes > 0, sizes, np.inf)).T).swapaxes(1, 2)


def _interaction(values: Floats, scores: Floats, within: WithinRegression, clusters: Ints) -> float:
    """The p-value of Hotelling's test that the `scores` times a column `(groups,)` have a mean of zero."""
    from scipy.special import betainc

    if not np.ptp(values):
        return np.nan
    values = (values - values.mean()) / values.std()
    interacted = within.columns * values[within.group_of_row, None]
    # The slopes were estimated, so only what they leave of each interaction can be tested.
    explained = within.columns.T @ interacted
    variation = interacted.T @ interacted
    left, directions = np.linalg.eigh(variation - explained @ explained)
    directions = directions[:, left > SPANNED * np.trace(variation)]
    if not directions.size:
        return np.nan
    flat = scores.reshape(-1, len(explained))
    moments = (np.repeat(values, scores.shape[1])[:, None] * flat - flat @ explained) @ directions
    sums = cross_sums(np.ones((len(values), 1)), moments.reshape(len(values), -1), clusters)[:, 0]
    sums = sums[sums.any(axis=1)]
    basis, sizes, _ = np.linalg.svd(sums, full_matrices=False)
    basis = basis[:, sizes > CANCELLED * np.linalg.norm(flat)]
    count, rank = basis.shape
    if not 0 < rank < count - 1:
        return np.nan
    share = min(1.0, float((basis.sum(axis=0) ** 2).sum()) / count)
    return float(betainc((count - rank) / 2, rank / 2, 1 - share))
