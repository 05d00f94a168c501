"""One cell's smoothed equations under many sets of weights at once, each solved from the cell's own fit.

The bandwidth and the instruments stay those of that fit, since their changes move an estimate only to second order.
"""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.quantile.iv import FIRST_RADIUS, NO_WORSE, Equations, walk_down
from gqr.stage2.quantile.smoothing_kernels import smooth

# A draw is solved when this share of its equations' first miss is left, which is far below a bootstrap's own noise.
LEFT = 0.01
# Most draws take about five. Any that is unsolved after these follows its root down from a wide bandwidth.
STEPS = 25
NUMBERS_AT_ONCE = 2_000_000


def moves(equations: Equations, weights: Floats) -> Floats:
    """The roots `(draws, coefficients)` under `weights` `(draws, groups)`; NaN if none is found.

    The `equations` have a dense design, a fixed bandwidth, and the fit's residuals as their outcome.
    """
    blocks = min(1 + weights.size * equations.design.width // NUMBERS_AT_ONCE, len(weights))
    with np.errstate(all="ignore"):
        found = np.vstack([_newton(equations, block) for block in np.array_split(weights, blocks)])
        for draw in np.flatnonzero(np.isnan(found[:, 0])):
            own = replace(equations, design=replace(equations.design, weights=weights[draw]))
            if (root := walk_down(own, np.zeros(found.shape[1]))) is not None:
                found[draw] = root.b
    return found


def _newton(equations: Equations, weights: Floats) -> Floats:
    """As `iv.newton`, with a radius for each draw. It works in bandwidths."""
    x, w = equations.design.x, equations.design.w
    start = -equations.outcome / equations.bandwidth

    def at(distances: Floats, own_weights: Floats) -> tuple[Floats, Floats]:
        shares_below, densities = smooth(distances, equations.kernel)
        return (own_weights * (shares_below - equations.quantile)) @ w, own_weights * densities

    b = np.zeros((len(weights), x.shape[1]))
    moments, densities = at(start, weights)
    norms = np.linalg.norm(moments, axis=1)
    goals = LEFT * norms
    radii = np.full(len(b), FIRST_RADIUS)
    for _ in range(STEPS):
        active = np.flatnonzero(norms > goals)
        if not len(active):
            break
        ridges = (norms / radii)[active, None, None] * np.eye(x.shape[1])
        steps = -np.linalg.solve((w.T * densities[active, None]) @ x + ridges, moments[active, :, None])[:, :, 0]
        new_moments, new_densities = at(start + (b[active] + steps) @ x.T, weights[active])
        new_norms = np.linalg.norm(new_moments, axis=1)
        is_better = new_norms <= norms[active] * (1 + NO_WORSE)
        shorter = np.minimum(radii[active], 4 * np.linalg.norm(steps, axis=1)) / 8
        radii[active] = np.where(is_better, 2 * radii[active], shorter)
        moved = active[is_better]
        b[moved] += steps[is_better]
        moments[moved], densities[moved] = new_moments[is_better], new_densities[is_better]
        norms[moved] = new_norms[is_better]
    return np.where((norms <= goals)[:, None], equations.bandwidth * b, np.nan)
