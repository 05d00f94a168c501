"""Melly and Pons (2025), "Minimum distance estimation of quantile panel data models".

    Q(τ | x, v) = x₁'β(τ) + x₂'γ(τ) + α_g(τ)

Step 1 fits the quantile τ in each group. Step 2 is IV or GMM of the fitted values ŷ on all regressors:

    δ̂(τ) = (X'Z W Z'X)⁻¹ X'Z W Z'ŷ(τ)

The models, in `panel_models.py`, differ in the instruments Z that stand for the micro regressors x₁.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from gqr import options
from gqr.arrays import Floats
from gqr.errors import GqrWarning, IdentificationError, NotApplicableError, OptionError, SpecificationWarning, listing
from gqr.estimators.md.common_slopes import fit_with_common_slopes
from gqr.estimators.md.panel_models import MODELS, PanelModel, PanelRegression
from gqr.fitting.estimator import Estimator
from gqr.fitting.keywords import Given, Option
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import GmmKeyword
from gqr.formula.spec import Spec
from gqr.inference.instruments.group_strength import refuse_weak_within_groups
from gqr.stage1.fitters import VARIANCES, Fitter
from gqr.stage1.summaries import Quantile, Summaries, are_means
from gqr.stage1.thresholds import are_thresholds
from gqr.stage2.clusters import Clusters
from gqr.stage2.endogenous_within import refuse_endogenous_variation
from gqr.stage2.fixed_effects.absorb import absorbed_effects
from gqr.stage2.linear.stacking import StackedSummaries
from gqr.stage2.linear.within_group import endogenous_within, instruments_within, is_identified_somewhere
from gqr.stage2.solution import Solution


class MdKeywords(GmmKeyword, total=False):
    model: Annotated[
        str,
        Option(
            "pooled",
            "str",
            f"The panel model: {', '.join(MODELS)}. To name one asserts that an endogenous term's "
            'variation within groups is exogenous, or under slopes="instrumented" that its instruments are strong '
            "enough there; otherwise such a term is refused.",
            flag=tuple(MODELS),
        ),
    ]


@dataclass(frozen=True, kw_only=True)
class MinimumDistance(Estimator):
    model: PanelModel
    gmm: bool

    keywords = (MdKeywords,)
    default_group_weights = "size"
    takes_instrumented_slopes = True

    @classmethod
    def read(cls, values: Given, settings: Settings) -> Self:
        chosen = MODELS[options.read_choice(values["model"], "model", MODELS)]
        gmm = chosen.gmm_by_default if values["gmm"] is None else options.read_flag(values["gmm"], "gmm")
        if gmm and not chosen.allows_gmm:
            raise OptionError(f'model="{chosen.option}" has its own weights, so gmm=True does not apply.')
        return cls(model=chosen, gmm=gmm)

    @property
    def name(self) -> str:
        return "MD" if self.model.is_default else f"MD {self.model.title}"

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        model = self.model
        if self.fitter.shares_slopes and not model.allows_common_slopes:
            raise OptionError(
                f'model="{model.option}" is another way to estimate the micro slopes, but slopes="common" takes them '
                'from the first stage. Use model="pooled" or "within", or slopes="own".'
            )
        if self.fitter.instruments_slopes:
            _check_instrumented(model, spec)
        if not model.instruments_endogenous:
            super().check(spec, quantiles)
        elif not spec.endogenous:
            raise OptionError(
                f'model="{model.option}" needs the terms that are correlated with the group effect in the third '
                'part, as in "y ~ x1 | female | x2 + educ ~ 0". With none, use model="random".'
            )
        if model.needs_variances and are_thresholds(quantiles):
            raise OptionError(
                f'model="{model.option}" weights groups by the variance of their quantile fits, and below= fits no '
                'quantile. Use model="within" or "random".'
            )
        if model.needs_variances and ("mean" in quantiles or self.group_weights):
            raise OptionError(
                f'model="{model.option}" weights groups by the variance of their quantile fits, so it takes neither '
                'group_weights nor "mean" in quantiles.'
            )
        if spec.endogenous and not model.takes_endogenous:
            raise OptionError(f'model="{model.option}" has instruments for exogenous terms only. Use model="random".')

    def fitters(self, quantiles: tuple[Quantile, ...]) -> tuple[Fitter, ...]:
        return (self.fitter, VARIANCES) if self.model.needs_variances else (self.fitter,)

    def usable_groups(self, summaries: Summaries) -> Summaries:
        if self.fitter.instruments_slopes:
            return _with_instrumented_fits(summaries)
        if not self.model.needs_variances:
            return summaries
        is_perfect = np.isnan(summaries.fits[VARIANCES][:, :, 0, 0].sum(axis=1))
        return summaries.without(is_perfect, "the group's fit is perfect, so it has no variance to weight by")

    def for_population(self) -> Self:
        if self.fitter.instruments_slopes:
            raise NotApplicableError(
                'population() ranks each person by a plain regression in the group, but slopes="instrumented" says '
                "that a regressor there is endogenous, and so those ranks would be wrong."
            )
        return self

    def group_outcomes(self, summaries: Summaries) -> Floats:
        """Each group's mean fitted value."""
        return summaries.chosen_fits[:, :, 0].copy()

    def _takes_choices_as_random_unasked(self, summaries: Summaries) -> bool:
        """To name a model is to accept its assumptions. A mean with group-level instruments is plain 2SLS."""
        is_2sls = are_means(summaries.quantiles) and not instruments_within(summaries)
        return not ("model" in self.named_options or self.fitter.instruments_slopes or is_2sls)

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        if self._takes_choices_as_random_unasked(summaries):
            refuse_endogenous_variation(summaries)
        if "model" not in self.named_options:
            refuse_weak_within_groups(summaries)
        groups = summaries.groups
        title = f"Melly-Pons minimum distance, {self.model.title}"
        if self.fitter.shares_slopes:
            weights = self.weights(groups)
            return fit_with_common_slopes(
                summaries, clusters, weights=weights, weighting=self.weighting, gmm=self.gmm, title=title
            )
        stack = StackedSummaries(
            summaries, self.weights(groups), absorbed_effects(groups, summaries.model_inputs.spec.absorbed)
        )
        panel = PanelRegression(stack, clusters, gmm=self.gmm, has_group_weights=self.group_weights is not None)
        stage = self.model.second_stage(panel)
        solution = Solution.of_linear(
            stage,
            summaries,
            title=title,
            observations=int(groups.sizes.sum()),
            group_weights="estimated" if stage.has_estimated_weights else self.weighting,
            notes=(*_within_exogeneity_note(summaries, self.model), *_pooled_variances_note(summaries, self.model)),
        )
        return solution.with_first_stage_error(summaries)


