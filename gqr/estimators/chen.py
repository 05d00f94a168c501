"""Chen (2022), quantile regression with group-level treatments: quantiles within and between groups.

    Q(u | z, x, U_g) = z'γ(u) + x'β(u, U_g)

Step 1 fits the smoothed quantile u in each group, and keeps one coefficient α̂_g(u). Step 2 finds the
quantile τ of those effects across groups, with instruments w_g (x_g itself if it is exogenous):

    Σ_g (K((x_g'b − α̂_g(u)) / h) − τ) w_g = 0

This is equation (4.1) with the sign inside K reversed; as printed, it estimates the quantile 1 − τ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from gqr import limits, options
from gqr.arrays import Floats
from gqr.errors import DataError, GqrWarning, InferenceWarning, OptionError, listing
from gqr.fitting.checks.group_quantiles import check_pairs, group_quantiles_for
from gqr.fitting.estimator import GroupEffectEstimator
from gqr.fitting.keywords import Given, Option
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import EffectKeywords, GroupQuantilesKeyword
from gqr.formula.spec import Spec
from gqr.stage1.bandwidths import KERNELS, Smoothing
from gqr.stage1.fitters import EXACT, Fitter, Smoothed
from gqr.stage1.summaries import MEAN, Quantile, Summaries, has_mean_too
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorbed_effects
from gqr.stage2.group_effect import GroupEffect
from gqr.stage2.linear.outcomes import Outcomes
from gqr.stage2.linear.stacking import between_system
from gqr.stage2.linear.system import System
from gqr.stage2.quantile.smoothed import SmoothedStage
from gqr.stage2.reassignment import FormulaReassignment
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# Up to about this many, dummies are quicker as dense columns than as sparse ones.
DENSE_DUMMIES = 60


class ChenKeywords(GroupQuantilesKeyword, total=False):
    bandwidth: Annotated[
        str | float | tuple[str | float, str | float],
        Option(
            "auto",
            '"auto", "conquer", float, or a pair of those',
            'For smoothing: "conquer" is the paper\'s rule, and "auto" the same in the outcome\'s units. A pair is for '
            "the first stage and the second.",
            flag="values",
        ),
    ]
    kernel: Annotated[str, Option("gaussian", '"gaussian" or "epanechnikov"', "For smoothing.", flag=tuple(KERNELS))]
    bandwidth_scale: Annotated[
        float, Option(1.0, "float", "Multiplies the second stage's rule: the paper's c0.", flag="number")
    ]


@dataclass(frozen=True, kw_only=True)
class Chen(GroupEffectEstimator):
    group_quantiles: tuple[float, ...]
    within: Smoothing
    between: Smoothing
    threads: ThreadOptions

    keywords = (EffectKeywords, ChenKeywords)
    takes_thresholds = False

    @classmethod
    def read(cls, values: Given, settings: Settings) -> Self:
        within, between = _read_smoothing(values["bandwidth"], values["kernel"], values["bandwidth_scale"])
        return cls(
            effect=GroupEffect(values["effect"], values["at"]),
            group_quantiles=options.read_quantiles(values["group_quantiles"], "group_quantiles"),
            within=within,
            between=between,
            threads=settings.threads.silent(),
        )

    @property
    def name(self) -> str:
        return "Chen"

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        super().check(spec, quantiles)
        check_pairs(self.name, quantiles, self.group_quantiles)
        if not self._smooths_step_1(quantiles) and self.within.rule not in ("auto", self.between.rule):
            raise OptionError(
                'With quantiles="mean", slopes="common" or bias_correction=True the first stage is not smoothed. '
                "Give one bandwidth, not a pair."
            )

    @property
    def gains_from_correction(self) -> bool:
        """A bandwidth for step 1 alone asks for it to be smoothed, and a corrected one is not."""
        return self.within.rule in ("auto", self.between.rule)

    def _smooths_step_1(self, quantiles: tuple[Quantile, ...]) -> bool:
        return quantiles != MEAN and self.fitter == EXACT

    def fitters(self, quantiles: tuple[Quantile, ...]) -> tuple[Fitter, ...]:
        return (self.fitter, Smoothed(self.within) if self._smooths_step_1(quantiles) else self.fitter)

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        point = self.effect.point(summaries)
        exact, smoothed = (point.effects(summaries, step_1) for step_1 in self.fitters(summaries.quantiles))

        fixed_effects = absorbed_effects(groups, summaries.model_inputs.spec.absorbed)
        _refuse_too_many_dummies(fixed_effects)
        group_quantiles, on_size = group_quantiles_for(self, self.group_quantiles, len(groups), fixed_effects)
        # Step 2 makes sparse dummies of any effects that the system absorbs.
        are_few = sum(effect.column_count for effect in fixed_effects) <= DENSE_DUMMIES
        outcomes = np.hstack([exact, smoothed])
        system = between_system(summaries, outcomes, self.weights(groups), fixed_effects, as_dummies=are_few)
        system = _smoothed_unless_perfect(system)
        # Theorem 3's covariance, τ(1−τ)Σww', is for independent groups of equal weight.
        theorem_holds = clusters.are_groups and self.weighting == "equal" and not self.fitter.shares_slopes
        step_2 = SmoothedStage(
            system=system,
            group_quantiles=group_quantiles,
            smoothing=self.between,
            clusters=clusters,
            use_theorem=theorem_holds,
            threads=self.threads,
            has_mean_too=has_mean_too(summaries.quantiles),
        )
        values, influences = step_2.values_and_influences()

        cells = Cells.of(summaries.quantiles, group_quantiles)
        solution = Solution(
            title="Chen's smoothed quantile regression within and across groups",
            terms=system.terms,
            cells=cells,
            values=values,
            clusters=clusters,
            influences=influences,
            observations=len(groups),
            absorbed=fixed_effects,
            refit=step_2.refit,
            refit_many=step_2.refit_many if step_2.is_dense else None,
            reassignment=FormulaReassignment.of(step_2, summaries),
            system=system,
            linear_forms=(step_2.linear_form(),),
            group_weights=self.weighting,
            point=point.text,
            variance_formula="Chen's Theorem 3" if theorem_holds else None,
            notes=(*point.notes, *on_size, *_unsolved_notes(cells, values)),
        )
        return solution.with_first_stage_error(summaries, point.vector, borrowed=point.borrowed, respond=step_2.respond)


def _read_smoothing(bandwidth: Any, kernel: Any, scale: Any) -> tuple[Smoothing, Smoothing]:
    """For step 1 and for step 2."""
    kernel = options.read_choice(kernel, "kernel", KERNELS)
    scale = options.read_number(scale, "bandwidth_scale", positive=True)
    rules = [_read_rule(rule) for rule in options.as_list(bandwidth)]
    if len(rules) not in (1, 2):
        raise OptionError('bandwidth is "auto", "conquer", a number, or a pair of those for the two stages.')
    between = Smoothing(rules[-1], kernel, scale)
    if scale != 1 and between.is_fixed:
        raise OptionError("bandwidth_scale scales the second stage's rule, but bandwidth fixes that. Give one of them.")
    return Smoothing(rules[0], kernel), between


def _read_rule(rule: Any) -> Any:
    if isinstance(rule, str):
        return options.read_choice(rule, "bandwidth", ("auto", "conquer"))
    return options.read_number(rule, "bandwidth", positive=True)


def _smoothed_unless_perfect(system: System) -> System:
    """Of outcomes that are the exact effects and then the smoothed ones, keep one for each quantile.

    Where the exact effects are fitted perfectly, as on a top code, all variation in the smoothed ones is the
    smoothing's own, and would earn stars.
    """
    count = system.y.shape[1] // 2
    chosen = np.arange(count) + np.where(system.fits_perfectly()[:count], 0, count)
    return replace(system, outcomes=Outcomes(system.y[:, chosen]), outcome_rounding=system.outcome_rounding[chosen])


def _refuse_too_many_dummies(fixed_effects: tuple[AbsorbedEffect, ...]) -> None:
    """One effect's cross-product is diagonal. The others' can fill in when it is eliminated."""
    count = sum(sorted(effect.column_count for effect in fixed_effects)[:-1])
    if count > limits.SPARSE_DUMMIES:
        raise DataError(
            f"A quantile regression cannot absorb effects, so Chen needs {count:,} dummies for fe() besides those of "
            f"its largest effect, and the limit is {limits.SPARSE_DUMMIES:,}. Use coarser effects, or CLP or MD."
        )


def _unsolved_notes(cells: Cells, values: Floats) -> Iterator[GqrWarning]:
    """Even if no cell is solved this is no error, which would cost `compare` its other methods."""
    if unsolved := [key for key, value in zip(cells.keys, values[0], strict=True) if np.isnan(value)]:
        yield InferenceWarning(
            "Chen's equations have no solution that could be found at (quantile, group quantile) = "
            f"{listing(unsolved)}. Weak instruments or few groups cause this; a larger bandwidth_scale may help. "
            "Those cells are NaN."
        )
