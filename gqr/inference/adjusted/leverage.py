"""The cluster jackknife of a linear estimate v'y, from the clusters' blocks of the projection H.

H projects on the instruments, which include the exogenous regressors' own, and on all fixed effects. With
a_c = (I − H_cc)⁺v_c, the estimate falls by a_c'e without the cluster c, for the residuals e = (I − H)y.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.inference.adjusted.crossing import CrossingEffects, has_crossing_effects
from gqr.stage2.fixed_effects.absorb import absorb
from gqr.stage2.leave_out import BLIND, JackknifeMoments, blind_variances, lengths
from gqr.stage2.linear.system import SystemRows

NUMBERS_AT_ONCE = 1_000_000
# Clusters are padded to a common size, which is at most this many times their own.
PADDING = 1.25
# If the squares of a block sum to less than this, none of its eigenvalues is near one.
WELL_BELOW_ONE = 0.99
# Off its diagonal Λ matters only between clusters of high leverage. So many are taken as this many multiplications
# allow, within these bounds.
CROSSED_WORK = 1e9
CROSSED_CLUSTERS = (300, 20_000)
# The diagonal of these first few can be so large that subtracting it would leave only rounding.
HIGHEST = 50
# Random projections that stand in for too many effects. A leverage of a half is then found to within about 0.06.
PROBES = 64
# They cannot tell a high leverage from one. So clusters with more than this in the regressors alone are solved exactly,
# the highest first, by absorbing up to this many columns in all.
HIGH_LEVERAGE = 0.5
MOST_ABSORBED = 256
# A cluster with more groups than that takes this many Krylov steps. Most of the effects' leverages in it are small, so
# each step gains over a digit.
KRYLOV_STEPS = 8


class Deletions(NamedTuple):
    weights: Floats  # (rows, terms) a
    moments: JackknifeMoments
    uncorrected: Floats  # (terms,) the expected variance of the plain clustered formula, in units of v'v


@dataclass(frozen=True)
class Leverage:
    basis: Floats  # (rows, columns) orthonormal, with the effects absorbed
    rows: SystemRows
    cluster_of_group: Ints

    @cached_property
    def cluster_of_row(self) -> Ints:
        return self.cluster_of_group[self.rows.group_of_row]

    def residuals(self, absorbed: Floats) -> Floats:
        """(I − H) times columns from which the effects are absorbed already."""
        return absorbed - self.basis @ (self.basis.T @ absorbed)

    def sums(self, columns: Floats) -> Floats:
        """`(rows, any)` by cluster."""
        return self._weighted_sums(np.ones(len(columns))) @ columns

    def jackknife(self, influence_weights: Floats) -> Deletions:
        """Of v `(rows, terms)`, in the span of the basis."""
        norms = lengths(influence_weights)
        v = influence_weights / norms
        has_crossing = has_crossing_effects(self.rows, self.cluster_of_group)
        crossing = CrossingEffects.of(self.rows, self.cluster_of_group) if has_crossing else None
        a, unseen, uncorrected = self._solve_blocks(v, crossing)
        if has_crossing and crossing is None:
            crossed, uncorrected = self._add_effects_by_probes(v, a, unseen)
        else:
            crossed = self._crossed(v, a, crossing)
        weights = self.rows.sqrt_weights[self.rows.group_of_row] ** 2
        blind = blind_variances(v, unseen, weights, self.cluster_of_row, len(self._sizes))
        moments = JackknifeMoments(np.maximum(self.sums(a * v), 0), crossed, blind)
        a *= norms
        return Deletions(a, moments, uncorrected)

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.cluster_of_row, minlength=self.cluster_of_group.max() + 1)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.cluster_of_row, kind="stable")

    @cached_property
    def _starts(self) -> Ints:
        return np.append(0, np.cumsum(self._sizes))

    def _weighted_sums(self, weights: Floats) -> Any:
        """Sparse `(clusters, rows)`."""
        from scipy.sparse import csr_array

        return csr_array((weights[self._order], self._order, self._starts), (len(self._sizes), len(weights)))

    def _batches(self, widths: Ints, term_count: int) -> Iterator[Ints]:
        """Clusters of about one size and width."""
        present = np.flatnonzero(self._sizes)
        steps = np.ceil(np.log([self._sizes[present], 1 + widths[present]]) / np.log(PADDING))
        kinds = steps[0] * (1 + steps[1].max()) + steps[1]
        for kind in np.unique(kinds):
            alike = present[kinds == kind]
            width = widths[alike].max()
            numbers = (self._sizes[alike].max() + width) * (width + self.basis.shape[1] + term_count)
            size = max(NUMBERS_AT_ONCE // int(numbers), 1)
            yield from (alike[first : first + size] for first in range(0, len(alike), size))

    def _solve_blocks(self, v: Floats, crossing: CrossingEffects | None) -> tuple[Floats, Floats, Floats]:
        """a, the part of v that leaves no residual, and Σ v_c'(I − H_cc)v_c."""
        a, unseen = np.empty(v.shape), np.zeros(v.shape)
        uncorrected = np.ones(v.shape[1])
        for clusters in self._batches(0 * self._sizes if crossing is None else crossing.widths, v.shape[1]):
            places = np.arange(self._sizes[clusters].max())
            is_row = places < self._sizes[clusters, None]
            rows = self._order[self._starts[clusters, None] + places * is_row]
            factors, own_v = self.basis[rows], v[rows]
            factors[~is_row] = own_v[~is_row] = 0.0
            if crossing is not None:
                factors = np.concatenate([factors, crossing.factors(clusters, rows, is_row)], axis=2)
            own_a, own_unseen, explained = _solve(factors, own_v)
            a[rows[is_row]] = own_a[is_row]
            if own_unseen is not None:
                unseen[rows[is_row]] = own_unseen[is_row]
            uncorrected -= explained
        return a, unseen, uncorrected

    def _crossed(self, v: Floats, a: Floats, crossing: CrossingEffects | None) -> Floats:
        """Σ Λ_cd² over c ≠ d `(terms,)`, where Λ_cd = −a_c'H_cd a_d."""
        width = self.basis.shape[1] + (0 if crossing is None else len(crossing.root))
        count = int(np.clip(CROSSED_WORK / (v.shape[1] * width * max(width, HIGHEST)), *CROSSED_CLUSTERS))
        explained = self.sums(a * (a - v))
        basis = np.ascontiguousarray(self.basis)
        crossed = np.zeros(v.shape[1])
        for term, own in enumerate(explained.T):
            highest = np.argpartition(-own, min(count, len(own) - 1))[:count]
            sums = self._weighted_sums(a[:, term])[highest[np.argsort(-own[highest])]]
            projected = sums @ basis
            if crossing is not None:
                projected = np.hstack([projected, (sums @ crossing.dummies) @ crossing.root])
            crossed[term] = _squares_off_diagonal(projected)
        return crossed

    def _absorb(self, between: Floats) -> Floats:
        return absorb(between, self.rows.sqrt_weights, self.rows.fixed_effects)

    def _solve_highest(self, v: Floats, a: Floats, unseen: Floats) -> Ints:
        """Set a and `unseen` in the clusters of high leverage, which it returns, from the effects' own blocks."""
        leverages = self.sums(np.einsum("ij,ij->i", self.basis, self.basis))
        group_counts = np.bincount(self.cluster_of_group)
        costs = np.where(group_counts > MOST_ABSORBED, KRYLOV_STEPS * self.basis.shape[1], group_counts)
        highest = np.flatnonzero((leverages > HIGH_LEVERAGE) & (costs <= MOST_ABSORBED))
        highest = highest[np.argsort(-leverages[highest])]
        highest = highest[np.cumsum(costs[highest]) <= MOST_ABSORBED]
        for cluster in highest:
            rows, count = self._order[self._starts[cluster] : self._starts[cluster + 1]], group_counts[cluster]
            of_effects = np.pad(self._effects_factor(rows[:count]), [(0, len(rows) - count), (0, 0)])
            own_a, own_unseen, _ = _solve(np.hstack([self.basis[rows], of_effects])[None], v[rows][None])
            a[rows], unseen[rows] = own_a[0], 0.0 if own_unseen is None else own_unseen[0]
        return highest

    def _effects_factor(self, groups: Ints) -> Floats:
        """F with FF' those groups' block of the projection on the effects.

        For many groups it is that block within the Krylov space of their rows of the basis, where a_c lies.
        """

        def projected(columns: Floats) -> Floats:
            padded = np.zeros((self.rows.group_count, columns.shape[1]))
            padded[groups] = columns
            return columns - self._absorb(padded)[groups]

        if len(groups) <= MOST_ABSORBED:
            space = np.eye(len(groups))
            images = projected(space)
        else:
            space = images = np.zeros((len(groups), 0))
            latest = self.basis[groups]
            for _ in range(KRYLOV_STEPS):
                new = np.linalg.qr(np.hstack([space, latest]))[0][:, space.shape[1] :]
                latest = projected(new)
                space, images = np.hstack([space, new]), np.hstack([images, latest])
        eigenvalues, eigenvectors = np.linalg.eigh(space.T @ images)
        return space @ eigenvectors * np.sqrt(eigenvalues.clip(0))

    def _add_effects_by_probes(self, v: Floats, a: Floats, unseen: Floats) -> tuple[Floats, Floats]:
        """Change a and `unseen` in place for the effects' leverage, and return what `_crossed` and the blocks would.

        Each a_c keeps its direction, and is stretched by the effects' leverage along it. For random signs z, the mean
        of (a_c'Pz)² is a_c'Pa_c for any projection P.
        """
        signs = np.random.default_rng(0).integers(2, size=(self.rows.group_count, PROBES), dtype=np.int8) * 2.0 - 1
        absorbed = self._absorb(signs)
        on_effects = signs - absorbed
        within_count = len(v) - len(signs)
        within = np.random.default_rng(1).integers(2, size=(within_count, PROBES), dtype=np.int8) * 2.0 - 1
        probes = np.vstack([absorbed, within])
        on_all = self.basis @ (self.basis.T @ probes)
        left = probes - on_all
        on_all[: len(signs)] += on_effects

        exact = self._solve_highest(v, a, unseen)
        crossed, uncorrected = np.zeros((2, v.shape[1]))
        for term in range(v.shape[1]):
            sums = self._weighted_sums(a[:, term])
            kept = _kept_shares(sums @ left, sums[:, : len(signs)] @ on_effects)
            kept[exact] = 1.0
            stretches = np.divide(1, kept, out=np.zeros(len(kept)), where=kept > BLIND)
            a[:, term] *= stretches[self.cluster_of_row]
            unseen[:, term] = np.where(stretches[self.cluster_of_row] > 0, unseen[:, term], v[:, term])
            # Two different probes give an unbiased square.
            projected = stretches[:, None] * (sums @ on_all)
            products = (projected.T @ projected) ** 2 - (projected**2).T @ projected**2
            crossed[term] = max(products.sum() - products.trace(), 0) / (PROBES * (PROBES - 1))
            plain = self._weighted_sums(v[:, term])
            uncorrected[term] = (plain @ v[:, term]) @ _kept_shares(plain @ left, plain @ on_all)
        return crossed, uncorrected


