"""The common slopes at each quantile, and each group's influence on them.

    (α̂, γ̂) = argmin Σ_g Σ_i w ρ_τ(y − α_g − z'γ)

This is the estimator of Kato, Galvao and Montes-Rojas (2012), which CLP's section 3 offers as a first stage. Where γ̂ is
a set, it is the mean of that set's lexicographic least and greatest points. α̂_g is the plain quantile of y − z'γ̂.

Quasi-Newton steps get near γ̂, so that few rows are left whose side of the fit is in doubt. `finish` settles those.
A wild outcome would use up the digits of both, so it is first drawn in to where it still lies on its side of the fit.
"""

from contextlib import nullcontext
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.errors import ConvergenceError
from gqr.stage1.common_slopes.exact_finish import finish
from gqr.stage1.common_slopes.passes import Passes
from gqr.stage1.common_slopes.profile import ProfileLoss
from gqr.stage1.common_slopes.within import WithinRegression
from gqr.stage1.parts import Parts
from gqr.stage1.regressions import Regressions
from gqr.threads import ThreadOptions

# The exact finish succeeds from any point, so these bound only the time that the quasi-Newton steps take.
MOST_STEPS = 30
TRIALS_PER_STEP = 8
# A step is long enough, and not too long, when the loss's slope along it has shrunk to this share.
FLATTER = 0.6
LONGER = 3.0
# The exact finish starts on this many rows for each slope, and on this many at the least.
ROWS_PER_SLOPE = 40
FEWEST_ROWS = 300
# In large data it may start on this share of the rows, which costs less than one more pass over all.
SHARE_OF_ROWS = 0.002
# The Hessian's differences span this many robust standard deviations, times N^(−1/5), on either side.
DIFFERENCE_STEP = 0.5
# The step is doubled, so many times at most, while the loss looks flat: curved by under this share of 1 / spread.
DOUBLINGS = 12
FLAT = 1e-4
# An outcome is wild beyond this many robust standard deviations. Nearer ones leave the exact finish 12 digits.
WILD = 1e4
# Half would do for one minimiser. The rest is room for the mean of a set of them that reaches to a clipped row.
REACH = 8.0


class _Coefficients(NamedTuple):
    levels: Floats  # (groups, quantiles) each group's fit at the means of its columns
    slopes: Floats  # (quantiles, slopes)
    influences: Floats  # (groups, quantiles, slopes)


class _Outline(NamedTuple):
    """All that is needed of one part but its rows."""

    quantiles: Floats
    has_thresholds: bool
    reference_levels: tuple[int, ...]
    sizes: Ints
    weight_sums: Floats
    r_factors: Floats
    own_fits: Floats  # (groups, thresholds or one, p) by least squares

    @classmethod
    def of(cls, part: Regressions) -> "_Outline":
        by_group = part.sizes, part.weight_sums, part.r_factors, part.of_means()
        return cls(part.quantiles, part.thresholds is not None, part.reference_levels, *by_group)

    @classmethod
    def joined(cls, parts: list["_Outline"]) -> "_Outline":
        return parts[0]._replace(
            sizes=np.concatenate([part.sizes for part in parts]),
            weight_sums=np.concatenate([part.weight_sums for part in parts]),
            r_factors=np.concatenate([part.r_factors for part in parts]),
            own_fits=np.concatenate([part.own_fits for part in parts]),
        )


def fit_common_slopes(parts: Parts[Regressions], threads: ThreadOptions) -> tuple[Floats, Floats, Floats]:
    """The fits, the groups' influences on them, and the groups' dispersions, each `(groups, quantiles, p)`.

    The parts must have the same columns. Their groups follow one another.
    """
    outline = _Outline.joined(list(parts.map(_Outline.of)))
    group_count, outcome_count, p = outline.own_fits.shape
    shape = (group_count, len(outline.quantiles) or outcome_count, p)
    limits.check_memory(4 * np.prod(shape, dtype=float), "The first stage's fits", "Ask for fewer quantiles.")
    within = WithinRegression.of(outline.r_factors, outline.weight_sums, outline.reference_levels)
    found, by_slope = _fit(parts, outline, within, threads)

    fits = np.zeros(shape)
    fits[:, :, 0] = found.levels
    fits[:, :, 1 + within.kept] = found.slopes
    influences = np.full(shape, np.nan)
    influences[:, :, 0] = 0.0
    influences[:, :, 1 + within.kept] = found.influences
    dispersions = np.zeros(shape)
    dispersions[:, :, 1 + within.kept] = by_slope[:, None]
    return fits, influences, dispersions


