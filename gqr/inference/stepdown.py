"""Romano and Wolf's (2005) stepdown p-values, over the estimates of several fits.

Each p-value is turned into its normal score. In falling order, each score is set against the largest of itself and
those after it, in normal draws with the scores' correlations. So no estimate pays for one that is already rejected.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import NotApplicableError
from gqr.inference.estimates import Estimates, normal_scores
from gqr.inference.resampling.draws import Draws
from gqr.inference.uniform import NUMBERS_AT_ONCE, score_correlation
from gqr.stage2.linear.basis import correlation_root


def adjusted_p_values(family: Sequence[tuple[Estimates, list[int]]], draws: Draws) -> Floats:
    """For some terms of each fit, one after the other. The cells run fastest."""
    p_values = np.concatenate([estimates.p_values[terms].ravel() for estimates, terms in family])
    if np.isnan(p_values).all():
        raise NotApplicableError("None of these estimates has a p-value to adjust.")
    flat = (estimates.flattened(terms, range(len(estimates.cells))).under_null() for estimates, terms in family)
    joint = reduce(Estimates.stacked_on, flat)
    has_error = joint.std_errors[:, 0] > 0
    order = np.argsort(p_values, kind="stable")[: np.isfinite(p_values).sum()]
    ordered, is_drawn = p_values[order], has_error[order]

    # A p-value from an inverted band has no correlation to go by, and is charged as Bonferroni would.
    chances = ordered * np.cumsum(~is_drawn[::-1])[::-1]
    if is_drawn.any():
        drawn = (np.cumsum(has_error) - 1)[order[is_drawn]]
        root = correlation_root(score_correlation(joint, joint.find(None)), np.ones(has_error.sum()))[:, drawn]
        scores = normal_scores(np.ones(len(order)), ordered)
        chances += _shares_beyond(root, scores, np.cumsum(is_drawn) - is_drawn, draws)
    # The exact chance lies between these two bounds, so they only take out the draws' noise.
    holm = ordered * np.arange(len(order), 0, -1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(np.clip(chances, ordered, holm)).clip(max=1)
    return adjusted


def _shares_beyond(root: Floats, scores: Floats, firsts: Ints, draws: Draws) -> Floats:
    """How often each score is reached by the largest drawn one, among the columns of `root` from its first on."""
    generator = draws.generator()
    counts = np.ones(len(scores))
    for block in draws.blocks(NUMBERS_AT_ONCE // len(root)):
        drawn = np.zeros((len(block), root.shape[1] + 1))
        drawn[:, :-1] = np.abs(generator.standard_normal((len(block), len(root))) @ root)
        largest = np.maximum.accumulate(drawn[:, ::-1], axis=1)[:, ::-1]
        counts += (largest[:, firsts] >= scores).sum(axis=0)
    return counts / (1 + draws.count)


def require_matching_clusters(by_name: Mapping[str, Estimates]) -> None:
    (first_name, first), *others = by_name.items()
    for name, other in others:
        if _pairing(first) != _pairing(other):
            raise NotApplicableError(
                f"The errors of {first_name!r} and {name!r} cannot be matched draw by draw. Give both the same kind of "
                "bootstrap or placebos, with the same draws= and seed=, or neither any."
            )
        if not all(first.cluster_columns + other.cluster_columns):
            raise NotApplicableError(
                "The fits' clusters are matched by their labels, and a second stage without cluster= has none. "
                "Pass cluster= a column that identifies each row, or a coarser one."
            )
        if set(map(frozenset, first.cluster_columns)) != set(map(frozenset, other.cluster_columns)):
            raise NotApplicableError(
                f"{first_name!r} and {name!r} are clustered by different columns, so their estimates' correlation is "
                "unknown. Fit both with the same cluster=, one that nests the groups of both."
            )


def _pairing(estimates: Estimates) -> object:
    resampling = estimates.resampling
    return resampling and (resampling.draws, resampling.placebo_design)
