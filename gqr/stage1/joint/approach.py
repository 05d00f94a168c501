"""Get near the best slopes by quasi-Newton steps, so that few rows are left whose side of the fit is in doubt."""

from statistics import NormalDist

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.joint.profile import Profile

# The exact finish succeeds from any point, so these bound only the time that is spent here.
MOST_STEPS = 30
TRIALS_PER_STEP = 8
# A step is long enough, and not too long, when the loss's slope along it has shrunk to this share.
FLATTER = 0.6
LONGER = 3.0


def approach(profile: Profile, spread: float, near_enough: float) -> float:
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


def _search_along(profile: Profile, direction: Floats, near_enough: float) -> None:
    """Move to where the loss is nearly flat along the direction, or to a kink at which it turns."""
    start = profile.slopes
    first_fall = direction @ profile.score
    short, long = 0.0, np.inf
    multiple = 1.0
    for _ in range(TRIALS_PER_STEP):
        fall = direction @ profile.move_to(start + multiple * direction, profile.quantile)
        if abs(fall) <= FLATTER * first_fall:
            return
        if fall > 0:
            short = multiple
        else:
            long = multiple
        if (long - short) * np.linalg.norm(direction) < near_enough:
            return
        multiple = min(LONGER * multiple, (short + long) / 2)