def _fit(
    parts: Parts[Regressions], outline: _Outline, within: WithinRegression, threads: ThreadOptions
) -> tuple[_Coefficients, Floats]:
    """And the dispersions `(groups, slopes)`."""
    own_fits = outline.own_fits
    by_outcome = [within.fit(fits) for fits in own_fits.swapaxes(0, 1)]
    of_mean = _Coefficients(
        levels=own_fits[:, :, 0],
        slopes=np.array([slopes for slopes, _ in by_outcome]) @ within.to_slopes.T,
        influences=np.stack([influences for _, influences in by_outcome], axis=1) @ within.to_slopes.T,
    )
    least_squares, influences = by_outcome[0]
    if outline.has_thresholds:  # The dispersions are the outcome's, and say nothing of its indicators.
        return of_mean, np.zeros_like(influences)
    are_of_mean = not len(outline.quantiles)
    if not len(within.kept):
        levels = of_mean.levels if are_of_mean else np.concatenate(list(parts.map(Regressions.exact)))[:, :, 0]
        return of_mean._replace(levels=levels), np.zeros((len(levels), 0))
    row_count = int(outline.sizes.sum())
    mean_weight = outline.weight_sums.sum() / row_count
    passes = parts.map(partial(Passes.of, kept=within.kept, to_slopes=within.to_slopes, mean_weight=mean_weight))
    profile = ProfileLoss(passes, row_count, len(within.kept))
    spread = _start(profile, least_squares)
    # What a perfect fit leaves is rounding.
    dispersions = profile.dispersions(least_squares) if spread else np.zeros_like(influences)
    if are_of_mean:
        return of_mean, dispersions
    return _fit_quantiles(profile, spread, within.to_slopes, outline.quantiles, threads), dispersions


def _fit_quantiles(
    profile: ProfileLoss, spread: float, to_slopes: Floats, quantiles: Floats, threads: ThreadOptions
) -> _Coefficients:
    """From where `_start` left the `profile`. `to_slopes` turns its orthonormal slopes into the user's."""
    shape = (len(profile.totals), len(quantiles), len(to_slopes))
    fit = _Coefficients(levels=np.empty(shape[:2]), slopes=np.empty(shape[1:]), influences=np.empty(shape))
    extent = profile.extent()
    bar = threads.progress_bar("common slopes", len(quantiles))
    with nullcontext() if bar is None else bar:
        for position, quantile in enumerate(quantiles):
            if extent > WILD * profile.outcome_spread > 0:
                influences, tie = _solve_with_wild_outcomes(profile, quantile, extent, to_slopes)
            else:
                spread = _minimise(profile, quantile, spread, to_slopes)
                influences, tie = _influences(profile, spread), profile.tie
            fit.levels[:, position] = profile.levels()
            fit.slopes[position] = _without_rounding(to_slopes @ profile.slopes, to_slopes, tie)
            fit.influences[:, position] = influences @ to_slopes.T
            if bar is not None:
                bar.update(1)
    return fit


def _start(profile: ProfileLoss, least_squares: Floats) -> float:
    """Move to least squares, unless outliers have made that worse than no slopes. Return the residuals' spread."""
    profile.move_to(least_squares, 0.5)
    spread = profile.spread()
    if spread <= 2 * profile.outcome_spread:
        return spread
    profile.move_to(np.zeros(profile.slope_count), 0.5)
    return profile.outcome_spread


def _solve_with_wild_outcomes(
    profile: ProfileLoss, quantile: float, extent: float, to_slopes: Floats
) -> tuple[Floats, float]:
    """Move to the best slopes. Return the influences on them, and the tie to which they are exact.

    Slopes that move every row by less than half the limit leave each clipped row on its side, so they are the best for
    the outcomes as they are. If the fit does follow wild outcomes, the limit is widened, at most to their `extent`.
    The huge slopes that result have cost the others digits, which a second solve, on their residuals, wins back.
    """
    base = np.zeros(profile.slope_count)
    if np.linalg.norm(profile.slopes) > 2 * profile.outcome_spread:  # The last fit followed them.
        profile.move_to(base, quantile)
    limit = first_limit = WILD * profile.outcome_spread
    while True:
        with profile.clipped(quantile, limit, base):
            unit = profile.spread() if limit == first_limit else limit / WILD
            spread = _minimise(profile, quantile, unit, to_slopes)
            is_best = limit >= extent or profile.largest_move() < limit / REACH
            if is_best and (limit == first_limit or base.any() or not profile.slopes.any()):
                return _influences(profile, spread), profile.tie
        base, limit = (profile.slopes, first_limit) if is_best else (base, WILD * limit)


