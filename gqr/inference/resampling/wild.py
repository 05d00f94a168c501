"""The wild cluster bootstrap of t-statistics, with the null imposed.

Without endogenous terms this is Cameron, Gelbach and Miller's (2008); with them, Davidson and
MacKinnon's (2010) restricted efficient bootstrap, which redraws those terms too. A draw multiplies each
cluster's residuals by one number, so it needs only the clusters' cross-products and never the rows.

Any error that the first stage carries, as of common slopes, is part of its cluster's moments, and is multiplied too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.errors import NotApplicableError, OptionError, listing
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.fixed_effect_correction import Correction, FurtherMoments, correction_for
from gqr.stage2.clusters import cross_sums
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution

DISTRIBUTIONS = ("auto", "rademacher", "webb")
# With fewer clusters, signs alone give too few distinct draws.
WEBB_BELOW = 12
NUMBERS_AT_ONCE = 2_000_000
# The draws of all ones and all minus ones repeat the sample's own statistic, up to rounding.
ROUNDING = 1e-9
# Instruments and exogenous regressors overlap, so the reduced form's directions below this share are repeats.
REPEATED = 1e-10


@dataclass(frozen=True)
class _Multipliers:
    """The numbers that each draw multiplies the clusters' residuals by."""

    cluster_count: int
    is_webb: bool
    draws: Draws

    @property
    def are_all_signs(self) -> bool:
        """Whether there are so few patterns of signs that each is taken once."""
        return not self.is_webb and 2**self.cluster_count <= self.draws.count

    def blocks(self, size: int) -> Iterator[Floats]:
        """`(draws, clusters)`, the same on every call."""
        if self.are_all_signs:
            for block in Draws(2**self.cluster_count, 0).blocks(size):
                yield 1.0 - 2 * (np.array(block)[:, None] >> np.arange(self.cluster_count) & 1)
            return
        sizes = np.sqrt([0.5, 1.0, 1.5]) if self.is_webb else np.ones(1)
        choices = np.append(sizes, -sizes)
        generator = self.draws.generator()
        for block in self.draws.blocks(size):
            yield choices[(generator.random((len(block), self.cluster_count)) * len(choices)).astype(np.int64)]


class _CrossProducts(NamedTuple):
    """Z'[u, X] by cluster, for the errors u under the null and the regressors."""

    fixed: Floats  # (clusters, instruments, 1 + regressors): the part that no draw changes
    drawn: Floats  # (clusters, instruments, redrawn): the part that the cluster's own draw multiplies
    further_moments: FurtherMoments | None  # what fe() carries over from other clusters
    redrawn: list[int]  # the columns of [u, X] that are redrawn: the errors and the endogenous regressors


def wild_bootstrap(
    solution: Solution, estimates: Estimates, terms: list[int], value: float, distribution: str, draws: Draws
) -> pd.DataFrame:
    """A row for each term and quantile. Several terms get the joint tests too, by their largest |t|."""
    own_terms = _second_stage_terms(solution, terms)
    stage = solution.require_linear("The wild bootstrap")
    z = _fixed_instruments(stage)
    multipliers = _read_multipliers(distribution, stage.clusters.count, draws)
    test = _WildTest(stage, z, multipliers, _carried_moments(solution, stage.system, z))
    has_error = np.isfinite(estimates.std_errors[terms])
    p_values = np.full(has_error.shape, np.nan)
    for row, cell in np.argwhere(has_error).tolist():
        p_values[row, cell] = test.p_value(test.largest_t([own_terms[row]], cell, value))
    frame = estimates.tidy(terms).drop(columns=["conf_low", "conf_high", "df"])
    frame = frame.assign(statistic=(frame["estimate"] - value) / frame["std_error"], p_value=p_values.ravel())
    if len(terms) == 1:
        return frame

    joint = np.full(len(estimates.cells), np.nan)
    by_cell = []
    for cell in np.flatnonzero(has_error.any(axis=0)).tolist():
        largest = test.largest_t(np.array(own_terms)[has_error[:, cell]].tolist(), cell, value)
        joint[cell] = test.p_value(largest)
        if estimates.cells.in_band[cell]:
            by_cell.append(largest)
    uniform = test.p_value(np.max(by_cell, axis=0)) if by_cell else np.nan
    return frame.assign(p_value_joint=np.tile(joint, len(terms)), p_value_uniform=uniform)


