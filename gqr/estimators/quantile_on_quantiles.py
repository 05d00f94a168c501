"""Quantile on quantiles: Melly and Pons's note 12, and Pons's R package qqreg.

    Q(τ | x) of Q(u | x, group) = x₁'β(u, τ) + x₂'γ(u, τ)

Step 1 fits the quantile u in each group, and sorts each row's fitted values ŷ over u. Step 2 is the quantile
regression of those on all regressors, over the rows of all groups:

    δ̂(u, τ) = argmin Σ_g Σ_i ρ_τ(ŷ_gi(u) − x_gi'δ)

Errors come from the cluster bootstrap of step 2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gqr import limits, options
from gqr.arrays import Floats
from gqr.errors import DataError, GqrWarning, InferenceWarning, OptionError, listing
from gqr.estimators import group_quantiles as across
from gqr.estimators.estimator import Estimator
from gqr.estimators.panel_models import Panel, pooled
from gqr.estimators.shared_options import read_one_column
from gqr.formula.spec import Spec
from gqr.formula.terms import term_name
from gqr.stage1.summaries import Quantile, Summaries, without_mean
from gqr.stage2.absorb import AbsorbedEffect, absorbed_effects
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear import TwoStageLeastSquares
from gqr.stage2.over_rows import RowRegression, fitted_values
from gqr.stage2.solution import Solution
from gqr.stage2.stacking import Stack


@dataclass(frozen=True, kw_only=True)
class QuantileOnQuantiles(Estimator):
    group_quantiles: tuple[float, ...]

    default_group_weights = "size"
    has_bootstrap_errors = True
    needs_rows = True

    @classmethod
    def read(cls, *, group_quantiles: Any, group_weights: Any) -> Self:
        return cls(
            group_quantiles=options.read_quantiles(group_quantiles, "group_quantiles"),
            group_weights=read_one_column(group_weights, "group_weights"),
        )

    @property
    def name(self) -> str:
        return "QQ"

    @property
    def takes_common_slopes(self) -> bool:
        return False

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        if spec.endogenous:
            raise OptionError(
                f"Quantile on quantiles has no instruments, so it cannot take the endogenous "
                f"{listing(map(term_name, spec.endogenous))}. For group quantiles with instruments, use gqr.chen."
            )
        super().check(spec, quantiles)
        if self.first_stage.shares_slopes:
            raise OptionError(
                'Quantile on quantiles estimates how the micro slopes differ between groups, and with slopes="common" '
                'they do not. Use slopes="own", or gqr.chen.'
            )
        across.check_pairs(self.name, quantiles, self.group_quantiles)

    def group_outcomes(self, summaries: Summaries) -> Floats:
        """Each group's mean fitted value."""
        return summaries.chosen_fits[:, :, 0].copy()

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        weights = self.weights(groups)
        fixed_effects = absorbed_effects(groups, summaries.request.spec.absorbed)
        _refuse_too_many_dummies(fixed_effects)
        # Least squares in place of step 2 is pooled MD. It tells which terms are identified, and what they rest on.
        twin = pooled(Panel(Stack(summaries, weights, fixed_effects), clusters, gmm=False, has_group_weights=False))

        fitted = fitted_values(summaries)
        fitted[: len(without_mean(summaries.quantiles))].sort(axis=0)
        step_2 = RowRegression.of(summaries, fitted, twin.system, self.group_quantiles)

        cells = Cells.of(summaries.quantiles, self.group_quantiles)
        size_notes = across.size_notes(self.name, self.group_quantiles, len(groups), fixed_effects)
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
            linear_forms=(TwoStageLeastSquares().form(twin.system).repeated(len(self.group_quantiles)),),
            group_weights=self.weighting,
            notes=(*size_notes, *_tie_notes(step_2, cells, len(groups))),
        )


def _tie_notes(step_2: RowRegression, cells: Cells, group_count: int) -> Iterator[GqrWarning]:
    """The median's place among G groups has an error of √G / 2. On a heap twice that wide, few draws move the fit."""
    tie_counts = step_2.tie_counts()
    tied = [key for key, count in zip(cells.keys, tie_counts, strict=True) if count > np.sqrt(group_count)]
    if tied:
        yield InferenceWarning(
            f"Many groups tie on QQ's fit at (quantile, group quantile) = {listing(tied)}, as with a rounded or "
            "top-coded outcome. Its estimates there jump between heaps, and their errors and stars cannot be trusted. "
            "For a rounded outcome use gqr.chen, which smooths both steps; otherwise avoid those quantiles."
        )


def _refuse_too_many_dummies(fixed_effects: tuple[AbsorbedEffect, ...]) -> None:
    count = sum(effect.column_count - 1 for effect in fixed_effects)
    if count > limits.EFFECT_DUMMIES:
        raise DataError(
            f"A quantile regression cannot absorb effects, so QQ needs {count:,} dummies for fe(), and the limit "
            f"is {limits.EFFECT_DUMMIES}. Use coarser effects, or gqr.chen."
        )