def _minimise(profile: ProfileLoss, quantile: float, spread: float, to_slopes: Floats) -> float:
    """Move to the best slopes, and return the residuals' spread there."""
    if spread == 0:  # A perfect fit is the best at every quantile.
        profile.move_to(profile.slopes, quantile)
        return spread
    profile.expect_spread(spread)
    profile.move_to(profile.slopes, quantile)
    row_count = max(FEWEST_ROWS, ROWS_PER_SLOPE * profile.slope_count, int(SHARE_OF_ROWS * profile.row_count))
    radius = np.inf
    if 2 * row_count < profile.row_count:
        radius = _approach(profile, spread, near_enough=0.25 * spread * row_count / profile.row_count)
    slopes = finish(profile, to_slopes, spread, radius, row_count)
    if slopes is None:
        raise ConvergenceError(
            f"No solver found the common slopes at the {quantile:g} quantile. Look for extreme values or weights, "
            "and for nearly collinear micro terms."
        )
    profile.move_to(slopes, quantile)
    return profile.spread()


def _approach(profile: ProfileLoss, spread: float, near_enough: float) -> float:
    """Move by BFGS until a step is shorter than `near_enough`. Return the last one's length.

    Only scores are compared and never losses, whose digits one wild outcome could use up.
    """
    normal = NormalDist()
    identity = np.eye(profile.slope_count)
    inverse_hessian = identity * spread / normal.pdf(normal.inv_cdf(profile.quantile))
    length = 0.0
    for _ in range(MOST_STEPS):
        start, score = profile.slopes, profile.score
        direction = inverse_hessian @ score
        if np.linalg.norm(direction) < near_enough:
            return float(np.linalg.norm(direction))
        _search_along(profile, direction, near_enough)
        step = profile.slopes - start
        length = float(np.linalg.norm(step))
        if length < near_enough:
            break
        change = score - profile.score
        if step @ change > 0:
            projector = identity - np.outer(step, change) / (step @ change)
            inverse_hessian = projector @ inverse_hessian @ projector.T + np.outer(step, step) / (step @ change)
    return length


def _search_along(profile: ProfileLoss, direction: Floats, near_enough: float) -> None:
    """Move to where the loss is nearly flat along the direction, or to a kink at which it turns."""
    start = profile.slopes
    first_fall = direction @ profile.score
    short, long = 0.0, np.inf
    multiple = 1.0
    for _ in range(TRIALS_PER_STEP):
        profile.move_to(start + multiple * direction, profile.quantile)
        fall = direction @ profile.score
        if abs(fall) <= FLATTER * first_fall:
            return
        if fall > 0:
            short = multiple
        else:
            long = multiple
        if (long - short) * np.linalg.norm(direction) < near_enough:
            return
        multiple = min(LONGER * multiple, (short + long) / 2)


def _without_rounding(slopes: Floats, to_slopes: Floats, tie: float) -> Floats:
    """A slope that only rounding parts from zero is zero, as it often is for a discrete outcome."""
    return np.where(np.abs(slopes) > tie * np.linalg.norm(to_slopes, axis=1), slopes, 0.0)


def _influences(profile: ProfileLoss, spread: float) -> Floats:
    """H⁻¹ times each group's score `(groups, slopes)`, as for any M-estimator over independent groups.

    A kernel estimate of H would be misled by the residual of exactly zero that each group has.
    """
    totals = profile.totals
    if spread == 0:
        return np.zeros((len(totals), profile.slope_count))
    # Tied rows share their balance evenly, which leaves the scores' sum a little off zero.
    scores = profile.group_scores() - np.outer(totals / totals.sum(), profile.score)
    move = DIFFERENCE_STEP * spread * profile.row_count**-0.2
    for _ in range(DOUBLINGS):
        curvatures, directions = np.linalg.eigh(profile.curvature(move))
        if curvatures[0] > FLAT / spread:
            break
        move *= 2
    return scores @ (directions / np.maximum(curvatures, FLAT / spread)) @ directions.T
