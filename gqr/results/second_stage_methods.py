"""The methods of Results that go back to a fit's second stage: those for instruments, and for few clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gqr import options
from gqr.errors import NotApplicableError
from gqr.formula.columns import Column
from gqr.inference import full_fit
from gqr.inference.anderson_rubin import anderson_rubin
from gqr.inference.draws import Draws
from gqr.inference.estimates import Estimates, Terms
from gqr.inference.group_strength import medians
from gqr.inference.overidentification import j_test
from gqr.inference.permutation import Randomisation, permutation_test
from gqr.inference.wild import wild_bootstrap
from gqr.report.record import Fit
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions


@dataclass(frozen=True, eq=False, repr=False)
class SecondStageMethods:
    _fit: Fit
    _solution: Solution | None = None  # None for estimates that were derived from others

    @property
    def _estimates(self) -> Estimates:
        return self._fit.estimates

    def _level(self, level: float | None) -> float:
        return self._estimates.level if level is None else options.read_level(level)

    def _second_stage(self, method: str) -> Solution:
        if self._solution is None:
            raise NotApplicableError(
                f"{method}() needs a fit's own second stage, and these estimates are derived from others. "
                "Call it on a fit in which this effect is a term of the formula."
            )
        return self._solution

    def j_test(self) -> pd.DataFrame:
        """Hansen's test of the overidentifying restrictions. For `model="random"` it is the Hausman test."""
        test = j_test(self._second_stage("j_test"))
        quantiles = self._estimates.cells.quantiles
        return pd.DataFrame(
            {"quantile": quantiles, "statistic": test.statistics, "df": test.df, "p_value": test.p_values}
        )

    def instrument_strength(self, *, by_group: bool = False) -> pd.DataFrame:
        """Each endogenous term's cluster-robust F, partial R² and conditional F on the excluded instruments.

        A term that `slopes="instrumented"` fits within groups has classical statistics in each group. Its row holds
        their medians, and `by_group` gives them all.
        """
        within = self._fit.group_strength
        if options.read_flag(by_group, "by_group"):
            if within is None:
                raise NotApplicableError('by_group=True is for a fit with slopes="instrumented".')
            return within.copy()
        if within is not None:
            return pd.DataFrame([*medians(within).itertuples(index=False), *self._fit.strength])
        if self._fit.strength:
            return pd.DataFrame(self._fit.strength)
        if self._fit.specification.endogenous:
            raise NotApplicableError("These estimates have no instruments of their own. Ask the fits behind them.")
        raise NotApplicableError("The model has no endogenous term, and so no instrument whose strength to measure.")

    def anderson_rubin(self, term: str, *, value: float = 0.0, level: float | None = None) -> pd.DataFrame:
        """Confidence sets that stay valid with weak instruments, and the test that the effect is `value`.

        A set has a row for each of its pieces. Its `shape` is "bounded", "unbounded", "whole line",
        "disjoint" or "empty"; an empty one has NaN limits, and means that the instruments disagree. Where the
        estimate has no standard error, it is "no variation".
        """
        solution, estimates = self._second_stage("anderson_rubin"), self._estimates
        column = estimates.terms[estimates.find_one(term)]
        if self._fit.group_strength is not None and _is_instrumented_within(column, solution):
            raise NotApplicableError(
                f"{column} is instrumented within each group, and the second stage keeps only the groups' estimates, "
                "so no set from it would be robust to weak instruments. See instrument_strength(by_group=True)."
            )
        return anderson_rubin(solution, estimates, column, options.read_number(value, "value"), self._level(level))

    def wild_bootstrap(
        self, term: Terms, *, value: float = 0.0, distribution: str = "auto", draws: int = 9_999, seed: int = 0
    ) -> pd.DataFrame:
        """Wild cluster bootstrap p-values, with the null imposed, for an effect of `value` at each quantile.

        `distribution` is "rademacher" or "webb"; "auto" takes Webb's below 12 clusters. With several terms,
        `p_value_joint` tests them all at that quantile, and `p_value_uniform` at all quantiles at once.
        """
        solution = self._second_stage("wild_bootstrap")
        terms = self._estimates.find(term)
        value = options.read_number(value, "value")
        return wild_bootstrap(solution, self._estimates, terms, value, distribution, Draws.read(draws=draws, seed=seed))

    def permutation_test(
        self,
        term: Terms,
        unit: str | Sequence[str] | None = None,
        strata: str | Sequence[str] | None = None,
        draws: int = 9_999,
        seed: int = 0,
        *,
        reassign: str | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """P-values for no effect, from reassigning a group-level treatment among units and refitting the second stage.

        It assumes that the units of a stratum are exchangeable: that any could as well have had another's
        treatment. If there are no more assignments than `draws`, each is taken once. `p_value_uniform` tests all
        quantiles at once.

        Parameters
        ----------
        term : str or list of str
            Exogenous terms of one treatment. Every term that uses its column is computed again in each draw.
        unit : str or list of str
            What the treatment was assigned to; by default, the cluster. In a panel, units trade whole paths.
        strata : str or list of str
            Units trade only within these. Like `unit`, they are group keys, clusters, fe() or group-level columns.
        reassign : str
            The treatment's column, if the term has several that differ between units.
        """
        solution = self._second_stage("permutation_test")
        randomisation = Randomisation(
            unit=options.read_columns(unit, "unit"),
            strata=options.read_columns(strata, "strata"),
            variable=options.read_column(reassign, "reassign"),
        )
        return permutation_test(
            solution,
            self._estimates,
            self._estimates.find(term),
            randomisation,
            Draws.read(draws=draws, seed=seed),
            ThreadOptions.read(threads=threads, progress=progress),
        )

    def to_linearmodels(self, quantile: float | str) -> Any:
        """One quantile's linearmodels fit on the absorbed summaries. Its errors are those of `small_sample=False`."""
        solution = self._second_stage("to_linearmodels")
        stage = solution.require_linear("linearmodels")
        if solution.carried is not None:
            raise NotApplicableError(
                "linearmodels would take the common slopes as known, and so give other errors than this fit's. "
                "For a fit that does, pass FirstStage.to_frame() to gqr.second_stage."
            )
        return full_fit.to_linearmodels(stage, self._estimates.cells.find(quantile), self._fit.specification.outcome)


def _is_instrumented_within(column: Column, solution: Solution) -> bool:
    """An endogenous term that the second stage takes as exogenous."""
    instrumented_here = [] if solution.system is None else [term.name for term in solution.system.model.endogenous]
    return column.role == "endogenous" and column.name not in instrumented_here
