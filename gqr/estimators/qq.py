"""Quantile on quantiles: Melly and Pons's note 12, and Pons's R package qqreg.

    Q(τ | x) of Q(u | x, group) = x₁'β(u, τ) + x₂'γ(u, τ)

Step 1 fits the quantile u in each group, and sorts each row's fitted values ŷ over u. Step 2 is the quantile
regression of those on all regressors, over the rows of all groups:

    δ̂(u, τ) = argmin Σ_g Σ_i ρ_τ(ŷ_gi(u) − x_gi'δ)

Errors come from the cluster bootstrap of step 2.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gqr import limits, options
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import DataError, GqrWarning, InferenceWarning, OptionError, listing
from gqr.estimators.md.panel_models import PanelRegression, pooled
from gqr.fitting.checks.group_quantiles import check_pairs, group_quantiles_for
from gqr.fitting.estimator import Estimator
from gqr.fitting.keywords import Given
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import BootstrapKeywords, GroupQuantilesKeyword
from gqr.formula.columns import CONSTANT
from gqr.formula.spec import Spec
from gqr.formula.terms import term_name
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.summaries import Quantile, Summaries, without_mean
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorbed_effects, orthonormal_dummies
from gqr.stage2.linear.iv import TwoStageLeastSquares
from gqr.stage2.linear.stacking import StackedSummaries
from gqr.stage2.linear.system import System
from gqr.stage2.quantile.exact import ExactRegression
from gqr.stage2.rounding import DOUBLE_ROUNDING
from gqr.stage2.solution import Solution, Ties

# The columns are held once here, and by each thread once in its batch and twice in the kernel's workspace.
COPIES = 4.0


@dataclass(frozen=True, kw_only=True)
class QuantileOnQuantiles(Estimator):
    group_quantiles: tuple[float, ...]

    keywords = (GroupQuantilesKeyword, BootstrapKeywords)
    default_group_weights = "size"
    has_bootstrap_errors = True
    needs_rows = True
    takes_thresholds = False

    @classmethod
    def read(cls, values: Given, settings: Settings) -> Self:
        return cls(group_quantiles=options.read_quantiles(values["group_quantiles"], "group_quantiles"))

    @property
    def name(self) -> str:
        return "QQ"

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        if spec.endogenous:
            raise OptionError(
                f"Quantile on quantiles has no instruments, so it cannot take the endogenous "
                f"{listing(map(term_name, spec.endogenous))}. For group quantiles with instruments, use gqr.chen."
            )
        super().check(spec, quantiles)
        if self.fitter.shares_slopes:
            raise OptionError(
                'Quantile on quantiles estimates how the micro slopes differ between groups, and with slopes="common" '
                'they do not. Use slopes="own", or gqr.chen.'
            )
        check_pairs(self.name, quantiles, self.group_quantiles)

    def group_outcomes(self, summaries: Summaries) -> Floats:
        """Each group's mean fitted value."""
        return summaries.chosen_fits[:, :, 0].copy()

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        weights = self.weights(groups)
        fixed_effects = absorbed_effects(groups, summaries.model_inputs.spec.absorbed)
        _refuse_too_many_dummies(fixed_effects)
        group_quantiles, on_size = group_quantiles_for(self, self.group_quantiles, len(groups), fixed_effects)
        # Least squares in place of step 2 is pooled MD. It tells which terms are identified, and what they rest on.
        twin = pooled(
            PanelRegression(
                StackedSummaries(summaries, weights, fixed_effects), clusters, gmm=False, has_group_weights=False
            )
        )

        fitted = _fitted_values(summaries)
        fitted[: len(without_mean(summaries.quantiles))].sort(axis=0)
        step_2 = RowRegression.of(summaries, fitted, twin.system, group_quantiles)

        cells = Cells.of(summaries.quantiles, group_quantiles)
        # The median's place among G groups has an error of √G / 2. On a heap twice that wide, few draws move the fit.
        are_tied = step_2.tie_counts() > np.sqrt(len(groups))
        return Solution(
            title="Quantile on quantiles",
            terms=twin.system.terms,
            cells=cells,
            values=step_2.values(),
            clusters=clusters,
            influences=(),
            observations=int(groups.sizes.sum()),
            absorbed=fixed_effects,
            refit=step_2.refit,
            refit_holds_rows=True,
            system=twin.system,
            linear_forms=(TwoStageLeastSquares().form(twin.system).repeated(len(group_quantiles)),),
            group_weights=self.weighting,
            ties=Ties(are_tied, np.tile(are_tied, (len(twin.system.terms), 1))),
            notes=(*on_size, *_tie_notes(are_tied, cells)),
        )


