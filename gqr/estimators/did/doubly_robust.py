"""Sant'Anna and Zhao's (2020) doubly robust comparison of changes, with controls x from the base period.

In each cell, β is the weighted regression of Δ on x among the comparison units, and π the logit of being in the cohort.
With e = Δ − x'β, and shares p ∝ w in the cohort and r ∝ wπ/(1 − π) among the comparison units,

    effect = Σ p·e − Σ r·e = Σ p·Δ − Σ (r + h)Δ,      h = w·x'(Σ w·xx')⁻¹(Σ p·x − Σ r·x)

Neither r nor h depends on the outcomes, so the effect is still v'q. With ē = Σ r·e, a unit's influence on it is

    p(e − ē − effect) − r(e − ē) − h·e − w(D − π)x'(Σ wπ(1 − π)xx')⁻¹ Σ r(e − ē)x

Where the controls tell a cohort's units from the comparison units, the logit has no solution, and the regression could
only extrapolate. A fit leaves such treated groups out. Where that happens in a refit or a lead, the regression stands
alone. Both steps are gqr's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.estimators.did.changes import ChangeAverages, Changes
from gqr.estimators.did.comparisons import StaggeredPanel
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import Targets

# A direction of the controls is absent if it has less than this share of the largest sum of squares.
ABSENT = 1e-11
# Controls have unit variance, and a unit's lie among the comparison units' if they miss them by less than this.
SPANNED = 1e-4
# As in R's did, a cell has no overlap if some unit's π is above this.
MOST_PROPENSITY = 0.999
# As in DRDID, a comparison unit gets no share r if its π is above this.
TRIMMED = 0.995
# The logit is solved when a step promises less than this gain in the mean log likelihood.
SOLVED = 1e-14
# Comparison units in a category that the cohort lacks have π → 0, which takes a step for each factor of e in SOLVED.
MOST_STEPS = 60
MOST_HALVINGS = 20
# Their direction then has no curvature. This much keeps the steps finite, and does not move the solution.
RIDGE = 1e-13


@dataclass(frozen=True)
class _CohortCells:
    """One cohort's changes as arrays `(cells, units)`. All its cells share a base period, and so the controls."""

    positions: Ints  # of its changes among all
    at: tuple[Ints, Ints]  # their places in the arrays
    cells: Ints  # (cells,)
    bases: Ints  # (units,) each one's group in the base period
    is_own: Bools  # (units,)
    x: Floats  # (units, k): the constant and the controls, orthonormal up to √units

    @classmethod
    def each(cls, changes: Changes, rollout: Rollout, controls: Floats) -> Iterator[Self]:
        cohort_of_cell = np.zeros(changes.cell.max(initial=0) + 1)
        cohort_of_cell[changes.cell[changes.is_own]] = rollout.adopted[changes.now[changes.is_own]]
        cohort = cohort_of_cell[changes.cell]
        for positions in np.split(np.arange(len(cohort)), np.flatnonzero(np.diff(cohort)) + 1) if len(cohort) else ():
            cells, row = np.unique(changes.cell[positions], return_inverse=True)
            bases, firsts, column = np.unique(changes.base[positions], return_index=True, return_inverse=True)
            yield cls(
                positions, (row, column), cells, bases, changes.is_own[positions[firsts]], _basis(controls[bases])
            )

    @cached_property
    def is_seen(self) -> Bools:
        is_seen = np.zeros((len(self.cells), len(self.bases)), bool)
        is_seen[self.at] = True
        return is_seen

    @cached_property
    def _products(self) -> Floats:
        return (self.x[:, :, None] * self.x[:, None, :]).reshape(len(self.x), -1)

    def gram(self, weights: Floats) -> Floats:
        """Σ w·xx' `(cells, k, k)`"""
        return (weights @ self._products).reshape(len(weights), self.x.shape[1], self.x.shape[1])

    @cached_property
    def unspanned(self) -> Floats:
        """`(cells, k, k)`: projects on the directions in which the comparison units have no x."""
        squares, directions = np.linalg.eigh(self.gram(1.0 * (self.is_seen & ~self.is_own)))
        absent = directions * (squares < ABSENT * squares[:, -1:])[:, None, :]
        return absent @ absent.transpose(0, 2, 1)


def with_like_comparisons(changes: Changes, rollout: Rollout, controls: Floats) -> Changes:
    """Without the cohorts' units whose Δ the comparison units cannot predict, as in a category that they lack."""
    is_kept = np.ones(len(changes.cell), bool)
    for cohort in _CohortCells.each(changes, rollout, controls):
        if cohort.unspanned.any():
            missed = np.linalg.norm(cohort.x @ cohort.unspanned, axis=2)
            is_kept[cohort.positions] = (~cohort.is_own | (missed < SPANNED))[cohort.at]
    return changes.where(is_kept).with_both_sides()


