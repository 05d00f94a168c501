"""CLP with random coefficients: Appendix F.2 of their March 2015 draft, after Masten and Torgovitsky (2014).

    α_g(u) = x_g'β_g(u)                                                                 (21)

One continuous regressor is endogenous, and rises in a scalar v_g. Given the group's rank R_g in that regressor, which
stands for v_g, x_g is independent of β_g. So least squares at each rank r, averaged over r, gives E β_g(u):

    β̂(u) = ∫ (Σ_g k_g(r) x_g x_g')⁻¹ Σ_g k_g(r) x_g α̂_g(u) dr,   k_g(r) = K((R̂_g − r) / h)     (22)

Within a window of ranks v_g still varies, and so leaks some of the bias of least squares into (22). Under the default
bandwidth the linear part of that is taken out, by a rule of gqr's own: see `_without_leak`.

Errors come from the cluster bootstrap, which estimates the ranks again in each draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import GqrWarning, IdentificationError, InferenceWarning, NotApplicableError, OptionError, listing
from gqr.fitting.estimator import Estimator, GroupEffectEstimator
from gqr.formula.columns import Column
from gqr.formula.spec import Spec
from gqr.stage1.summaries import Quantile, Summaries
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters, cross_sums
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorbed_effects
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.stacking import between_system
from gqr.stage2.linear.system import System
from gqr.stage2.quantile.exact import ExactRegression
from gqr.stage2.solution import Solution

# The half-width h is this times G^(−1/4),
BANDWIDTH_FACTOR = 0.25
# or more, if the regression at the lowest rank would otherwise have fewer groups than this for each coefficient.
GROUPS_PER_COEFFICIENT = 5
# The regressions stand this far apart, so a narrower one would leave some ranks out.
NARROWEST = 0.01
# Beyond this half-width a regression covers half of all ranks, and blurs their effects.
WIDE = 0.25
# A treatment with fewer values than this, or with over this share of the groups at one of them, is not continuous.
FEWEST_VALUES = 10
LARGEST_TIE = 0.1
# Each draw fits 99 quantile regressions on the dummies of fe().
MOST_DUMMIES = 100

PERCENTILES = np.arange(1, 100) / 100
# A group between two percentiles ranks midway, and one on a fitted percentile ranks there. So there are 199 ranks.
RANKS = np.arange(1, 200) / 200
# The r at which a regression is fitted: the midpoint rule for the integral.
CENTRES = RANKS[::2]
# A group this close to a fitted percentile, in standard deviations of the treatment, lies on it.
ON_FIT = 1e-9
# The regressors are orthonormal in all groups, so a cross-product this badly conditioned has lost its rank.
SINGULAR = 1e-10
# A lost direction, of unit length, leaves a term identified if it moves that by no more than this.
UNMOVED = 1e-6


@dataclass(frozen=True, kw_only=True)
class RandomCoefficients(GroupEffectEstimator):
    bandwidth: float | None  # None for the rule

    has_bootstrap_errors = True

    @property
    def name(self) -> str:
        return "CLP random coefficients"

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        super().check(spec, quantiles)
        if not spec.endogenous:
            raise OptionError(
                'random_coefficients=True is for an endogenous treatment, as in "y ~ x | c | d ~ z". If the '
                "treatment is independent of its effects, plain CLP gives their average already."
            )
        if self.bandwidth is not None and self.bandwidth < NARROWEST:
            raise OptionError(f"The ranks are percentiles, so rank_bandwidth must be at least {NARROWEST:g}.")

    def for_population(self) -> Estimator:
        raise NotApplicableError(
            "population() moves all groups by one effect, and random_coefficients=True says that each has its own, in "
            "step with its treatment. Their average does not tell how the population moves."
        )

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        treatment, treatment_values = _one_continuous_treatment(summaries)
        point = self.effect.point(summaries)
        alpha = point.effects(summaries)
        fixed_effects = absorbed_effects(groups, summaries.model_inputs.spec.absorbed)
        _refuse_too_many_dummies(fixed_effects)
        system = between_system(summaries, alpha, self.weights(groups), fixed_effects, as_dummies=True)
        rule = max(BANDWIDTH_FACTOR * len(groups) ** -0.25, GROUPS_PER_COEFFICIENT * len(system.x) / len(groups))
        if self.bandwidth is None:
            _refuse_blurred_ranks(treatment, treatment_values, rule)
        step_2 = LocalInRank(system, self.bandwidth or rule, removes_leak=self.bandwidth is None)
        form = step_2.linear_form(np.ones(len(groups)))

        solution = Solution(
            title="Chetverikov-Larsen-Palmer grouped quantile regression, average of random coefficients",
            terms=system.terms,
            cells=Cells.of(summaries.quantiles),
            values=step_2.values(form),
            clusters=clusters,
            influences=(),
            observations=len(groups),
            absorbed=fixed_effects,
            refit=step_2.refit,
            system=system,
            linear_forms=(form,),
            is_linear_in_outcomes=True,
            group_weights=self.weighting,
            point=point.text,
            notes=(*point.notes, *self._notes(treatment, treatment_values, step_2.bandwidth)),
        )
        return solution.with_first_stage_error(summaries, point.vector, borrowed=point.borrowed)

    def _notes(self, treatment: Column, values: Floats, bandwidth: float) -> Iterator[GqrWarning | str]:
        yield f"Each regression takes the groups within {bandwidth:.3g} of a rank in {treatment} (rank_bandwidth)."
        if self.bandwidth is None:
            yield "The bias from the rank's variation within each regression is taken out, to first order."
            return
        yield "A named rank_bandwidth keeps the bias from the rank's variation within each regression."
        if ties := _ties(treatment, values):
            yield InferenceWarning(ties)


def _ties(treatment: Column, values: Floats) -> str | None:
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() <= LARGEST_TIE * len(values):
        return None
    return (
        f"{treatment} is {distinct[counts.argmax()]:g} in {counts.max():,} of {len(values):,} groups. Their ranks "
        "cannot be told apart, which biases random coefficients. Plain CLP needs no ranks."
    )


def _refuse_blurred_ranks(treatment: Column, values: Floats, bandwidth: float) -> None:
    if ties := _ties(treatment, values):
        raise IdentificationError(ties)
    if bandwidth > WIDE:
        raise IdentificationError(
            f"{len(values):,} groups are too few for random coefficients on so many terms: each regression would "
            "cover most ranks, and could not tell their effects apart. Use fewer controls or coarser effects, or "
            "plain CLP. A rank_bandwidth that you name is fitted whatever its bias."
        )


@dataclass(frozen=True)
class LocalInRank:
    """Equation (22), for a `system` with one row a group, one endogenous column, and any fixed effects as dummies."""

    system: System
    bandwidth: float  # the kernel's half-width, in ranks
    removes_leak: bool

    def ranks(self, multipliers: Floats) -> Ints:
        """R̂ = F̂(treatment | instruments and controls) `(groups,)`, as positions in RANKS."""
        sqrt_weights = self.system.rows.sqrt_weights
        treatment = self.system.endogenous_columns()[:, 0] / sqrt_weights
        instruments = np.ascontiguousarray(self.system.z.q[:, 1:].T / sqrt_weights)
        coefficients = ExactRegression(instruments, multipliers * sqrt_weights**2).fit(treatment, PERCENTILES)
        residuals = treatment - coefficients[:, :1] - coefficients[:, 1:] @ instruments
        tolerance = ON_FIT * treatment.std()
        return (residuals > tolerance).sum(axis=0) + (residuals >= -tolerance).sum(axis=0)

    def linear_form(self, multipliers: Floats) -> LinearForm:
        """Given the ranks, the estimates are linear in the groups' effects. Each group's weight is multiplied."""
        system = self.system
        x = system.x.q
        weighted_x = multipliers[:, None] * x
        ranks = self.ranks(multipliers)
        by_rank = cross_sums(weighted_x, x, ranks)
        distances = (RANKS[: len(by_rank)] - CENTRES[:, None]) / self.bandwidth
        kernel = np.maximum(1 - distances**2, 0.0)  # Epanechnikov's, whose constant cancels
        by_centre = np.tensordot(kernel, by_rank, axes=1)
        average_inverses = np.tensordot(kernel.T, self._inverses(by_centre), axes=1) / len(CENTRES)
        basis = np.einsum("gk,gkl->gl", weighted_x, average_inverses[ranks])
        return LinearForm(
            basis=self._without_leak(basis, ranks, multipliers) if self.removes_leak else basis,
            mixing=system.x.to_terms[system.unreported_count :].T,
            group_of_row=system.rows.group_of_row,
            sqrt_weights=system.rows.sqrt_weights,
            outcome_rounding=system.outcome_rounding,
        )

    def _without_leak(self, basis: Floats, ranks: Ints, multipliers: Floats) -> Floats:
        """The weights of (22) on α̂ − λ̂e, for the normal score e of each group's rank.

        λ̂ is e's coefficient in least squares of α̂ on x and e. As the window narrows, (22) gives e no weight anyway.
        """
        from scipy.special import ndtri

        x, roots = self.system.x.q, np.sqrt(multipliers)
        e = ndtri(RANKS[ranks]) * self.system.rows.sqrt_weights
        to_coefficient = multipliers * (e - x @ np.linalg.lstsq(roots[:, None] * x, roots * e)[0])
        return basis - np.outer(to_coefficient / (to_coefficient @ e), e @ basis)

    def values(self, form: LinearForm) -> Floats:
        """`(terms, quantiles)`"""
        return form.influence_weights.T @ self.system.y

    def refit(self, multipliers: Floats) -> Floats:
        """The ranks and the estimates, with each group's weight multiplied by a positive number."""
        return self.values(self.linear_form(multipliers))

    def _inverses(self, cross_products: Floats) -> Floats:
        """Pseudo-inverses: a level of fe() may have no group near some rank, but every term must be identified."""
        eigenvalues, eigenvectors = np.linalg.eigh(cross_products)
        is_lost = eigenvalues <= SINGULAR * eigenvalues[:, -1:]
        moves_a_term = np.abs(eigenvectors[:, self.system.unreported_count :]).max(axis=1) > UNMOVED
        is_singular = (is_lost & moves_a_term).any(axis=1)
        if is_singular.any():
            wider = "" if self.removes_leak else " or a larger rank_bandwidth"  # To name one would bring the leak back.
            raise IdentificationError(
                f"The groups that rank within {self.bandwidth:.3g} of {CENTRES[is_singular.argmax()]:g} in the "
                "treatment are too few or too alike for a regression of their own, as when they tie in it or all lack "
                f"a rare dummy. Write such categories as fe(), or use fewer controls{wider}."
            )
        return eigenvectors / np.where(is_lost, np.inf, eigenvalues)[:, None] @ eigenvectors.transpose(0, 2, 1)


def _refuse_too_many_dummies(fixed_effects: tuple[AbsorbedEffect, ...]) -> None:
    count = sum(effect.column_count - 1 for effect in fixed_effects)
    if count > MOST_DUMMIES:
        raise OptionError(
            f"random_coefficients=True cannot absorb effects, so it needs {count:,} dummies for fe(), and the limit is "
            f"{MOST_DUMMIES}. Use coarser effects, or plain CLP."
        )


def _one_continuous_treatment(summaries: Summaries) -> tuple[Column, Floats]:
    """The endogenous column, and each group's value of it."""
    treatment, *others = summaries.columns_listed_as("endogenous")
    if others:
        raise IdentificationError(
            f"random_coefficients=True ranks the groups in one endogenous column, and the model has "
            f"{listing([treatment, *others])}. Keep one, or use plain CLP."
        )
    values = summaries.means[:, summaries.columns.index(treatment)]
    if (count := len(np.unique(values))) < FEWEST_VALUES:
        raise IdentificationError(
            f"random_coefficients=True needs a continuous treatment to rank the groups by, and {treatment} has only "
            f"{count} values. Use plain CLP, which gives the effect on the groups that the instruments move."
        )
    return treatment, values