def _fitted_values(summaries: Summaries) -> Floats:
    """`(quantiles, rows)` at the rows that the summaries kept."""
    rows = summaries.rows
    assert rows is not None
    limits.check_memory(
        float(len(rows.shares)) * len(summaries.quantiles), "The rows' fitted values", "Ask for fewer quantiles."
    )
    coefficients = back_substitute(summaries.bases, summaries.chosen_fits)
    fitted = summaries.chosen_fits[:, :, 0].T.take(rows.group_of_row, axis=1)
    for coordinate, position in enumerate(summaries.varying, start=1):
        deviations = rows.columns[position] - summaries.means[rows.group_of_row, position]
        fitted += coefficients[:, :, coordinate].T.take(rows.group_of_row, axis=1) * deviations
    return fitted


@dataclass(frozen=True, kw_only=True)
class RowRegression:
    """Step 2. Its cells run over the outcomes, and within each over the group quantiles."""

    outcomes: Floats  # (quantiles, rows)
    columns: Floats  # (columns, rows) without the constant: the terms, and then any dummies for fe()
    weights: Floats  # (rows,)
    group_of_row: Ints
    group_quantiles: Floats
    reported: slice  # of the constant and the columns

    @classmethod
    def of(cls, summaries: Summaries, outcomes: Floats, system: System, group_quantiles: Sequence[float]) -> Self:
        """With the terms, the fixed effects and the group weights of a linear `system`."""
        rows = summaries.rows
        assert rows is not None
        positions = [summaries.columns.index(term) for term in system.terms if term != CONSTANT]
        effects = system.rows.fixed_effects
        dummies = orthonormal_dummies(np.ones(len(summaries.groups)), effects).T if effects else ()
        limits.check_memory(
            COPIES * len(rows.shares) * (len(positions) + len(dummies)),
            "A quantile regression over all rows",
            "Use fewer terms or coarser effects, or gqr.chen, which has one row for each group.",
        )
        columns = np.empty((len(positions) + len(dummies), len(rows.shares)))
        for column, position in zip(columns, positions, strict=False):
            varies = position in summaries.varying
            column[:] = rows.columns[position] if varies else summaries.means[rows.group_of_row, position]
        for column, dummy in zip(columns[len(positions) :], dummies, strict=True):
            column[:] = dummy[rows.group_of_row]
        return cls(
            outcomes=outcomes,
            columns=columns,
            weights=system.rows.sqrt_weights[rows.group_of_row] ** 2 * rows.shares,
            group_of_row=rows.group_of_row,
            group_quantiles=np.array(group_quantiles),
            reported=slice(1 if effects else 0, 1 + len(positions)),
        )

    @cached_property
    def _coefficients(self) -> Floats:
        """`(outcomes, group quantiles, 1 + columns)`"""
        regression = ExactRegression(self.columns, self.weights)
        return np.array([regression.fit(outcome, self.group_quantiles) for outcome in self.outcomes])

    def values(self) -> Floats:
        """`(terms, cells)`"""
        return self._coefficients.reshape(-1, 1 + len(self.columns)).T[self.reported]

    def tie_counts(self) -> Ints:
        """`(cells,)`: the groups that lie on the fit, beyond the one for each coefficient that any exact fit meets."""
        counts = []
        for outcome, by_group_quantile in zip(self.outcomes, self._coefficients, strict=True):
            for b in by_group_quantile:
                rounding = DOUBLE_ROUNDING * (abs(b[0]) + np.abs(b[1:]) @ np.abs(self.columns).max(axis=1))
                is_on_fit = np.abs(outcome - b[0] - b[1:] @ self.columns) <= rounding
                counts.append(len(np.unique(self.group_of_row[is_on_fit])) - len(b))
        return np.array(counts)

    def refit(self, multipliers: Floats) -> Floats:
        """The estimates with each group's weight multiplied by a positive number."""
        regression = ExactRegression(self.columns, self.weights * multipliers[self.group_of_row])
        by_cell = [
            regression.fit_near(outcome, quantile, guess)
            for outcome, guesses in zip(self.outcomes, self._coefficients, strict=True)
            for quantile, guess in zip(self.group_quantiles, guesses, strict=True)
        ]
        return np.transpose(by_cell)[self.reported]


def _tie_notes(are_tied: Bools, cells: Cells) -> Iterator[GqrWarning]:
    if tied := [key for key, is_tied in zip(cells.keys, are_tied, strict=True) if is_tied]:
        yield InferenceWarning(
            f"Many groups tie on QQ's fit at (quantile, group quantile) = {listing(tied)}, as with a rounded or "
            "top-coded outcome. Its estimates there jump between heaps, and by default have no errors or stars. "
            "For a rounded outcome use gqr.chen, which smooths both steps; or fit shares, with below= in gqr.md."
        )


def _refuse_too_many_dummies(fixed_effects: tuple[AbsorbedEffect, ...]) -> None:
    count = sum(effect.column_count - 1 for effect in fixed_effects)
    if count > limits.EFFECT_DUMMIES:
        raise DataError(
            f"A quantile regression cannot absorb effects, so QQ needs {count:,} dummies for fe(), and the limit "
            f"is {limits.EFFECT_DUMMIES}. Use coarser effects, or gqr.chen."
        )
