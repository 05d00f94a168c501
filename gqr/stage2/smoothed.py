"""Smoothed quantile regression across groups, with or without instruments, and its influences."""

from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.engine import ThreadOptions
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.stage2 import smoothed_iv
from gqr.stage2.basis import correlation_root
from gqr.stage2.clusters import Clusters, cross_sums
from gqr.stage2.linear import Solved
from gqr.stage2.system import System

# Residuals this small beside the outcome are rounding: the fit is perfect, and has no sampling error.
PERFECT = 1e-12


@dataclass(frozen=True)
class _Problem:
    """A system's rows without their root weights."""

    outcomes: Floats  # (groups, quantiles)
    x: Floats  # (groups, terms), orthonormal under the weights
    w: Floats  # the 2SLS projection of x, also orthonormal
    weights: Floats  # summing to one
    to_terms: Floats


def _unweighted(system: System) -> _Problem:
    roots, x, z = system.rows.roots[:, None], system.x.q, system.z.q
    norm = np.linalg.norm(roots)
    q, r = np.linalg.qr(z.T @ x)
    w = z @ (q * np.sign(np.diagonal(r)))
    return _Problem(
        system.y / roots, x * norm / roots, w * norm / roots, (roots[:, 0] / norm) ** 2, system.x.to_terms * norm
    )


def solve(
    system: System, quantiles: Floats, smoothing: Smoothing, clusters: Clusters, theorem: bool, pace: ThreadOptions
) -> Solved:
    """Cells run over the system's outcomes, then the group `quantiles`; one that was not solved is NaN.

    `theorem` asks for the covariance of Chen's Theorem 3.
    """
    problem = _unweighted(system)
    if system.roles.endogenous:
        fits, widths = _fit_instrumented(problem, quantiles, smoothing, system.exogenous)
    else:
        fits, widths = _fit_plain(problem, quantiles, smoothing, pace)
    to_terms, (groups, outcomes) = problem.to_terms[system.hidden :], problem.outcomes.shape
    values = np.einsum("kj,utj->kut", to_terms, fits).reshape(len(to_terms), -1)
    if not clusters.ways:
        return Solved(values, ())
    influences = np.zeros((groups, len(to_terms), outcomes, len(quantiles)))
    for u, t in np.argwhere((widths > 0) & np.isfinite(fits[:, :, 0])):
        gaps = (problem.x @ fits[u, t] - problem.outcomes[:, u]) / widths[u, t]
        shares, heights = smoothed_iv.smooth(gaps, smoothing.kernel)
        jacobian = (problem.w.T * (problem.weights * heights / widths[u, t])) @ problem.x
        levers = problem.weights[:, None] * problem.w @ (to_terms @ np.linalg.pinv(jacobian)).T
        own, tau = levers * (quantiles[t] - shares)[:, None], quantiles[t]
        influences[:, :, u, t] = _match_theorem(own, tau * (1 - tau) * levers.T @ levers) if theorem else own
    flat = np.where(np.isnan(values), np.nan, influences.reshape(groups, *values.shape)).reshape(groups, -1)
    ones = np.ones((groups, 1))
    return Solved(values, tuple(cross_sums(ones, flat, codes).reshape(-1, *values.shape) for codes in clusters.ways))


def _fit_plain(
    problem: _Problem, quantiles: Floats, smoothing: Smoothing, pace: ThreadOptions
) -> tuple[Floats, Floats]:
    """The first stage's own kernels, with each outcome as one of their groups."""
    (groups, count), terms = problem.outcomes.shape, problem.x.shape[1]
    lines = np.tile(problem.x.T, count)
    lines[0] = problem.outcomes.T.ravel()
    starts, varies = np.arange(count + 1) * groups, np.ones((count, terms - 1), bool)
    batch = make_batch(np.ascontiguousarray(lines), np.tile(problem.weights, count), starts, varies)
    triangles = factorise_groups(batch, pace).triangles
    regressions = Regressions(batch, np.arange(count), triangles, quantiles, pace, lambda _: "the group effects")
    fits, widths = regressions.smoothed(regressions.exact(), smoothing)
    fits[:, :, 0] /= problem.x[0, 0]  # The columns are orthonormal already, but the constant may be -1.
    return fits, widths


def _fit_instrumented(
    problem: _Problem, quantiles: Floats, smoothing: Smoothing, exogenous: int
) -> tuple[Floats, Floats]:
    x, w, weights = problem.x, problem.w, problem.weights
    fixed = not isinstance(smoothing.rule, str)
    width = float(smoothing.rule) if fixed else smoothing.scale * len(x) ** (-1 / 3)
    starts = np.linalg.solve((w.T * weights) @ x, (w.T * weights) @ problem.outcomes).T
    fits, widths = np.repeat(starts[:, None], len(quantiles), axis=1), np.zeros((len(starts), len(quantiles)))
    for u, start in enumerate(starts):
        # Solving for the move from 2SLS keeps the outcome's level out of the arithmetic.
        residuals = problem.outcomes[:, u] - x @ start
        if np.abs(residuals).max() <= PERFECT * np.abs(problem.outcomes[:, u]).max():
            continue
        for t, quantile in enumerate(quantiles):
            equations = smoothed_iv.Equations(residuals, x, w, weights, quantile, smoothing.kernel, width, fixed)
            shift = np.zeros(len(start))
            shift[0] = np.quantile(residuals, quantile) / x[0, 0]
            root = smoothed_iv.solve(equations, shift, exogenous)
            fits[u, t], widths[u, t] = (np.nan, np.nan) if root is None else (start + root.b, root.width)
    return fits, widths


def _match_theorem(influences: Floats, target: Floats) -> Floats:
    """The nearest influences `(groups, terms)` whose cross-product is one cell's covariance under Theorem 3.

    Staying near the empirical influences keeps their correlation across cells. The theorem's own correlation
    across group quantiles ignores the smoothing, and with it tests of a constant effect reject 1% of the time.
    """
    sizes = np.sqrt(np.diagonal(target))
    units = np.where(sizes > 0, sizes, 1.0)
    root = correlation_root(target, units)
    left, _, right = np.linalg.svd(influences / units @ root, full_matrices=False)
    return left @ right @ root * sizes
