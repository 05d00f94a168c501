"""Imputation: Borusyak, Jaravel and Spiess (2024), with the errors of Gardner (2022).

Fit θ on the untreated groups, and let e = q − Zθ. A target has weights a on its treated groups, and is a'e.
That is v'q, where v is a on the treated groups and −W₀Z₀(Z₀'W₀Z₀)⁻Z₁'a on the others. A cluster's influence is

    Σ_treated a(e − estimate) + Σ_untreated v·e
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import ConvergenceError, GqrWarning, IdentificationError, SampleWarning, counted, listing
from gqr.estimators.did.comparisons import Effects, StaggeredPanel, shares_within, sums_by_pair
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.second_stage import LinearMethod
from gqr.estimators.did.targets import LEADS, NO_TARGET, Targets
from gqr.formula.columns import EVENT, Column
from gqr.stage2.clusters import cross_sums
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorb
from gqr.stage2.linear.basis import independent_columns
from gqr.stage2.linear.system import COLLINEAR, ROUNDING
from gqr.stage2.sparse_weights import sparse_cross_sums

# Up to this many entries, a dense Z is faster than the bookkeeping of a sparse one.
DENSE_ENTRIES = 120_000
# Overlapping effects make Z'WZ singular. This much on its unit diagonal outweighs the rounding of its factors, and
# each pass of refinement shrinks the bias that it causes by about as much.
RIDGE = 1e-10
# What is left of the normal equations, as a share of their right-hand side, when refinement stops.
SOLVED = 1e-12
MOST_PASSES = 200
# A probe of about unit size is predicted to rounding where it can be, and otherwise missed by about its size.
PREDICTED = 1e-6
# One probe could be predicted by chance.
PROBES = 2
# A combination of leads with no more than this share of its sum of squares left is spanned by the model.
SPANNED = 1e-10


@dataclass(frozen=True)
class Imputation(LinearMethod):
    model: "_UntreatedModel"

    method = "imputation"
    name = "Imputation"
    title = "imputation (Borusyak-Jaravel-Spiess)"
    needs = (
        "untreated groups in its unit, its period and each level of fe(), and no control may stand for the treatment"
    )
    takes_leads = True

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        return cls(_UntreatedModel.of(effects, controls))

    def has_effect(self, rollout: Rollout) -> Bools:
        return rollout.is_treated & _UntreatedFit(self.model, np.where(rollout.is_treated, 0.0, 1.0)).predicts()

    def targets(self, rollout: Rollout, by: str, leads: int) -> tuple[Targets, ...]:
        effects = Targets.of(by, rollout, rollout.is_treated)
        if not leads:
            return (effects,)
        earlier = Targets.of(LEADS, rollout, ~rollout.is_treated)
        if leads >= len(earlier):
            raise IdentificationError(
                f"leads={leads} is too many: units are seen at most {counted(len(earlier), 'period')} before "
                "adoption, and the leads need an earlier one to be measured from."
            )
        placebos = earlier.only(earlier.terms[-leads:])
        # An event study runs in the order of time. Otherwise the effects, which the reader came for, stand first.
        return (placebos, effects) if by == EVENT else (effects, placebos)

    def effects(self, panel: StaggeredPanel, targets: Targets) -> Effects:
        fit = _UntreatedFit(self.model, np.where(panel.rollout.is_treated, 0.0, panel.weights))
        return _LeadRegression(fit, panel, targets) if targets.by == LEADS else _Imputed(fit, panel, targets)

    def notes(self) -> Iterator[GqrWarning]:
        if collinear := [column for column in self.model.collinear if not column.reference_levels]:
            yield SampleWarning(f"Dropped as collinear with earlier columns or absorbed by fe(): {listing(collinear)}.")


class _Imputed(Effects):
    def __init__(self, fit: "_UntreatedFit", panel: StaggeredPanel, targets: Targets) -> None:
        target_of_group = targets.of_groups(panel.rollout)
        is_member = panel.rollout.is_treated & (target_of_group != NO_TARGET) & (panel.weights > 0)
        if not panel.all_are_compared:
            is_member &= fit.predicts()
        self.fit = fit
        self.members = np.flatnonzero(is_member)
        self.target = target_of_group[self.members]
        self.shares, totals = shares_within(panel.weights[self.members], self.target, len(targets))
        self.gaps = fit.residuals(panel.outcomes)
        self.a = self._a(len(targets))
        self.values = self.a.T @ self.gaps
        self.values[totals == 0] = np.nan

    def _a(self, target_count: int) -> Any:
        """`(groups, targets)`, dense or sparse as Z is."""
        from scipy.sparse import csr_array

        shape = (len(self.gaps), target_count)
        if self.fit.model.is_dense:
            return sums_by_pair(self.shares, self.members, self.target, shape)
        return csr_array((self.shares, (self.members, self.target)), shape)

    @cached_property
    def _loadings(self) -> Floats:
        """(Z₀'W₀Z₀)⁻Z₁'a `(parameters, targets)`"""
        sides = self.fit.model.z.T @ self.a
        return np.ascontiguousarray(self.fit.solve(sides if self.fit.model.is_dense else sides.toarray()))

    def _cluster_sums(self, cluster_of_group: Ints) -> Floats:
        """Of v·e. With a sparse Z they are taken before the loadings, which spares a dense v."""
        from scipy.sparse import csr_array

        z, weights = self.fit.model.z, self.fit.weights
        if self.fit.model.is_dense:
            return cross_sums(self.a - weights * (z @ self._loadings), self.gaps, cluster_of_group)
        sums = sparse_cross_sums(self.a, self.gaps, cluster_of_group)
        fitted = np.flatnonzero(weights)
        fitted = fitted[np.argsort(cluster_of_group[fitted], kind="stable")]
        rows = z[fitted]
        cluster_starts = rows.indptr[np.searchsorted(cluster_of_group[fitted], np.arange(len(sums) + 1))]
        for quantile, scores in enumerate((weights * self.gaps)[fitted].T):
            entries = rows.data * np.repeat(scores, np.diff(rows.indptr))
            by_cluster = csr_array((entries, rows.indices, cluster_starts), (len(sums), z.shape[1]))
            sums[:, :, quantile] -= by_cluster @ self._loadings
        return sums

    def influences(self, cluster_of_group: Ints) -> Floats:
        influences = self._cluster_sums(cluster_of_group)
        shape = (len(influences), len(self.values))
        cluster_shares = sums_by_pair(self.shares, cluster_of_group[self.members], self.target, shape)
        influences -= cluster_shares[:, :, None] * self.values
        return influences

    def influence_weights(self) -> tuple[Any, Floats]:
        from scipy import sparse

        weighted_z = sparse.csr_array(self.fit.model.z * self.fit.weights)
        return sparse.hstack([sparse.csr_array(self.a), weighted_z], format="csr"), np.vstack(
            [np.eye(len(self.values)), -self._loadings]
        )


class _LeadRegression(Effects):
    """Borusyak, Jaravel and Spiess's Test 1: dummies for the last periods before adoption, on untreated groups."""

    def __init__(self, fit: "_UntreatedFit", panel: StaggeredPanel, targets: Targets) -> None:
        dummies = (targets.of_groups(panel.rollout)[:, None] == np.arange(len(targets))).astype(np.float64)
        leads = fit.residuals(dummies)
        gram = leads.T @ (fit.weights * leads)
        sizes = np.sqrt(fit.weights.T @ dummies)
        sizes[sizes == 0] = 1.0
        eigenvalues, eigenvectors = np.linalg.eigh(gram / sizes / sizes.T)
        is_spanned = eigenvalues <= SPANNED
        if is_spanned.any() and panel.weights.all():
            raise IdentificationError(
                f"leads={len(targets)} leaves too few earlier periods to measure the leads from: they are collinear "
                "with the fixed effects. Ask for fewer."
            )
        # Groups that are left out may take some leads with them.
        root = eigenvectors[:, ~is_spanned] / np.sqrt(eigenvalues[~is_spanned]) / sizes.T
        self.v = fit.weights * leads @ (root @ root.T)
        gaps = fit.residuals(panel.outcomes)
        self.values = self.v.T @ gaps
        self.residuals = gaps - leads @ self.values
        self.values[(eigenvectors[:, is_spanned] ** 2).sum(axis=1) > SPANNED] = np.nan

    def influences(self, cluster_of_group: Ints) -> Floats:
        return cross_sums(self.v, self.residuals, cluster_of_group)

    def influence_weights(self) -> tuple[Any, Floats]:
        from scipy.sparse import csr_array

        return csr_array(self.v), np.eye(len(self.values))


@dataclass(frozen=True, kw_only=True)
class _UntreatedModel:
    """The design Z of untreated outcomes: the dummies and slopes of fe(), and the controls."""

    z: Any  # (groups, parameters), dense or sparse, with entries of about unit size
    probes: Floats  # (groups, PROBES) random combinations of its columns
    collinear: tuple[Column, ...]  # the controls that it leaves out

    @classmethod
    def of(cls, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        from scipy import sparse

        # With the finest effects first, the factors of Z'WZ stay sparse.
        by_size = sorted(effects, key=lambda effect: -effect.level_count)
        blocks = [block for effect in by_size for block in _dummies_and_slopes(effect)]
        collinear: tuple[Column, ...] = ()
        if controls:
            is_kept, basis = _control_basis(np.column_stack(list(controls.values())), effects)
            collinear = tuple(column for column, kept in zip(controls, is_kept, strict=True) if not kept)
            blocks.append(sparse.csr_array(basis))
        z = sparse.csr_array(sparse.hstack(blocks))
        probes = z @ np.random.default_rng(0).standard_normal((z.shape[1], PROBES))
        is_small = z.shape[0] * z.shape[1] <= DENSE_ENTRIES
        return cls(z=z.toarray() if is_small else z, probes=probes, collinear=collinear)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.z, np.ndarray)


def _dummies_and_slopes(effect: AbsorbedEffect) -> list[Any]:
    from scipy.sparse import csr_array

    group_count = len(effect.codes)
    scales = np.sqrt(np.bincount(effect.codes))[effect.codes]
    return [
        csr_array((column * scales, effect.codes, np.arange(group_count + 1)), (group_count, effect.level_count))
        for column in effect.orthonormal_columns(np.ones(group_count))
    ]


def _control_basis(controls: Floats, effects: tuple[AbsorbedEffect, ...]) -> tuple[Bools, Floats]:
    """Which controls add to the effects and the earlier ones, and orthogonal columns for what they add."""
    centred = controls - controls.mean(axis=0)
    tolerances = COLLINEAR * np.linalg.norm(centred, axis=0) + ROUNDING * np.linalg.norm(controls, axis=0)
    independent = independent_columns(absorb(centred, np.ones(len(controls)), effects), tolerances)
    return independent.kept, independent.q * np.sqrt(len(controls))


class _UntreatedFit:
    """Weighted least squares on the groups that have a positive weight, with predictions for all.

    `absorb` gives only the residuals of the groups that it fits. Imputation needs θ itself, for many right-hand sides,
    so the normal equations are factorised once.
    """

    def __init__(self, model: _UntreatedModel, weights: Floats) -> None:
        self.model = model
        self.weights = weights[:, None]
        fitted = np.flatnonzero(weights)
        rooted = model.z[fitted] * np.sqrt(self.weights[fitted])
        gram = rooted.T @ rooted
        diagonal = gram.diagonal()
        self._scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)[:, None]
        self._gram = gram * self._scales * self._scales.T
        self._solve_with_ridge = _factorise(self._gram)

    def solve(self, right: Floats) -> Floats:
        """(Z'WZ)⁻ right, for columns in the span of the fitted groups' rows of Z."""
        right = self._scales * right
        goal = SOLVED * np.abs(right).max(axis=0)
        solution = self._solve_with_ridge(right)
        for _ in range(MOST_PASSES):
            remainder = right - self._gram @ solution
            if (np.abs(remainder) <= goal + ROUNDING * np.abs(solution).max(axis=0)).all():
                return self._scales * solution
            solution += self._solve_with_ridge(remainder)
        raise ConvergenceError(
            "The model of the untreated groups could not be solved. Look for extreme group weights, or for controls "
            "that are nearly collinear before adoption."
        )

    def residuals(self, outcomes: Floats) -> Floats:
        """`(groups, any)` less their predictions, in the fitted groups and the others alike."""
        z = self.model.z
        return outcomes - z @ self.solve(z.T @ (self.weights * outcomes))

    def predicts(self) -> Bools:
        """The groups whose row of Z the fitted groups' rows span. Only there is any combination predicted exactly."""
        return np.abs(self.residuals(self.model.probes)).max(axis=1) < PREDICTED


def _factorise(gram: Any) -> Callable[[Floats], Floats]:
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    size = gram.shape[0]
    if isinstance(gram, np.ndarray):
        factor = linalg.cho_factor(gram + RIDGE * np.eye(size), check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)
    with_ridge = sparse.csc_matrix(gram + RIDGE * sparse.identity(size))
    # It is positive definite, so it needs no pivoting.
    return splu(with_ridge, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
