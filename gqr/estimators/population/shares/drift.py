"""Shares that the formula's other terms would give if they moved all of a group's outcomes alike.

A common drift moves many people past a threshold where a group is dense there, and few where it is not. So units that
start apart lack parallel trends in shares even if they have them in outcomes. The refit therefore explains

    1{y < t} − Φ(c_t − μ_g)

where μ_g is the group's level on a probit scale, as the fixed effects and the terms that stay unchanged predict it. The
squared deviations get the same treatment. The effect on each share stays free, and in a plain trial μ_g is constant, so
that nothing changes. This is gqr's own, and has no published theory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.estimators.did.rollout import rollout_of
from gqr.estimators.population.scenarios.changes import Change
from gqr.estimators.population.shares.bins import Bins, closed
from gqr.stage1.summaries import Summaries
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorb, absorbed_effects
from gqr.stage2.solution import Solution

# The levels and the cuts are found in turn. Each round leaves about the share of the variance that lies between groups.
ROUNDS = 10
# Either is read off a curve through so many points, which ends this many standard deviations past the other.
POINTS = 201
REACH = 4.0
# So many of their quantiles stand for the groups' levels, or for their residuals.
TYPICAL = 50
# Of the spline in μ. The shares are so smooth in it that more change no printed digit.
KNOTS = 41
# A column that the fixed effects leave less of than this share is absorbed, and so is a combination of columns.
COLLINEAR = 1e-8


@dataclass(frozen=True)
class _LevelModel:
    """Least squares across groups on the fixed effects and the group-level terms."""

    columns: Floats  # (groups, terms) the changed ones less the values at which they are held
    is_changed: Bools  # (terms,) these are left out of a prediction
    effects: tuple[AbsorbedEffect, ...]
    roots: Floats  # (groups, 1) of the weights

    @classmethod
    def of(cls, summaries: Summaries, changes: Sequence[Change], weights: Floats) -> Self:
        is_regressor = [own.role != "instrument" and summaries.coordinate(own) is None for own in summaries.columns]
        columns = summaries.means[:, is_regressor]
        names = [column.name for column in compress(summaries.columns, is_regressor)]
        is_changed = np.isin(names, [name for change in changes for name in change.terms])
        origins = columns.min(axis=0)
        origins[is_changed] = _held_values(columns[:, is_changed], list(compress(names, is_changed)), changes)
        columns = columns - origins
        if summaries.model_inputs.rollout:
            times = rollout_of(summaries).event_time
            dummies = times[:, None] == np.unique(times[times >= 0])
            columns, is_changed = np.hstack([columns, dummies]), np.append(is_changed, [True] * dummies.shape[1])
        effects = absorbed_effects(summaries.groups, summaries.model_inputs.spec.absorbed)
        constant = AbsorbedEffect("", np.zeros(len(columns), np.int64))
        return cls(columns, is_changed, effects or (constant,), np.sqrt(weights)[:, None])

    def split(self, levels: Floats) -> tuple[Floats, Floats]:
        """The prediction without the changed terms, and the residual."""
        weighted = self.roots * levels[:, None]
        residuals = (self._residuals(weighted) / self.roots)[:, 0]
        return levels - residuals - self._changed @ (self._to_changed @ weighted)[:, 0], residuals

    def traced_back(self, slopes: Floats) -> Floats:
        """Derivatives `(groups, any)` by the levels, from those by the predictions."""
        through_changed = self._to_changed.T @ (self._changed.T @ slopes)
        return slopes - self.roots * (self._residuals(slopes / self.roots) + through_changed)

    def _residuals(self, weighted: Floats) -> Floats:
        within, inverse = self._solved
        weighted = absorb(weighted, self.roots[:, 0], self.effects)
        return weighted - within @ (inverse @ weighted)

    @property
    def _changed(self) -> Floats:
        return self.columns[:, self.is_changed]

    @property
    def _to_changed(self) -> Floats:
        return self._solved[1][self.is_changed]

    @cached_property
    def _solved(self) -> tuple[Floats, Floats]:
        """The weighted columns without the effects, and the map from weighted levels to their coefficients."""
        weighted = self.roots * self.columns
        norms = np.linalg.norm(weighted, axis=0)
        norms[norms == 0] = 1.0
        within = absorb(weighted, self.roots[:, 0], self.effects)
        within[:, np.linalg.norm(within, axis=0) <= COLLINEAR * norms] = 0.0
        return within, np.linalg.pinv(within / norms, COLLINEAR) / norms[:, None]


def _held_values(columns: Floats, names: Sequence[str], changes: Sequence[Change]) -> Floats:
    """Of the changed terms, in μ: those that a scenario gives everyone, or else zeros; within the data's range.

    The fit then estimates the effect against that state, however the treatment is coded. They cannot differ between
    groups, or μ would take up the effect. Of two such scenarios, the one that more groups are in is nearer the data.
    """
    states = [[own.constants[name] for name in names] for own in changes if set(names) <= set(own.constants)]
    state = max(states, key=lambda own: (columns == own).all(axis=1).sum(), default=[0.0] * len(names))
    return np.clip(state, columns.min(axis=0), columns.max(axis=0))


@dataclass(frozen=True)
class Drift:
    model: _LevelModel
    # (groups, cells): the shares that μ predicts, and then the squared deviations within and between groups
    expected: Floats
    slopes: Floats  # their derivatives by μ
    residuals: Floats  # (groups,) the groups' own levels less the whole model's

    @classmethod
    def of(
        cls,
        summaries: Summaries,
        shares: Floats,
        changes: Sequence[Change],
        weights: Floats,
        bins: Bins,
        in_shares: bool,
    ) -> Self:
        """`shares` `(groups, thresholds)` are the observed ones, and `weights` the groups' in the fit.

        Unless it is `in_shares`, the drift is allowed for in the squared deviations alone.
        """
        from scipy.interpolate import CubicSpline
        from scipy.special import ndtr

        model = _LevelModel.of(summaries, changes, weights)
        own_levels, cuts = _probit_levels(shares, summaries.effective_sizes)
        levels, residuals = model.split(own_levels)
        grid = np.linspace(levels.min() - 1, levels.max() + 1, KNOTS)
        # (knots, typical, thresholds): the groups' own levels scatter about μ.
        scattered = ndtr(cuts - np.add.outer(grid, _typical(residuals))[:, :, None])
        means, squares = np.moveaxis(np.diff(closed(scattered)) @ bins.moments.T, -1, 0)
        by_cell = np.dstack([scattered * in_shares, squares - means**2, means**2]).mean(axis=1)
        curve = CubicSpline(grid, by_cell)
        return cls(model, curve(levels), curve(levels, 1), residuals)

    def influences(self, solution: Solution, doses: Floats) -> Floats:
        """`(cells, groups)`: each group's, through μ, on the effects times `doses` `(terms,)`."""
        slopes = self.slopes
        by_form = [
            np.repeat(form.weights_on_quantiles(doses[None])[: len(slopes)], len(form.outcome_rounding), axis=1)
            for form in solution.linear_forms
        ]
        return -self.model.traced_back(np.hstack(by_form) * slopes).T * self.residuals


def _probit_levels(shares: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Levels that give each group its mean rank, and cuts that give each threshold its share over all groups."""
    from scipy.special import ndtr, ndtri

    pooled = shares.mean(axis=0)
    masses = np.diff(closed(pooled))
    weights = masses[:-1] + masses[1:]
    # One more row, like those of all groups, keeps the level of a group that is wholly on a floor finite.
    scores = (sizes * (shares @ weights) + pooled @ weights) / (sizes + 1)
    cuts = ndtri(pooled).clip(-REACH, REACH)
    for _ in range(ROUNDS):
        grid = np.linspace(cuts.max() + REACH, cuts.min() - REACH, POINTS)
        levels = np.interp(scores, ndtr(cuts - grid[:, None]) @ weights, grid)
        grid = np.linspace(levels.min() - REACH, levels.max() + REACH, POINTS)
        cuts = np.interp(pooled, ndtr(grid[:, None] - _typical(levels)).mean(axis=1), grid)
    return levels, cuts


def _typical(values: Floats) -> Floats:
    return np.quantile(values, (np.arange(TYPICAL) + 0.5) / TYPICAL)
