"""Melly and Pons (2025), "Minimum distance estimation of quantile panel data models".

    Q(τ | x, v) = x₁'β(τ) + x₂'γ(τ) + α_g(τ)

Step 1 fits the quantile τ in each group. Step 2 is IV or GMM of the fitted values ŷ on all regressors:

    δ̂(τ) = (X'Z W Z'X)⁻¹ X'Z W Z'ŷ(τ)

The models differ in the instruments Z that stand for the micro regressors x₁.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gqr import options
from gqr.arrays import Floats
from gqr.errors import IdentificationError, OptionError, counted, listing
from gqr.estimators.common import Common
from gqr.estimators.estimator import Estimator, Model, linear_method
from gqr.formula.spec import Spec
from gqr.stage1.summaries import MEAN, Summaries
from gqr.stage1.summarise import Plan
from gqr.stage2 import efficient
from gqr.stage2.stack import Stack, effects_of, names_of
from gqr.stage2.system import Roles, assemble

# "within" is ẋ, the deviation from the group mean; "mean" is x̄. The last three models start from ẋ.
INSTRUMENTS = {
    "pooled": ("{}",),
    "within": ("within({})",),
    "between": ("mean({})",),
    "random": ("within({})", "mean({})"),
    "hausman_taylor": ("within({})", "mean({})"),
    "random_oi": ("within({})",),
    "within_efficient": ("within({})",),
    "mean_group": ("within({})",),
}
GMM_BY_DEFAULT = ("random", "hausman_taylor")
NEED_VARIANCES = ("random_oi", "within_efficient")
AVERAGES = (*NEED_VARIANCES, "mean_group")


@dataclass(frozen=True)
class MinimumDistance(Estimator):
    kind: str
    gmm: bool

    OPTIONS = ("model", "gmm")
    default_weights = "size"
    counts_rows = True

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        kind = options.read_choice(given["model"], "model", INSTRUMENTS)
        gmm = kind in GMM_BY_DEFAULT if given["gmm"] is None else options.read_flag(given["gmm"], "gmm")
        if gmm and kind in AVERAGES:
            raise OptionError(f'model="{kind}" has its own weights, so gmm=True does not apply.')
        return cls(kind, gmm)

    @property
    def names(self) -> tuple[str, str]:
        kind = self.kind.replace("_oi", " OI").replace("hausman_taylor", "Hausman-Taylor").replace("_", " ")
        return "MD" if kind == "pooled" else f"MD {kind}", f"Melly-Pons minimum distance, {kind}"

    def check(self, spec: Spec, common: Common) -> None:
        if self.kind != "hausman_taylor":
            super().check(spec, common)
        elif not spec.endogenous:
            raise OptionError(
                'model="hausman_taylor" needs the terms that are correlated with the group effect in the third '
                'part, as in "y ~ x1 | female | x2 + educ ~ 0". With none, use model="random".'
            )
        if self.kind in NEED_VARIANCES and (common.quantiles == MEAN or common.group_weights):
            raise OptionError(
                f'model="{self.kind}" weights groups by the variance of their quantile fits, so it takes neither '
                'group_weights nor quantiles="mean".'
            )
        if self.kind == "random_oi" and spec.endogenous:
            raise OptionError('model="random_oi" has optimal instruments for exogenous terms only. Use model="random".')

    def plan(self, plan: Plan) -> Plan:
        return replace(plan, between_only=False, variances=plan.variances or self.kind in NEED_VARIANCES)

    def usable(self, summaries: Summaries, spec: Spec, common: Common) -> Summaries:
        if self.kind not in NEED_VARIANCES or summaries.variances is None:
            return summaries
        exact = np.isnan(summaries.variances[:, :, 0, 0].sum(axis=1))
        return summaries.without(exact, "the group's fit is perfect, so it has no variance to weight by")

    def _roles(self, summaries: Summaries) -> Roles:
        exogenous, endogenous = names_of(summaries, "micro", "group-level"), names_of(summaries, "endogenous")
        micro = [column.name for column in summaries.varying_columns if column.role == "micro"]
        first, *more = INSTRUMENTS[self.kind]
        internal = [first.format(name) if name in micro else name for name in exogenous]
        internal += [form.format(name) for form in more for name in micro]
        if self.kind == "hausman_taylor":
            varying = [column.name for column in summaries.varying_columns if column.role == "endogenous"]
            internal += [f"within({name})" for name in varying]
            _check_hausman_taylor(micro, [name for name in endogenous if name not in varying], summaries)
        within = [(name, f"within({name})") for name in (*micro, *endogenous) if f"within({name})" in internal]
        between = [(name, f"mean({name})") for name in micro if "mean({})" in INSTRUMENTS[self.kind]]
        return Roles(exogenous, endogenous, internal, names_of(summaries, "instrument"), within, between)

    def model(self, summaries: Summaries, spec: Spec, common: Common, weights: Floats) -> Model:
        stack, roles = Stack(summaries, weights), self._roles(summaries)
        effects, lines, y = effects_of(summaries.groups, spec.absorbed), stack.lines(), stack.outcomes()
        lines |= {own: stack.within(lines[name]) for name, own in roles.within}
        lines |= {own: stack.between(lines[name]) for name, own in roles.between}
        rows = stack.rows(effects)
        system, remarks = assemble(y, lines, roles, rows), _remark_4(summaries)
        if self.kind not in AVERAGES:
            return Model((system,), linear_method(system, self.gmm, common.cluster), remarks=remarks)
        quantiles = range(len(summaries.quantiles))
        if self.kind == "random_oi":
            variances = efficient.nerlove_variances(system)
            systems = [efficient.optimal_system(stack, t, variances[t], roles, effects) for t in quantiles]
            return Model(tuple(systems), "2sls", estimated_weights=True)
        # The averages of slopes are IV estimators too, with other instruments in the place of ẋ.
        pairs = [(name, own) for name, own in roles.within if own in system.z.names]
        micro = [[column.name for column in summaries.columns].index(name) for name, _ in pairs]

        def replaced(instruments: Floats) -> dict[str, Floats]:
            return lines | {own: line for (_, own), line in zip(pairs, instruments.T, strict=True)}

        if self.kind == "mean_group":
            shares = weights if common.group_weights else np.ones(len(weights))
            system = assemble(y, replaced(efficient.averaging_instruments(stack, micro, shares)), roles, rows)
            return Model((system,), "stepwise", remarks=remarks)
        systems = [
            assemble(y[:, [t]], replaced(efficient.precision_instruments(stack, micro, t)), roles, rows)
            for t in quantiles
        ]
        return Model(tuple(systems), "stepwise", estimated_weights=True, remarks=remarks)


def _check_hausman_taylor(micro: list[str], constant: list[str], summaries: Summaries) -> None:
    external = len(names_of(summaries, "instrument"))
    if len(micro) + external < len(constant):
        raise IdentificationError(
            f"Hausman-Taylor is not identified: it has {counted(len(constant), 'endogenous group-level term')} "
            f"({listing(constant)}), but only {counted(len(micro), 'exogenous micro term')} and "
            f"{counted(external, 'external instrument')} to instrument them."
        )


def _remark_4(summaries: Summaries) -> tuple[str, ...]:
    varying = [column.name for column in summaries.varying_columns if column.role == "endogenous"]
    text = f"{listing(varying)} varies within groups, and that part of its variation is assumed exogenous (Remark 4)."
    return (text,) if varying else ()