def _kept_shares(kept: Floats, lost: Floats) -> Floats:
    kept_squares, lost_squares = (kept**2).sum(axis=1), (lost**2).sum(axis=1)
    total = kept_squares + lost_squares
    return np.divide(kept_squares, total, out=np.ones(len(total)), where=total > 0)


def _solve(factors: Floats, v: Floats) -> tuple[Floats, Floats | None, Floats]:
    """For a stack of blocks FF': (I − FF')⁺v, any part of v in the null space, and Σ v'FF'v.

    It works with FF' or with F'F, whichever is smaller.
    """
    transposed = factors.transpose(0, 2, 1)
    is_tall = factors.shape[1] > factors.shape[2]
    blocks = transposed @ factors if is_tall else factors @ transposed
    right = transposed @ v if is_tall else v
    explained = np.einsum("cik,cik->k", right, right if is_tall else blocks @ v)
    is_high = np.einsum("cij,cij->c", blocks, blocks) >= WELL_BELOW_ONE
    solved = np.linalg.solve(np.eye(blocks.shape[1]) - np.where(is_high[:, None, None], 0.0, blocks), right)
    unseen = None
    if is_high.any():
        eigenvalues, eigenvectors = np.linalg.eigh(blocks[is_high])
        is_blind = (1 - eigenvalues <= BLIND)[:, :, None]
        parts = eigenvectors.transpose(0, 2, 1) @ right[is_high]
        solved[is_high] = eigenvectors @ (parts / np.where(is_blind, np.inf, 1 - eigenvalues[:, :, None]))
        unseen = np.zeros(right.shape)
        unseen[is_high] = eigenvectors @ (parts * is_blind)
    if not is_tall:
        return solved, unseen, explained
    if unseen is None:
        return v + factors @ solved, None, explained
    return v + factors @ (solved - unseen), factors @ unseen, explained


def _squares_off_diagonal(rows: Floats) -> float:
    """Of rows @ rows', for rows that fall in length."""
    first, others = rows[:HIGHEST], rows[HIGHEST:]
    among_first = np.triu(first @ first.T, 1)
    gram = others.T @ others if len(others) > others.shape[1] else others @ others.T
    among_others = max((gram**2).sum() - ((others**2).sum(axis=1) ** 2).sum(), 0)
    return float(2 * (among_first**2).sum() + 2 * ((first @ others.T) ** 2).sum() + among_others)