def _check_instrumented(model: PanelModel, spec: Spec) -> None:
    if not spec.instruments:
        raise OptionError(
            'slopes="instrumented" needs an endogenous term and its instruments in the third part, as in '
            '"y ~ age | policy | schooling ~ quarter".'
        )
    if model.needs_variances or not model.uses_group_slopes:
        cause = (
            "weights groups by the variance of their plain fits" if model.needs_variances else "uses no group's slopes"
        )
        raise OptionError(
            f'model="{model.option}" {cause}, so it does not take slopes="instrumented". Use model="pooled".'
        )


def _with_instrumented_fits(summaries: Summaries) -> Summaries:
    """Without the groups whose equations have no solution at some quantile."""
    if not endogenous_within(summaries):
        raise IdentificationError(
            'slopes="instrumented" has nothing to instrument: no endogenous term has a slope of its own within groups. '
            'For a group-level treatment, use slopes="own".'
        )
    if not instruments_within(summaries):
        raise IdentificationError(
            'slopes="instrumented" needs an instrument that varies within groups, beyond the regressors, and there is '
            'none. Use coarser groups; or slopes="own", which takes the variation within groups as exogenous.'
        )
    if not is_identified_somewhere(summaries):
        raise IdentificationError(
            f'slopes="instrumented" needs as many instruments as endogenous terms within a group, and no group has '
            f"them: it must instrument {listing(endogenous_within(summaries))} by "
            f"{listing(instruments_within(summaries))} alone. Add instruments that vary within groups."
        )
    is_unsolved = np.isnan(summaries.chosen_fits.sum(axis=(1, 2)))
    return summaries.without(is_unsolved, "the group's instrumented regression has no solution")


def _within_exogeneity_note(summaries: Summaries, model: PanelModel) -> tuple[GqrWarning | str, ...]:
    varying = [column for column in summaries.varying_columns if column.role == "endogenous"]
    is_2sls = model.is_default and are_means(summaries.quantiles) and not instruments_within(summaries)
    if not varying or summaries.fitter.instruments_slopes or is_2sls:
        return ()
    note = f"{listing(varying)} varies within groups, and that part of its variation is assumed exogenous (Remark 4)."
    if not is_identified_somewhere(summaries):
        return (note,)
    terms = listing(dict.fromkeys(column.term for column in instruments_within(summaries)))
    other_model = ' with model="pooled"' if model.needs_variances or not model.uses_group_slopes else ""
    remedy = f'To instrument it there by {terms}, pass slopes="instrumented"{other_model}.'
    return (SpecificationWarning(f"{note} {remedy}"),)


def _pooled_variances_note(summaries: Summaries, model: PanelModel) -> tuple[str, ...]:
    if not (model.needs_variances and summaries.fitter.corrects_bias):
        return ()
    return (
        "The variances that weight the groups are pooled, since in small groups their own would bias the estimates. "
        "bias_correction=False gives each group its own.",
    )