class _CohortModels:
    """The logit and the regression in each of a cohort's cells."""

    def __init__(self, cohort: _CohortCells, group_weights: Floats) -> None:
        self.cohort = cohort
        x, is_own = cohort.x, cohort.is_own
        self.w = _shares(cohort.is_seen * group_weights[cohort.bases])
        self.compared = self.w * ~is_own

        self.pi = _logit(cohort, self.w)
        is_untrimmed = (self.compared > 0) & (self.pi < TRIMMED)
        is_extreme = cohort.is_seen & (self.pi > MOST_PROPENSITY)
        self.has_overlap = np.asarray(is_untrimmed.any(axis=1) & ~is_extreme.any(axis=1))
        odds = np.divide(self.pi, 1 - self.pi, out=np.zeros(self.pi.shape), where=is_untrimmed)
        self.r = _shares(self.compared * np.where(self.has_overlap[:, None], odds, 1.0))

        self.inverse = np.linalg.inv(cohort.gram(self.compared) + cohort.unspanned)
        imbalance = (_shares(self.w * is_own) - self.r) @ x
        self.h = self.compared * ((self.inverse @ imbalance[:, :, None])[:, :, 0] @ x.T)

    def influences(self, deltas: Floats) -> Floats:
        """From Δ to the influences, both `(cells, units, quantiles)`, but for each cell's −p·effect."""
        cohort, x = self.cohort, self.cohort.x
        e = deltas - x @ (self.inverse @ (x.T @ (self.compared[:, :, None] * deltas)))
        centred = e - self.r[:, None, :] @ e
        slopes = np.linalg.solve(_curvature(cohort, self.w, self.pi), x.T @ (self.r[:, :, None] * centred))
        scores = self.w * (cohort.is_own - self.pi) * self.has_overlap[:, None]
        net_shares = _shares(self.w * cohort.is_own) - self.r
        return net_shares[:, :, None] * centred - self.h[:, :, None] * e - scores[:, :, None] * (x @ slopes)


def without_overlap(changes: Changes, rollout: Rollout, controls: Floats, weights: Floats) -> Bools:
    """`(groups,)`: those of the cohorts that have no overlap. Where the controls set some apart, it is these alone."""
    is_apart = np.zeros(len(weights), bool)
    for cohort in _CohortCells.each(changes, rollout, controls):
        models = _CohortModels(cohort, weights)
        is_own = cohort.is_seen & cohort.is_own
        is_extreme = is_own & (models.pi > MOST_PROPENSITY)
        is_lost = np.where((models.has_overlap | is_extreme.any(axis=1))[:, None], is_extreme, is_own)
        is_apart[changes.now[cohort.positions][is_lost[cohort.at]]] = True
    return is_apart


class DoublyRobustAverages(ChangeAverages):
    def __init__(self, changes: Changes, panel: StaggeredPanel, targets: Targets, controls: Floats) -> None:
        """`controls` are `(groups, any)`."""
        self.controls = controls
        super().__init__(changes, panel, targets)

    @cached_property
    def _models(self) -> list[_CohortModels]:
        cohorts = _CohortCells.each(self.changes, self.panel.rollout, self.controls)
        return [_CohortModels(cohort, self.panel.weights) for cohort in cohorts]

    def _comparison_shares(self) -> Floats:
        shares = np.empty(len(self.changes.cell))
        for models in self._models:
            shares[models.cohort.positions] = (models.r + models.h)[models.cohort.at]
        return shares

    def influences(self, cluster_of_group: Ints) -> Floats:
        from scipy.sparse import csr_array

        outcomes = self.panel.outcomes
        cluster_count, target_count = cluster_of_group.max() + 1, len(self.values)
        influences = np.zeros((cluster_count * target_count, outcomes.shape[1]))
        for models in self._models:
            cohort = models.cohort
            now, base, cell, _ = (values[cohort.positions] for values in self.changes)
            target = self.target_of_cell[cell]
            deltas = np.zeros((*cohort.is_seen.shape, outcomes.shape[1]))
            deltas[cohort.at] = outcomes[now] - outcomes[base]
            by_change = self.cell_weights[cell, None] * models.influences(deltas)[cohort.at]
            by_change -= self.own_shares[cohort.positions, None] * self.values[target]
            places = (cluster_of_group[now] * target_count + target, np.arange(len(now)))
            influences += csr_array((np.ones(len(now)), places), (len(influences), len(now))) @ by_change
        return influences.reshape(cluster_count, target_count, -1)


def varies(controls: Floats) -> Bools:
    """`(columns,)`: by more than the rounding of its level."""
    return np.ptp(controls, axis=0) > ABSENT * np.abs(controls).max(axis=0)


def _basis(controls: Floats) -> Floats:
    """The constant, and then as many combinations of the controls as are independent."""
    centred = (controls - controls.mean(axis=0))[:, varies(controls)]
    directions, lengths, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    return np.column_stack([np.ones(len(controls)), np.sqrt(len(controls)) * directions[:, lengths**2 > ABSENT]])


def _shares(weights: Floats) -> Floats:
    return weights / weights.sum(axis=1, keepdims=True)


def _curvature(cohort: _CohortCells, w: Floats, pi: Floats) -> Floats:
    return cohort.gram(w * pi * (1 - pi)) + cohort.unspanned + RIDGE * np.eye(cohort.x.shape[1])


def _logit(cohort: _CohortCells, w: Floats) -> Floats:
    """π `(cells, units)` by Newton's steps. Where x splits the two kinds of unit, it is 1 or 0."""
    from scipy.special import expit, logit

    x, is_own = cohort.x, cohort.is_own
    sides = np.where(is_own, 1.0, -1.0)

    def losses(index: Floats) -> Floats:
        return (w * np.logaddexp(0, -sides * index)).sum(axis=1)

    index = np.repeat(logit((w @ is_own)[:, None]), len(x), axis=1)
    loss = losses(index)
    for _ in range(MOST_STEPS):
        is_split = ((sides * index > 0) | ~cohort.is_seen).all(axis=1)
        pi = expit(index)
        gradient = (w * (is_own - pi)) @ x * ~is_split[:, None]
        step = np.linalg.solve(_curvature(cohort, w, pi), gradient[:, :, None])[:, :, 0]
        move = step @ x.T
        for _ in range(MOST_HALVINGS):
            new_loss = losses(index + move)
            if not (overshoots := new_loss > loss + SOLVED).any():
                break
            move[overshoots] /= 2
        index, loss = index + move, new_loss
        if (gradient * step).sum(axis=1).max() < SOLVED:
            break
    return np.where(is_split[:, None], is_own, expit(index))
