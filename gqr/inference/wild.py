"""The wild cluster bootstrap of a t-statistic, with the null imposed.

Without endogenous terms this is Cameron, Gelbach and Miller's (2008); with them, Davidson and
MacKinnon's (2010) restricted efficient bootstrap, which redraws those terms too. A draw multiplies each
cluster's residuals by one number, so it needs only the clusters' cross-products and never the rows.
"""

from typing import NamedTuple

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.errors import NotApplicableError, OptionError
from gqr.inference.systems import SecondStage
from gqr.stage2.clusters import cross_sums, is_nested
from gqr.stage2.linear import first_step
from gqr.stage2.system import System

DISTRIBUTIONS = ("auto", "rademacher", "webb")
# With fewer clusters, signs alone give too few distinct draws.
WEBB_BELOW = 12
CHUNK = 2_000_000
# The draws of all ones and all minus ones repeat the sample's own statistic, up to rounding.
ROUNDING = 1e-9


class _Products(NamedTuple):
    """Z'[u, X] by cluster, for the errors u under the null and the regressors."""

    fixed: Floats  # (clusters, instruments, 1 + regressors)
    drawn: Floats  # (clusters, instruments, redrawn), to be multiplied by the cluster's draw
    leaked: Floats | None  # (clusters, instruments, redrawn, clusters): what fe() carries across clusters
    redrawn: list[int]


def p_values(stage: SecondStage, row: int, value: float, distribution: str, draws: int, seed: int) -> Floats:
    """One for each quantile."""
    _check(stage, distribution)
    system, codes = stage.systems[0], stage.clusters.ways[0]
    count, z = stage.clusters.count, system.z.q
    if stage.method == "stepwise":
        z = z @ first_step(system)
    by_row, direction = codes[system.rows.owners], system.x.to_terms[row]
    spill = None if all(is_nested(effect.codes, codes) for effect in system.rows.effects) else _spill(system, z, codes)
    webb = distribution == "webb" or (distribution == "auto" and count < WEBB_BELOW)
    complete = not webb and 2**count <= draws
    total, step = (
        2**count if complete else draws,
        max(CHUNK // (z.shape[1] * (count + len(system.x)) * (1 + len(system.roles.endogenous))), 1),
    )
    results = []
    for outcome in system.y.T:
        products = _products(system, z, outcome, direction, value, by_row, spill)
        observed = _statistics(products, direction, np.ones((1, count)))[0]
        generator, exceeded = np.random.default_rng(seed), 0
        for start in range(0, total, step):
            numbers = np.arange(start, min(start + step, total))
            weights = _all_signs(numbers, count) if complete else _draw(generator, len(numbers), count, webb)
            exceeded += (_statistics(products, direction, weights) >= observed * (1 - ROUNDING)).sum()
        results.append(np.nan if np.isnan(observed) else exceeded / total if complete else (1 + exceeded) / (1 + total))
    return np.array(results)


def _check(stage: SecondStage, distribution: str) -> None:
    if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
        raise OptionError(f"distribution is one of {', '.join(DISTRIBUTIONS)}, not {distribution!r}.")
    if stage.method == "smoothed":
        raise NotApplicableError(
            "The wild bootstrap redraws a linear model's residuals: it is for CLP and MD, not Chen."
        )
    if stage.clusters.two_way:
        raise NotApplicableError(
            "The wild bootstrap draws one number for each cluster, so it needs one-way clustering."
        )
    if stage.method == "gmm" or stage.estimated_weights:
        raise NotApplicableError(
            "The wild bootstrap would ignore the noise in this fit's estimated weights, which is large with few "
            'clusters. Use 2SLS (gmm=False) with model="pooled" or "within".'
        )


def _draw(generator: np.random.Generator, draws: int, count: int, webb: bool) -> Floats:
    sizes = np.sqrt([0.5, 1.0, 1.5]) if webb else np.ones(1)
    return np.append(sizes, -sizes)[(generator.random((draws, count)) * 2 * len(sizes)).astype(np.int64)]


def _all_signs(numbers: Ints, count: int) -> Floats:
    return 1.0 - 2 * (numbers[:, None] >> np.arange(count) & 1)


def _spill(system: System, z: Floats, codes: Ints) -> Floats:
    """What absorbing the effects again adds to each cluster's instruments `(groups, clusters · instruments)`."""
    groups, count = len(codes), int(codes.max()) + 1
    limits.check_memory(
        6.0 * groups * count * z.shape[1],
        f"A wild bootstrap of {count:,} clusters with effects that cut across them",
        "With so many clusters the usual p-values are accurate.",
    )
    apart = np.zeros((groups, count, z.shape[1]))
    apart[np.arange(groups), codes] = z[:groups]
    return system.absorbed(apart.reshape(groups, -1)) - apart.reshape(groups, -1)


def _products(
    system: System, z: Floats, outcome: Floats, direction: Floats, value: float, codes: Ints, spill: Floats | None
) -> _Products:
    x, own = system.x.q, system.exogenous
    projected = z.T @ x
    free, lever = (np.linalg.lstsq(projected, z.T @ outcome)[0], np.linalg.solve(projected.T @ projected, direction))
    errors = outcome - x @ (free - lever * (direction @ free - value) / (direction @ lever))
    residuals = errors[:, None]
    if system.roles.endogenous:
        # The reduced form controls for the errors, which makes it efficient, and then hands their part back.
        controls = np.hstack([z, x[:, :own]])
        with_errors = np.column_stack([controls, errors / (np.linalg.norm(errors) or 1.0)])
        fit = np.linalg.lstsq(with_errors, x[:, own:], rcond=1e-10)[0]
        residuals = np.column_stack([errors, x[:, own:] - controls @ fit[:-1]])
    redrawn = [0, *range(1 + own, 1 + x.shape[1])]
    fixed, drawn = cross_sums(z, np.column_stack([errors, x]), codes), cross_sums(z, residuals, codes)
    fixed[:, :, redrawn] -= drawn
    if spill is None:
        return _Products(fixed, drawn, None, redrawn)
    leaked = cross_sums(residuals[: len(spill)], spill, codes[: len(spill)])
    return _Products(
        fixed, drawn, leaked.reshape(len(drawn), len(redrawn), *drawn.shape[:2]).transpose(2, 3, 1, 0), redrawn
    )


def _statistics(products: _Products, direction: Floats, weights: Floats) -> Floats:
    """|t| in each draw, up to the small-sample factor, which is the same in all."""
    fixed, drawn, leaked, redrawn = products
    moved = weights[:, :, None, None] * drawn
    if leaked is not None:
        moved += np.tensordot(weights, leaked, axes=(1, 3))
    totals = np.repeat(fixed.sum(axis=0)[None], len(weights), axis=0)
    totals[:, :, redrawn] += moved.sum(axis=1)
    across = totals[:, :, 1:].transpose(0, 2, 1)
    inverse = np.linalg.solve(across @ totals[:, :, 1:], across)
    change, levers = (inverse @ totals[:, :, :1])[:, :, 0], direction @ inverse
    mix = levers[:, :, None] * np.column_stack([np.ones(len(weights)), -change])[:, None, :]
    scores = mix.reshape(len(mix), -1) @ fixed.reshape(len(fixed), -1).T + np.einsum(
        "bcls,bls->bc", moved, mix[:, :, redrawn]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(change @ direction) / np.linalg.norm(scores, axis=1)
