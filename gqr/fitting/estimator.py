"""What the pipeline asks of an estimator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import IdentificationError, NotApplicableError, OptionError, counted
from gqr.fitting.keywords import Given, with_defaults
from gqr.fitting.settings import Settings
from gqr.formula.spec import Spec
from gqr.formula.terms import term_name
from gqr.inference.infer import InferenceOptions
from gqr.sample.at_new_values import kept_context
from gqr.sample.groups import Groups
from gqr.stage1.fitters import EXACT, FirstStageFitter, Fitter
from gqr.stage1.summaries import Quantile, Summaries
from gqr.stage1.thresholds import are_thresholds
from gqr.stage2.clusters import Clusters
from gqr.stage2.group_effect import GroupEffect, usable_groups
from gqr.stage2.solution import Solution

WEIGHTING_RULES = ("equal", "size")


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """An estimator with its options. The pipeline calls `check`, `fitters`, `usable_groups`, then `fit`."""

    # `of` sets these three, from the call.
    group_weights: str | None = None  # a rule or a column, as the user gave it
    fitter: FirstStageFitter = EXACT  # of the first stage
    named_options: frozenset[str] = frozenset()  # one that the call leaves out may adapt to the data

    keywords: ClassVar[tuple[type, ...]] = ()  # the declarations of its own options
    default_group_weights: ClassVar[str] = "equal"
    # Whether it uses the groups in which a group-level column varies.
    uses_every_group: ClassVar[bool] = True
    # Whether its solution has no influences, so that its errors are drawn from `refit`.
    has_bootstrap_errors: ClassVar[bool] = False
    needs_rows: ClassVar[bool] = False  # `summaries.rows`
    takes_instrumented_slopes: ClassVar[bool] = False
    takes_thresholds: ClassVar[bool] = True

    @classmethod
    def of(cls, given: Given, settings: Settings) -> "Estimator":
        """The estimator that one call asks for."""
        estimator = cls.read(with_defaults(given, *cls.keywords), settings)
        return replace(
            estimator,
            group_weights=settings.sample.group_weights,
            fitter=settings.first_stage.fitter,
            named_options=frozenset(given),
        )

    @classmethod
    def read(cls, values: Given, settings: Settings) -> "Estimator":
        """Check its own options. `values` has one for each of its `keywords`."""
        return cls()

    @property
    @abstractmethod
    def name(self) -> str:
        """For the head of a column."""

    @property
    def gains_from_correction(self) -> bool:
        """If not, bias_correction="auto" leaves its first stage plain."""
        return True

    def offered(self, corrected: FirstStageFitter) -> Self:
        """With a corrected first stage, if it gains from one."""
        return replace(self, fitter=corrected) if self.gains_from_correction else self

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        """Refuse what is wrong whatever the data hold."""
        if are_thresholds(quantiles) and not self.takes_thresholds:
            raise OptionError(
                f"{self.name} takes quantiles across groups, and the groups' shares under a threshold tie, at 0, 1 and "
                "other fractions, so that those quantiles jump or do not move. With below=, use gqr.md or gqr.clp."
            )
        if spec.endogenous and not spec.instruments:
            raise IdentificationError(
                f"The model is not identified: it has {counted(len(spec.endogenous), 'endogenous term')} "
                f"({', '.join(map(term_name, spec.endogenous))}) and 0 instruments. "
                'Only model="hausman_taylor" needs none.'
            )

    def fitters(self, quantiles: tuple[Quantile, ...]) -> tuple[Fitter, ...]:
        """The first stages that `fit` will look for in the summaries."""
        return (self.fitter,)

    def usable_groups(self, summaries: Summaries) -> Summaries:
        """Without the groups that it cannot use."""
        return summaries

    @abstractmethod
    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        """The second stage."""

    @property
    def estimand(self) -> str | None:
        """For a table's note, if its effects are not on quantiles within groups."""
        return None

    def group_outcomes(self, summaries: Summaries) -> Floats | None:
        """`(groups, quantiles)`: the one value of each group that it explains, for a table's `baseline`."""
        return None

    def untreated_groups(self, summaries: Summaries) -> Bools | None:
        """For that `baseline` too, if the treatment is no column of the formula."""
        return None

    def for_population(self) -> "Estimator":
        """Itself, or a version whose terms say how each person's outcome moves. Most estimators have none."""
        raise NotApplicableError(
            f"population() needs a treatment's average effect at each quantile within groups, which {self.name} does "
            "not give. Use gqr.md, gqr.clp or gqr.did."
        )

    @property
    def weighting(self) -> str:
        """The rule or the column that weights the groups."""
        return self.group_weights or self.default_group_weights

    def weights(self, groups: Groups) -> Floats:
        """Each group's, scaled to a mean of one, which changes no estimate and keeps squares in range."""
        if self.weighting == "equal":
            return np.ones(len(groups))
        weights = groups.weight_sums if self.weighting == "size" else groups.numbers[self.weighting]
        return weights / weights.mean()


@dataclass(frozen=True, kw_only=True)
class GroupEffectEstimator(Estimator):
    """One that regresses a single effect of each group on the group-level regressors."""

    effect: GroupEffect = GroupEffect()  # noqa: RUF009 (it is frozen)

    uses_every_group = False

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        super().check(spec, quantiles)
        if self.effect.is_slope and self.fitter.shares_slopes:
            term = self.effect.term
            raise OptionError(
                f'With slopes="common" every group has the same slope for {term}, so effect={term!r} has nothing to '
                f'explain. Use slopes="own", or fit its interaction with the treatment as a micro term in gqr.md.'
            )

    def group_outcomes(self, summaries: Summaries) -> Floats:
        return self.effect.point(summaries).effects(summaries)

    def usable_groups(self, summaries: Summaries) -> Summaries:
        row_weights = summaries.model_inputs.weights
        if row_weights and not self.group_weights and not summaries.groups.weights_vary.any():
            raise OptionError(
                f"The weights {row_weights!r} are constant within every group, so they would change nothing: "
                f'CLP and Chen weight groups equally. Pass group_weights="{row_weights}" or "size" to weight the '
                'groups, or "equal".'
            )
        return usable_groups(summaries, self.effect)


@dataclass(frozen=True)
class FittedModel:
    """What a fit keeps so that it can be made again at other quantiles."""

    estimator: Estimator
    summaries: Summaries  # without its fits and rows
    inference: InferenceOptions

    @classmethod
    def of(cls, estimator: Estimator, summaries: Summaries, inference: InferenceOptions) -> Self:
        model_inputs = replace(summaries.model_inputs, context=kept_context(summaries.model_inputs))
        return cls(estimator, replace(summaries, model_inputs=model_inputs, fits={}, rows=None), inference)