def _second_stage_terms(solution: Solution, terms: list[int]) -> list[int]:
    """Their places in the second stage, of which a common slope is no part."""
    common_slopes = solution.common_slopes
    if common_slopes is None:
        return terms
    if slopes := [solution.terms[term] for term in terms if common_slopes.is_slope(term)]:
        raise NotApplicableError(
            f"The wild bootstrap holds common slopes fixed, and so {listing(slopes)}. Use the fit's own errors or "
            "bootstrap(), which move them."
        )
    return common_slopes.order[terms].tolist()


def _carried_moments(solution: Solution, system: System, z: Floats) -> Floats | None:
    """`(clusters, instruments, quantiles)`: what each cluster adds to Z'u through the first stage."""
    if solution.carried is None:
        return None
    weights = z * system.rows.sqrt_weights[system.rows.group_of_row, None]
    moments = solution.carried.influences_on(weights, solution.clusters.clusterings[0])
    return moments - moments.mean(axis=0)  # Scores of quantiles only nearly cancel, and the estimate must not move.


class _WildTest:
    def __init__(self, stage: LinearStage, z: Floats, multipliers: _Multipliers, carried: Floats | None) -> None:
        self.carried = carried
        (self.system,) = stage.systems
        self.z = z
        self.multipliers = multipliers
        self.cluster_of_row = stage.clusters.codes[self.system.rows.group_of_row]
        self.correction = correction_for(self.system.rows, z[: self.system.rows.group_count], stage.clusters.codes)

    def largest_t(self, terms: list[int], cell: int, value: float) -> Floats:
        """The largest |t| of some terms, in the sample and then in each draw, under the null that all equal `value`."""
        system, cluster_count = self.system, self.multipliers.cluster_count
        directions = system.x.to_terms[terms]
        errors = _restricted_errors(system, self.z, system.y[:, cell], directions, value)
        products = _cross_products(system, self.z, errors, self.cluster_of_row, self.correction)
        if self.carried is not None:
            products.drawn[:, :, 0] += self.carried[:, :, cell]
        numbers_per_draw = self.z.shape[1] * (cluster_count + len(system.x)) * (1 + len(system.model.endogenous))
        blocks = chain([np.ones((1, cluster_count))], self.multipliers.blocks(NUMBERS_AT_ONCE // numbers_per_draw))
        return np.concatenate([_absolute_t(products, directions, block).max(axis=0) for block in blocks])

    def p_value(self, largest_t: Floats) -> float:
        observed, drawn = largest_t[0], largest_t[1:]
        exceeded = int((drawn >= observed * (1 - ROUNDING)).sum())
        if self.multipliers.are_all_signs:
            return exceeded / len(drawn)
        return (1 + exceeded) / (1 + len(drawn))


def can_wild_bootstrap(solution: Solution) -> bool:
    try:
        _fixed_instruments(solution.require_linear("The wild bootstrap"))
    except NotApplicableError:
        return False
    return True


def _fixed_instruments(stage: LinearStage) -> Floats:
    """Those of which the fit is plain 2SLS, whatever the outcome."""
    if stage.clusters.is_two_way:
        raise NotApplicableError(
            "The wild bootstrap draws one number for each cluster, so it needs one-way clustering."
        )
    if not isinstance(stage.method, TwoStageLeastSquares) or stage.has_estimated_weights:
        raise NotApplicableError(
            "The wild bootstrap would ignore the noise in this fit's estimated weights, which is large with few "
            'clusters. Use 2SLS (gmm=False) with model="pooled" or "within".'
        )
    return stage.method.instruments(stage.system)


def _read_multipliers(distribution: str, cluster_count: int, draws: Draws) -> _Multipliers:
    if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
        raise OptionError(f"distribution is one of {', '.join(DISTRIBUTIONS)}, not {distribution!r}.")
    is_webb = distribution == "webb" or (distribution == "auto" and cluster_count < WEBB_BELOW)
    return _Multipliers(cluster_count, is_webb, draws)


def _restricted_errors(system: System, z: Floats, outcome: Floats, directions: Floats, value: float) -> Floats:
    """The residuals of 2SLS subject to directions @ b = value."""
    projected = z.T @ system.x.q
    unrestricted = np.linalg.lstsq(projected, z.T @ outcome)[0]
    cheapest_moves = np.linalg.solve(projected.T @ projected, directions.T)
    lengths = np.linalg.solve(directions @ cheapest_moves, directions @ unrestricted - value)
    return outcome - system.x.q @ (unrestricted - cheapest_moves @ lengths)


def _cross_products(
    system: System, z: Floats, errors: Floats, cluster_of_row: Ints, correction: Correction | None
) -> _CrossProducts:
    x = system.x.q
    exogenous, endogenous = np.split(x, [system.exogenous_count], axis=1)
    residuals = errors[:, None]
    if system.model.endogenous:
        # The reduced form controls for the errors, which makes it efficient, and then hands their part back.
        controls = np.hstack([z, exogenous])
        with_errors = np.column_stack([controls, errors / (np.linalg.norm(errors) or 1.0)])
        coefficients = np.linalg.lstsq(with_errors, endogenous, rcond=REPEATED)[0]
        residuals = np.column_stack([errors, endogenous - controls @ coefficients[:-1]])
    redrawn = [0, *range(1 + system.exogenous_count, 1 + x.shape[1])]
    drawn = cross_sums(z, residuals, cluster_of_row)
    fixed = cross_sums(z, np.column_stack([errors, x]), cluster_of_row)
    fixed[:, :, redrawn] -= drawn
    further_moments = None if correction is None else correction(residuals[: system.rows.group_count])
    return _CrossProducts(fixed, drawn, further_moments, redrawn)


def _absolute_t(products: _CrossProducts, directions: Floats, multipliers: Floats) -> Floats:
    """|t| `(terms, draws)`, up to the small-sample factor, which is the same in all."""
    draw_count = len(multipliers)
    drawn = multipliers[:, :, None, None] * products.drawn
    if products.further_moments is not None:
        drawn += products.further_moments(multipliers)
    totals = np.repeat(products.fixed.sum(axis=0)[None], draw_count, axis=0)
    totals[:, :, products.redrawn] += drawn.sum(axis=1)

    zu, zx = totals[:, :, :1], totals[:, :, 1:]
    xz = zx.transpose(0, 2, 1)
    two_stage = np.linalg.solve(xz @ zx, xz)
    distance_from_null = (two_stage @ zu)[:, :, 0]

    # A cluster's influence is direction' two_stage Z'(u − X·distance): one weight on each entry of Z'[u, X].
    to_residuals = np.column_stack([np.ones(draw_count), -distance_from_null])
    t_values = []
    for direction in directions:
        weights = (direction @ two_stage)[:, :, None] * to_residuals[:, None, :]
        influences = weights.reshape(draw_count, -1) @ products.fixed.reshape(len(products.fixed), -1).T
        influences += np.einsum("bcls,bls->bc", drawn, weights[:, :, products.redrawn])
        with np.errstate(divide="ignore", invalid="ignore"):
            t_values.append(np.abs(distance_from_null @ direction) / np.linalg.norm(influences, axis=1))
    return np.array(t_values)
