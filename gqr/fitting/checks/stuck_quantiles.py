"""The quantiles that a mass point distorts. The default leaves them out, and a call that names them is warned.

A quantile that is on one value in most groups cannot move with an effect. One that is at the edge of a floor can move
only one way, so its noise becomes a bias, which differs with the group's size. Rounding does neither, so long as the
groups spread over several values. The rules are gqr's own; `benchmarks/mass_points.py` measures them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gqr.arrays import Bools
from gqr.errors import GqrWarning, IdentificationError, InferenceWarning, counted, listing, spelt
from gqr.fitting.checks.heaps import ROW_QUANTILES, Bounds, GroupHeaps, heaps_of
from gqr.fitting.checks.mass_points import MANY, MOST, OWN_BOUND, MassPoint, are_equal, shared_value, tie_count
from gqr.inference.estimates import Estimates
from gqr.stage1.summaries import Quantile, Summaries

# Fewer groups tie by chance.
FEWEST_GROUPS = 5
# With this share of the groups at the edge of a floor, the bias is about a quarter of a standard error in 200 groups.
AT_EDGE = 0.1
# A group is at the edge if the floor ends within this many standard errors of its quantile's rank.
EDGE_WIDTH = 2
# Rounding leaves a tail with fewer rows on its last value than on the next. A floor has this many times more.
STANDS_OUT = 3
# Groups that spread normally by under half a step of a scale have these shares on one value, or on two. With a wider
# spread, rounding changes an effect by under 3%.
ON_ONE_STEP = 0.7
ON_TWO_STEPS = 0.97
# Nor does one step of such a scale hold this many times the groups of the next, as a heap at 40 hours does.
LONE_HEAP = 5


def off_mass_points(summaries: Summaries) -> Summaries:
    """Summaries at the default quantiles, without those that are stuck."""
    if not (stuck := _stuck_quantiles(summaries)):
        return summaries
    kept = [quantile for quantile in summaries.quantiles if quantile not in stuck]
    if not kept:
        raise IdentificationError(
            "Every default quantile is on a mass point of the outcome, where it can hide an effect or inflate it. "
            f"{_in_words(stuck, summaries)}. In md, clp or did, fit the shares under its values with "
            f"{spelt('below', 'all')}, or its mean with {spelt('quantiles', 'mean')}. To fit some quantiles all the "
            "same, name them."
        )
    which = "quantiles" if len(stuck) > 1 else "quantile"
    omission = f"without the {which} {listing(stuck)}, at which many groups are on a mass point of the outcome"
    return replace(summaries.at_quantiles(kept), omissions=(*summaries.omissions, omission))


def named_on_mass_points(summaries: Summaries, estimates: Estimates | None = None) -> Iterator[GqrWarning]:
    """Those at which the `estimates` have no errors get a warning of their own."""
    stuck = _stuck_quantiles(summaries)
    if stuck and estimates is not None:
        errors = estimates.std_errors.reshape(len(estimates.terms), len(summaries.quantiles), -1)
        with_errors = {place for k, place in enumerate(summaries.quantiles) if np.isfinite(errors[:, k]).any()}
        stuck = {place: found for place, found in stuck.items() if place in with_errors}
    if stuck:
        yield InferenceWarning(
            f"{_in_words(stuck, summaries)}. On such a mass point a quantile can hide an effect or inflate it. Choose "
            "quantiles away from it, or fit the shares around it with below=."
        )


def _in_words(stuck: dict[Quantile, MassPoint], summaries: Summaries) -> str:
    found = (f"the quantile {quantile} is {one.where} in {one.holds.sum():,}" for quantile, one in stuck.items())
    return f"Of {counted(len(summaries.groups), 'group')}, {listing(found, 5)}"


def _stuck_quantiles(summaries: Summaries) -> dict[Quantile, MassPoint]:
    if (heaps := heaps_of(summaries)) is None:
        return {}
    are_real = [_are_real(heaps.floors, 1), _are_real(heaps.ceilings, -1)]
    stuck: dict[Quantile, MassPoint] = {}
    for position, quantile in enumerate(summaries.quantiles):
        if quantile != "mean":
            found = _on_few_values(summaries, position) or _on_bounds(heaps, are_real, quantile, summaries)
            if found and found.holds.sum() >= FEWEST_GROUPS:
                stuck[quantile] = found
    return stuck


def _on_few_values(summaries: Summaries, position: int) -> MassPoint | None:
    # The correction can part fits that tie, and so can a micro term.
    fits = summaries.fits.get(summaries.fitter.uncorrected, summaries.chosen_fits)[:, position, 0]
    of_rows = summaries.fits[ROW_QUANTILES][:, position]
    values = fits if np.isnan(of_rows[np.isfinite(fits)]).any() else of_rows
    if tie_count(values) < MANY * len(values):
        return None
    if found := shared_value(values, summaries, ON_ONE_STEP):
        return found
    in_order = np.sort(values[np.isfinite(values)])
    firsts = np.flatnonzero(np.append(True, ~are_equal(in_order[1:], in_order[:-1])))
    commonest = in_order[firsts[np.argsort(-np.diff(firsts, append=len(in_order)), kind="stable")[:2]]]
    on_each = [are_equal(values, value) for value in commonest]
    on_either = np.any(on_each, axis=0)
    if on_either.mean() >= ON_TWO_STEPS and on_either.sum() >= 2 * FEWEST_GROUPS:
        return MassPoint(" or ".join(f"{value:g}" for value in sorted(commonest)), on_either)
    if on_each[0].sum() >= max(MANY * len(values), LONE_HEAP * on_each[-1].sum()):
        return MassPoint(f"{commonest[0]:g}", on_each[0])
    return None


def _on_bounds(heaps: GroupHeaps, are_real: list[Bools], quantile: float, summaries: Summaries) -> MassPoint | None:
    rank_errors = np.sqrt(quantile * (1 - quantile) / summaries.observation_counts)
    for bounds, is_real, depth in zip(heaps, are_real, (quantile, 1 - quantile), strict=True):
        margins = (bounds.shares - depth) / rank_errors
        holds = is_real & (bounds.shares >= depth)
        if holds.mean() > MOST or (holds & (margins < EDGE_WIDTH)).mean() >= AT_EDGE:
            values = np.unique(bounds.values[holds])
            return MassPoint(f"{values[0]:g}" if len(values) == 1 else OWN_BOUND, holds)
    return None


def _are_real(bounds: Bounds, inwards: int) -> Bools:
    """`(groups,)`: the heaps that are not those of rounding, since they stand out or few groups go beyond them."""
    are_real: Bools = bounds.counts >= STANDS_OUT * np.maximum(bounds.next_counts, 1)
    values, counts = np.unique(bounds.values[bounds.counts > 1], return_counts=True)
    if len(values):
        commonest = values[counts.argmax()]
        if STANDS_OUT * (inwards * bounds.values < inwards * commonest).sum() <= counts.max():
            are_real |= bounds.values == commonest
    return are_real
