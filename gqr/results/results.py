"""Results: one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gqr import options
from gqr.errors import NotApplicableError, OptionError
from gqr.formula.columns import AGGREGATIONS, Column
from gqr.inference import wald
from gqr.inference.combinations import Combination, Derivation, Origin, Unsaved, are_stretched, read_combinations
from gqr.inference.estimates import Estimates, Terms
from gqr.inference.instruments.anderson_rubin import anderson_rubin
from gqr.inference.instruments.group_strength import medians
from gqr.inference.instruments.instrument_regression import instrument_regression
from gqr.inference.instruments.j_test import j_test
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.permutation import Randomisation, permutation_test
from gqr.inference.resampling.wild import wild_bootstrap
from gqr.inference.to_linearmodels import to_linearmodels
from gqr.inference.uniform import uniform_band, uniform_test
from gqr.inference.wald import Contrast, Test, Weights
from gqr.io import archive
from gqr.io.writing import PathLike
from gqr.report.arguments import read_labels, read_text
from gqr.report.figures.effects import plot_effects
from gqr.report.figures.series import KINDS, FigureOptions
from gqr.report.maketables import MaketablesPlugIn
from gqr.report.named_fits import NamedFit
from gqr.report.record import Fit
from gqr.report.summary import Summary, summary_of
from gqr.results import derived
from gqr.results.other_intervals import read_intervals
from gqr.results.plot_sensitivity import plot_sensitivity
from gqr.results.saved import file_format
from gqr.results.saved.schema import SavedFit
from gqr.results.saved.second_stage import LoadedSolution, SavedSecondStage
from gqr.results.sensitivity import BOUNDS, Effect, sensitivity
from gqr.results.shift_share import by_sector
from gqr.sample import dropped
from gqr.stage1.summaries import MEAN
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions


class StaggeredFits(Protocol):
    """What a fit of `gqr.did` keeps, to answer for its other aggregations."""

    def aggregate(self, by: str) -> "Results": ...

    def bootstrapped(self, fit: Fit, solution: Solution, draws: Draws, threads: ThreadOptions) -> "Results": ...

    def plot_rollout(self, fit: Fit, labels: Mapping[str, str], ax: Any) -> Any: ...

    def synthetic_weights(self, of: str) -> pd.DataFrame: ...

    def plot_synthetic(self, fit: Fit, quantiles: Any, cohort: Any, labels: Mapping[str, str], ax: Any) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Results(MaketablesPlugIn):
    """One fit. It is immutable and holds no micro row. `save` keeps it; a pickle only passes it between processes.

    Frames of estimates have terms down and quantiles across; Chen's and QQ's have (quantile, group quantile) across.
    In a fit with `below=`, thresholds take the quantiles' place everywhere.
    Wherever terms are asked for, a variable stands for its dummies, and `*` for any text, as in `"rel::-*"`.
    """

    _fit: Fit
    _solution: Solution | None = None  # None for estimates that were derived from others
    _staggered: StaggeredFits | None = None  # for gqr.did
    _model: Any = None  # the estimator's `FittedModel`, for gqr.population
    _derivation: Derivation | None = None  # for estimates that were derived from others

    @property
    def _origin(self) -> Origin:
        """What adjusts the errors of a combination of these estimates."""
        return self._derivation or self._solution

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
        if isinstance(self._solution, LoadedSolution):
            raise needs_refit(method)
        return self._solution

    # The estimates

    @property
    def params(self) -> pd.DataFrame:
        return self._estimates.frame(self._estimates.values)

    @property
    def std_errors(self) -> pd.DataFrame:
        return self._estimates.frame(self._estimates.std_errors)

    @property
    def pvalues(self) -> pd.DataFrame:
        return self._estimates.frame(self._estimates.p_values)

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Pointwise intervals: `conf_int()["conf_low"]` and `["conf_high"]` are shaped like `params`."""
        low, high = map(self._estimates.frame, self._estimates.intervals(self._level(level)))
        return pd.concat({"conf_low": low, "conf_high": high}, axis=1)

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """One row for each estimate. `df` is the degrees of freedom of its t."""
        estimates = self._estimates
        return estimates.tidy(estimates.find(None), estimates.intervals(self._level(level)))

    def vcov(self, terms: Terms = None) -> pd.DataFrame:
        """The joint covariance over terms and quantiles."""
        found = self._estimates.find(terms)
        index = pd.MultiIndex.from_frame(pd.DataFrame(self._estimates.key_columns(found)))
        return pd.DataFrame(self._estimates.covariance(found), index, index)

    def combine(self, terms: Mapping[str, Mapping[str, float]]) -> "Results":
        """New terms, each a linear combination of this fit's, at every quantile.

        `fit.combine({"Boys": {"d": 1}, "Girls": {"d": 1, "d:girl": 1}})` gives each subgroup's total effect.
        Names such as `"girls::2"` make an event study.
        """
        weights = read_combinations(self._estimates, terms)
        derivation = Combination(self._estimates, self._origin, weights) if are_stretched(self._estimates) else None
        return Results(derived.combined(self._fit, self._origin, weights, terms), _derivation=derivation)

    # The sample

    @property
    def nobs(self) -> int | None:
        """None for a difference, whose two samples may share rows."""
        return self._fit.row_counts[0] if len(self._fit.samples) == 1 else None

    @property
    def groups(self) -> pd.Index:
        """The keys of the groups in the sample. For a difference, those in either sample; none if its keys differ."""
        keys = [sample.groups for sample in self._fit.samples]
        if not keys or any(set(index.names) != set(keys[0].names) for index in keys):
            return pd.Index([])
        if len(keys) == 1:
            return keys[0].copy(deep=True)
        frames = [index.to_frame(index=False) for index in keys]
        union = pd.concat(frames).drop_duplicates()
        return union.set_index(list(union.columns)).index

    @property
    def n_groups(self) -> int | None:
        """None for a difference of fits with other group keys, whose groups cannot be matched."""
        return self._fit.group_counts[0] if len(self._fit.samples) == 1 else len(self.groups) or None

    @property
    def n_clusters(self) -> int:
        """Under two-way clustering, the smaller number."""
        return self._estimates.cluster_count

    @property
    def effective_clusters(self) -> pd.Series:
        """By term, how many clusters the estimate really rests on. Under 10, plain clustered errors are too small."""
        counts = self._fit.effective_clusters
        index = pd.Index(self._estimates.names, name="term")
        return pd.Series(np.nan if counts is None else counts, index, name="effective_clusters", copy=True)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows and whole groups left out, by reason; for a difference, those of both fits added up."""
        return dropped.to_frame(dropped.add_up(*(sample.dropped for sample in self._fit.samples)))

    # Inference across quantiles

    def contrast(self, weights: Weights, *, level: float | None = None) -> Contrast:
        """One linear combination, such as `{("d", 0.9): 1, ("d", 0.1): -1}`. Chen's keys add the group quantile."""
        return wald.contrast(self._estimates, weights, self._level(level), self._origin)

    def wald(self, contrasts: Sequence[Weights], values: float | Sequence[float] = 0) -> Test:
        """Test that several contrasts equal `values`, jointly."""
        return wald.wald(self._estimates, contrasts, values, self._origin)

    def uniform_band(
        self, term: Terms, *, level: float | None = None, draws: int = 10_000, seed: int = 0
    ) -> pd.DataFrame:
        """`tidy()` rows whose limits hold at once over all quantiles, and over all of a list of terms.

        A mean that was fitted beside the quantiles is left out, here and in `test`.
        """
        estimates = self._estimates.over_quantiles()
        terms = estimates.find(term)
        band = uniform_band(estimates, terms, self._level(level), Draws.read(draws=draws, seed=seed))
        return estimates.tidy(terms, band)

    def test(
        self, term: Terms, hypothesis: str = "zero", *, along: str | None = None, draws: int = 10_000, seed: int = 0
    ) -> Test:
        """Test that an effect is "zero", "constant", "nonnegative" or "nonpositive" over all quantiles.

        For Chen and QQ, `along="quantile"` or `"group_quantile"` tests that it is constant along that index alone.
        """
        terms = self._estimates.find(term)
        return uniform_test(
            self._estimates.over_quantiles(), terms, hypothesis, along, Draws.read(draws=draws, seed=seed)
        )

    # Resampling

    def bootstrap(
        self, draws: int = 999, seed: int = 0, *, threads: int | None = None, progress: bool | None = None
    ) -> "Results":
        """The same estimates, with errors from refitting the second stage under random weights of the clusters.

        The weights are exponential, so that no group drops out. Bands and tests then rest on these draws too.
        """
        solution = self._second_stage("bootstrap")
        thread_options = ThreadOptions.read(threads=threads, progress=progress)
        chosen = Draws.read(draws=draws, seed=seed)
        if self._staggered is not None:
            return self._staggered.bootstrapped(self._fit, solution, chosen, thread_options)
        return Results(derived.bootstrapped(self._fit, solution, chosen, thread_options), solution)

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
        data: Any = None,
        level: float | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """P-values and intervals, from reassigning a group-level treatment among units and refitting the second stage.

        It assumes that the units of a stratum are exchangeable: that any could as well have had another's
        treatment. If there are no more assignments than `draws`, each is taken once. `p_value_uniform` tests all
        quantiles at once. `conf_low` and `conf_high` enclose the constant effects that the test does not reject, and
        may be infinite. Where they are NaN, `attrs["no_interval"]` says why.

        Parameters
        ----------
        term : str or list of str
            Exogenous terms of one treatment. Every term that uses its column is computed again in each draw.
        unit : str or list of str
            What the treatment was assigned to; by default, the cluster. In a panel, units trade whole paths.
        strata : str or list of str
            Units trade only within these. Like `unit`, they are columns that are constant within groups.
        reassign : str
            The treatment's column, if the term has several that differ between units.
        data : frame or path
            Where to find the columns of `unit` and `strata` that the fit did not use: its own data, or any table
            with some of its group keys.
        level : float
            Of the intervals; by default the fit's.
        """
        solution = self._second_stage("permutation_test")
        randomisation = Randomisation(
            unit=options.read_columns(unit, "unit"),
            strata=options.read_columns(strata, "strata"),
            variable=options.read_column(reassign, "reassign"),
            data=data,
        )
        return permutation_test(
            solution,
            self._estimates,
            self._estimates.find(term),
            randomisation,
            self._level(level),
            Draws.read(draws=draws, seed=seed),
            ThreadOptions.read(threads=threads, progress=progress),
        )

    # Shift-share designs

    def shift_share(self, shares: pd.DataFrame, sector_clusters: Any = None, *, term: Terms = None) -> "Results":
        """The same estimates, with Adão, Kolesár and Morales's errors, for which sectors take the clusters' place.

        They allow for shocks that groups with similar shares have in common, wherever those groups lie. Under the
        default `small_sample`, tests impose the null and intervals invert them, as in the authors' AKM0.

        Parameters
        ----------
        shares : DataFrame
            A row for each group, indexed as `groups` is, and a column for each sector, or in a panel for each sector
            and period. For `gqr.second_stage`, the rows of its data, in their order.
        sector_clusters : dict, Series or list
            Each sector's cluster, if their shocks are not independent. A sector's periods usually belong in one.
        term : str or list of str
            What the shocks identify. By default the endogenous terms, or else the only group-level one.

        Returns
        -------
        Results
            In which only `term` has errors.

        Examples
        --------
        Simulated zones, exposed to the shocks of 40 sectors:

        >>> import gqr, numpy as np, pandas as pd
        >>> random = np.random.default_rng(0)
        >>> shares = pd.DataFrame(random.dirichlet(np.full(40, 0.2), 300))
        >>> zones = pd.DataFrame({"exposure": shares @ random.normal(size=40), "change": random.normal(size=300)})
        >>> fit = gqr.second_stage("~ exposure", zones, outcomes={"mean": "change"})
        >>> fit.shift_share(shares).n_clusters
        40
        """
        return Results(by_sector(self._fit, self._second_stage("shift_share"), shares, sector_clusters, term))

    # Instruments

    def j_test(self) -> pd.DataFrame:
        """Hansen's test of the overidentifying restrictions. For `model="random"` it is the Hausman test."""
        test = self._fit.j_test or j_test(self._second_stage("j_test"))
        cells = self._estimates.cells
        return pd.DataFrame(
            {cells.names[0]: cells.quantiles, "statistic": test.statistics, "df": test.df, "p_value": test.p_values}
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

    def instrument_regression(self) -> "Results | dict[str, Results]":
        """The regression of the endogenous term on the instruments and the other regressors, as a fit of the mean.

        It is what IV studies call the first stage. Several endogenous terms give a dict of fits by their names.
        `gqr.table` takes either.
        """
        solution = self._second_stage("instrument_regression")
        if solution.system is None or not solution.system.model.endogenous:
            if self._fit.group_strength is not None:
                raise NotApplicableError(
                    "Each group has its own regression on the instruments. See instrument_strength(by_group=True)."
                )
            raise NotApplicableError("The model has no endogenous term to regress on instruments.")
        fits = {}
        for term in solution.system.model.endogenous:
            regression = instrument_regression(solution, term)
            fits[term.name] = Results(derived.on_instruments(self._fit, regression, term), regression)
        return fits if len(fits) > 1 else next(iter(fits.values()))

    # Staggered adoption

    def _staggered_fits(self, method: str) -> StaggeredFits:
        if self._staggered is None:
            raise NotApplicableError(f"{method}() is for a fit of gqr.did itself, before combine() or difference().")
        return self._staggered

    def aggregate(self, by: str) -> "Results":
        """What `gqr.did` gives with this `by`: "overall", "event", "cohort" or "cell". It needs no new first stage."""
        return self._staggered_fits("aggregate").aggregate(options.read_choice(by, "by", AGGREGATIONS))

    def pretrend_test(self, *, draws: int = 10_000, seed: int = 0) -> Test:
        """For `gqr.did`: test that all leads are zero at all quantiles, by the largest t-value among them.

        By default it is `test` of those leads. With `small_sample=True` or `"jackknife"`, each t is first adjusted for
        its lead's effective clusters.
        """
        if self._fit.leads is None:
            raise NotApplicableError(
                "These estimates have no leads to test. With gqr.did's imputation, pass leads=; with its other "
                'methods, the summary says why. For any terms before adoption, there is test("event::-*").'
            )
        return self._fit.leads.test(Draws.read(draws=draws, seed=seed))

    def plot_rollout(self, *, labels: Mapping[str, str] | None = None, ax: Any = None) -> Any:
        """For `gqr.did`: units by periods, with the groups that are treated and those dropped. Returns the axes."""
        return self._staggered_fits("plot_rollout").plot_rollout(self._fit, read_labels(labels), ax)

    def synthetic_weights(self, of: str = "units") -> pd.DataFrame:
        """For `gqr.did` with method="synthetic" or "distributional": the weights of each cohort's synthetic control.

        Parameters
        ----------
        of : "units" or "periods"
            The donors' weights, or for method="synthetic" those of the periods before adoption.

        Returns
        -------
        DataFrame
            A row for each cohort and unit or period, and a column for each quantile. A cohort's weights sum to one.

        Examples
        --------
        Simulated people in 20 states, of which the first adopts in year 6:

        >>> import gqr, numpy as np, pandas as pd
        >>> state, year, _ = np.indices((20, 8, 200)).reshape(3, -1)
        >>> y = np.random.default_rng(0).normal(size=len(state))
        >>> data = pd.DataFrame({"state": state, "year": year, "start": np.where(state == 0, 6, np.nan), "y": y})
        >>> fit = gqr.did("y ~ 1", data, unit="state", time="year", adopted="start", method="synthetic")
        >>> largest = fit.synthetic_weights()[0.5].nlargest(3)
        """
        of = options.read_choice(of, "of", ("units", "periods"))
        return self._staggered_fits("synthetic_weights").synthetic_weights(of)

    def plot_synthetic(
        self, *, quantiles: Any = None, cohort: Any = None, labels: Mapping[str, str] | None = None, ax: Any = None
    ) -> Any:
        """For the same fits: a cohort beside its synthetic control over time, and their gap among the placebos' gaps.

        Parameters
        ----------
        quantiles : sequence of float
            Each gets a column of two panels. By default the fit's lowest, middle and highest.
        cohort : number or str
            An adoption date, as `by="cohort"` names it. By default the earliest.
        labels : dict
            Names for the outcome, the time and the entries of the legend.
        ax : array of matplotlib axes
            Where to draw: two rows, and a column for each quantile.

        Returns
        -------
        array of matplotlib axes

        Examples
        --------
        >>> import gqr, numpy as np, pandas as pd
        >>> state, year, _ = np.indices((20, 8, 200)).reshape(3, -1)
        >>> y = np.random.default_rng(0).normal(size=len(state))
        >>> data = pd.DataFrame({"state": state, "year": year, "start": np.where(state == 0, 6, np.nan), "y": y})
        >>> fit = gqr.did("y ~ 1", data, unit="state", time="year", adopted="start", method="synthetic")
        >>> axes = fit.plot_synthetic(quantiles=[0.5], labels={"y": "Simulated outcome"})
        """
        fits = self._staggered_fits("plot_synthetic")
        return fits.plot_synthetic(self._fit, quantiles, cohort, read_labels(labels), ax)

    # Trends that are not parallel

    def sensitivity(
        self,
        term: Effect,
        bounds: float | Sequence[float] = BOUNDS,
        *,
        leads: int | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Intervals for an event study's effect that allow trends to part (Rambachan and Roth 2023).

        Each step of the gap in trends after the reference period may be up to `bound` times the largest before it.
        It is for `i(rel, ref=-1)`, and for `gqr.did` with `by="event"` and one reference period.

        Parameters
        ----------
        term : str, list of str or dict
            A dummy after the reference period; several, for their mean; or a weight for each.
        bounds : float or sequence of float
            Zero means parallel trends.
        leads : int
            How many of the last steps before the reference period count. By default, all.
        level : float
            By default the fit's.

        Returns
        -------
        DataFrame
            A row for each quantile and `bound`, with `estimate`, `conf_low` and `conf_high`. `breakdown` is the least
            bound at which that quantile's interval holds zero.

        Examples
        --------
        Simulated people in 40 states, half of which adopt in year 5:

        >>> import gqr, numpy as np, pandas as pd
        >>> state, year, _ = np.indices((40, 8, 100)).reshape(3, -1)
        >>> start = np.where(state < 20, 5, np.nan)
        >>> y = np.random.default_rng(0).normal(size=len(state)) + 0.5 * (year >= start)
        >>> data = pd.DataFrame({"state": state, "year": year, "start": start, "y": y})
        >>> events = gqr.did("y ~ 1", data, unit="state", time="year", adopted="start", method="never", by="event")
        >>> intervals = events.sensitivity("event::0", bounds=[0.5, 1, 2])
        """
        return sensitivity(self._fit, term, bounds, leads, self._level(level))

    def plot_sensitivity(
        self,
        term: Effect,
        bounds: float | Sequence[float] = BOUNDS,
        *,
        leads: int | None = None,
        level: float | None = None,
        quantiles: Any = None,
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """The intervals of `sensitivity` over the bounds, and the breakdown bound, in a panel for each quantile.

        Parameters
        ----------
        term, bounds, leads, level
            As for `sensitivity`.
        quantiles : sequence of float
            By default all; of more than six, the lowest, middle and highest.
        labels : dict
            Names for the term, the outcome and "bound".
        ax : matplotlib axes
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib axes, or an array of them

        Examples
        --------
        >>> import gqr, numpy as np, pandas as pd
        >>> state, year, _ = np.indices((40, 8, 100)).reshape(3, -1)
        >>> start = np.where(state < 20, 5, np.nan)
        >>> y = np.random.default_rng(0).normal(size=len(state)) + 0.5 * (year >= start)
        >>> data = pd.DataFrame({"state": state, "year": year, "start": start, "y": y})
        >>> events = gqr.did("y ~ 1", data, unit="state", time="year", adopted="start", method="never", by="event")
        >>> axes = events.plot_sensitivity("event::0", labels={"y": "simulated outcome"})
        """
        frame = self.sensitivity(term, bounds, leads=leads, level=level)
        return plot_sensitivity(self._fit, frame, quantiles, read_labels(labels), ax)

    # Output

    def summary(self) -> Summary:
        """How the formula was read, the estimates, what was dropped, and every warning."""
        return summary_of({self._fit.name: self._fit})

    def plot(
        self,
        term: Terms = None,
        *,
        kind: str = "curve",
        quantiles: Any = None,
        group_quantiles: Any = None,
        uniform: bool = True,
        intervals: pd.DataFrame | None = None,
        mean: "Results | None" = None,
        labels: Mapping[str, str] | None = None,
        label: str | None = None,
        color: Any = None,
        seed: int = 0,
        ax: Any = None,
    ) -> Any:
        """The effect over quantiles with its bands. Returns the axes; for several terms, an array of them.

        Parameters
        ----------
        term : str or list of str
            By default, the endogenous terms, or else the group-level ones. The variable of an `i()`
            is drawn over event time.
        kind : "curve", "across" or "heatmap"
            For Chen and QQ: slices over quantiles, slices over group quantiles, or the whole surface.
        quantiles, group_quantiles : sequence of float
            Which to draw.
        uniform : bool
            Whether a single curve gets its uniform band too.
        intervals : DataFrame
            From `permutation_test`, or `sensitivity` with one bound. They are drawn in place of the fit's own bands.
        mean : Results
            A fit with `quantiles="mean"`, drawn as a reference line.
        labels : dict
            Names for terms and the outcome.
        label, color
            This fit's name in the legend, and its colour.
        ax : matplotlib axes
            Where to draw. Axes that already show a fit then show both, each in its own style, under one legend.
        """
        chosen = FigureOptions(
            kind=options.read_choice(kind, "kind", KINDS),
            quantiles=quantiles,
            group_quantiles=group_quantiles,
            uniform=options.read_flag(uniform, "uniform") and intervals is None,
            intervals=None if intervals is None else read_intervals(intervals, self._estimates),
            mean=mean_record(mean),
            labels=read_labels(labels),
            label=read_text(label, "label"),
            color=color,
            seed=options.read_count(seed, "seed", 0),
        )
        return plot_effects([NamedFit((self._fit.name,), self._fit)], term, chosen, ax)

    def to_linearmodels(self, quantile: float | str) -> Any:
        """One quantile's linearmodels fit on the absorbed summaries. Its errors are those of `small_sample=False`.

        They take the bias correction as known.
        """
        solution = self._second_stage("to_linearmodels")
        stage = solution.require_linear("linearmodels")
        if solution.common_slopes is not None:
            raise NotApplicableError(
                "linearmodels would take the common slopes as known, and so give other errors than this fit's. "
                "For a fit that does, pass FirstStage.to_frame() to gqr.second_stage."
            )
        return to_linearmodels(stage, self._estimates.cells.find(quantile), self._fit.specification.outcome)

    # Files

    def save(self, path: PathLike) -> None:
        """Write the fit to a file that later releases open too, whole or not at all.

        The file holds no micro row and no pickle. It does hold the groups' keys and their first-stage estimates.

        Parameters
        ----------
        path : str or path
            By custom its name ends in `.gqr`. A file that is there is replaced.

        Examples
        --------
        >>> import gqr, os, tempfile
        >>> fit = gqr.clp("y ~ z | x", gqr.simulate.clp_design().data, group="group")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(os.path.join(folder, "simulated.gqr"))
        ...     loaded = gqr.Results.load(os.path.join(folder, "simulated.gqr"))
        """
        file_format.save(path, archive.FIT, {self._fit.name: self._saved()})

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read what `save` wrote, whose example shows both. No code in the file is run, not even its formula.

        Parameters
        ----------
        path : str or path
            A file that is damaged, or is of another kind, raises `FileError`.

        Returns
        -------
        Results
            With the same tables, figures, bands, contrasts, combinations and differences. It refuses what solves the
            second stage again, such as `bootstrap` and `aggregate`.
        """
        (saved,) = file_format.load(path, archive.FIT).values()
        return cls._from_saved(saved)

    def _saved(self) -> SavedFit:
        second_stage = None if self._solution is None else SavedSecondStage.of(self._solution, self._fit)
        return SavedFit(self._fit, second_stage, self._staggered)

    @classmethod
    def _from_saved(cls, saved: SavedFit) -> "Results":
        solution = None if saved.second_stage is None else LoadedSolution.of(saved.second_stage, saved.fit)
        derivation = Unsaved() if solution is None and are_stretched(saved.fit.estimates) else None
        return cls(saved.fit, solution, saved.staggered, _derivation=derivation)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def needs_refit(method: str) -> NotApplicableError:
    return NotApplicableError(
        f"{method}() solves the second stage again, which a fit from a file cannot do. Fit the model again from the "
        "data, and call it on that fit."
    )


def mean_record(mean: Any) -> Fit | None:
    if mean is not None and not (isinstance(mean, Results) and mean._estimates.cells.keys == [MEAN]):
        raise OptionError('mean takes a CLP or MD fit made with quantiles="mean".')
    return None if mean is None else mean._fit


def _is_instrumented_within(column: Column, solution: Solution) -> bool:
    """An endogenous term that the second stage takes as exogenous."""
    instrumented_here = [] if solution.system is None else [term.name for term in solution.system.model.endogenous]
    return column.role == "endogenous" and column.name not in instrumented_here
