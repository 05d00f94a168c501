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
    """One fit: its estimates, and the tests, tables and figures that follow from them.

    Every estimator returns one. It cannot be changed, and holds no person's row. `save` keeps it for later; a pickle
    only passes it between processes.

    Frames of estimates have terms down and quantiles across. Those of `gqr.chen` and `gqr.qq` have pairs of a quantile
    and a group quantile across. In a fit with ``below=``, thresholds take the quantiles' place everywhere.
    Wherever terms are asked for, a variable stands for its dummies, and ``*`` for any text, as in ``"rel::-*"``.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> fit.params.loc["treated", 0.5].round(1).item()
    3.3
    >>> gqr.table(fit).save("effects.tex")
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
        """The estimates, with a row for each term and a column for each quantile.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.params.round(1)
        quantile   0.10  0.25  0.50  0.75  0.90
        term
        Intercept  39.7  44.4  49.8  55.3  59.9
        income      2.0   2.0   2.2   2.1   2.1
        treated     5.6   4.4   3.3   1.7   0.2
        """
        return self._estimates.frame(self._estimates.values)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors, shaped like `params`. They are clustered, and NaN where the data cannot give one.

        Under the default errors each estimate has degrees of freedom of its own, so take intervals from `conf_int`, and
        not from 1.96 of these.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.std_errors.round(2)
        quantile   0.10  0.25  0.50  0.75  0.90
        term
        Intercept  0.46  0.44  0.44  0.44  0.42
        income     0.22  0.16  0.14  0.14  0.18
        treated    0.61  0.54  0.53  0.58  0.57
        """
        return self._estimates.frame(self._estimates.std_errors)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values for an effect of zero, shaped like `params`.

        Each tests one estimate. `test` tests all quantiles at once.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.pvalues.loc[["treated"]].round(3)
        quantile  0.10  0.25  0.50   0.75   0.90
        term
        treated    0.0   0.0   0.0  0.004  0.737
        """
        return self._estimates.frame(self._estimates.p_values)

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Confidence intervals, each for one estimate. `uniform_band` covers all quantiles at once.

        Parameters
        ----------
        level : float
            The intervals' confidence level. By default the fit's.

        Returns
        -------
        DataFrame
            Its parts ``["conf_low"]`` and ``["conf_high"]`` are shaped like `params`. With a weak instrument, a limit
            may be infinite.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.conf_int(0.9)["conf_low"].round(1)
        quantile   0.10  0.25  0.50  0.75  0.90
        term
        Intercept  38.9  43.6  49.0  54.6  59.1
        income      1.6   1.8   1.9   1.8   1.8
        treated     4.6   3.5   2.4   0.8  -0.8
        """
        low, high = map(self._estimates.frame, self._estimates.intervals(self._level(level)))
        return pd.concat({"conf_low": low, "conf_high": high}, axis=1)

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """The estimates as a long frame, with one row for each.

        Parameters
        ----------
        level : float
            The intervals' confidence level. By default the fit's.

        Returns
        -------
        DataFrame
            The term and the quantile, then estimate, std_error, statistic, df (the degrees of freedom of that t),
            p_value, conf_low and conf_high.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> rows = fit.tidy().query("term == 'treated'")
        >>> rows[["quantile", "estimate", "conf_low", "conf_high"]].round(2)
            quantile  estimate  conf_low  conf_high
        10      0.10      5.63      4.41       6.85
        11      0.25      4.42      3.33       5.50
        12      0.50      3.29      2.23       4.35
        13      0.75      1.75      0.59       2.90
        14      0.90      0.19     -0.95       1.33
        """
        estimates = self._estimates
        return estimates.tidy(estimates.find(None), estimates.intervals(self._level(level)))

    def vcov(self, terms: Terms = None) -> pd.DataFrame:
        """The joint covariance of the estimates, over terms and quantiles.

        Parameters
        ----------
        terms : str or list of str
            By default all.

        Returns
        -------
        DataFrame
            Square, and indexed by term and quantile.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.vcov("treated").shape
        (5, 5)
        """
        found = self._estimates.find(terms)
        index = pd.MultiIndex.from_frame(pd.DataFrame(self._estimates.key_columns(found)))
        return pd.DataFrame(self._estimates.covariance(found), index, index)

    def combine(self, terms: Mapping[str, Mapping[str, float]]) -> "Results":
        """New terms, each a linear combination of this fit's, at every quantile.

        Parameters
        ----------
        terms : dict
            Maps each new term's name to the weights of the old ones. Names such as ``"girls::2"`` make an event study.

        Returns
        -------
        Results

        Examples
        --------
        Each subgroup's total effect:

        >>> fit = gqr.md("score ~ girl + treated:girl | treated", gqr.simulate.trial().data, group="school")
        >>> totals = fit.combine({"Boys": {"treated": 1}, "Girls": {"treated": 1, "treated:girl": 1}})
        >>> totals.params.round(1)
        quantile  0.10  0.25  0.50  0.75  0.90
        term
        Boys       5.9   4.2   2.9   1.3   0.9
        Girls      5.1   4.2   3.3   1.3   0.6
        """
        weights = read_combinations(self._estimates, terms)
        derivation = Combination(self._estimates, self._origin, weights) if are_stretched(self._estimates) else None
        return Results(derived.combined(self._fit, self._origin, weights, terms), _derivation=derivation)

    # The sample

    @property
    def nobs(self) -> int | None:
        """The number of rows that were used. It is None for a difference, whose two samples may share rows."""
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
        """The number of groups. It is None for a difference of fits whose groups have other keys."""
        return self._fit.group_counts[0] if len(self._fit.samples) == 1 else len(self.groups) or None

    @property
    def n_clusters(self) -> int:
        """The number of clusters; under two-way clustering, the smaller number."""
        return self._estimates.cluster_count

    @property
    def effective_clusters(self) -> pd.Series:
        """By term, how many clusters the estimate really rests on. Under 10, plain clustered errors are too small.

        Examples
        --------
        One adopter among 40 states:

        >>> study = gqr.simulate.roll_out(adopters=1)
        >>> fit = gqr.md(study.formula, study.data, group=["state", "year"], quantiles=0.5)  # warns: few clusters
        >>> fit.effective_clusters["policy"].round(1).item()
        1.1
        """
        counts = self._fit.effective_clusters
        index = pd.Index(self._estimates.names, name="term")
        return pd.Series(np.nan if counts is None else counts, index, name="effective_clusters", copy=True)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows and whole groups left out, by reason; for a difference, those of both fits added up.

        Examples
        --------
        >>> pupils = gqr.simulate.trial().data
        >>> pupils.loc[:9, "income"] = None
        >>> gqr.md("score ~ income | treated", pupils, group="school").dropped
                        rows  groups
        reason
        missing income    10       0
        """
        return dropped.to_frame(dropped.add_up(*(sample.dropped for sample in self._fit.samples)))

    # Inference across quantiles

    def contrast(self, weights: Weights, *, level: float | None = None) -> Contrast:
        """One linear combination of estimates, with its interval and its test against zero.

        Parameters
        ----------
        weights : dict
            Maps (term, quantile) to a weight. For `gqr.chen` and `gqr.qq`, the keys add the group quantile.
        level : float
            The intervals' confidence level. By default the fit's.

        Returns
        -------
        Contrast

        Examples
        --------
        How does the treatment change the gap between a school's strong and weak pupils?

        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> print(fit.contrast({("treated", 0.9): 1, ("treated", 0.1): -1}))
        -5.436 (standard error 0.501), p = 1.35e-15, interval [-6.439, -4.434]
        """
        return wald.contrast(self._estimates, weights, self._level(level), self._origin)

    def wald(self, contrasts: Sequence[Weights], values: float | Sequence[float] = 0) -> Test:
        """Test several linear restrictions jointly.

        Parameters
        ----------
        contrasts : sequence of dict
            Each maps (term, quantile) to a weight, as in `contrast`.
        values : float or sequence of float
            What the contrasts equal under the null.

        Returns
        -------
        Test

        Examples
        --------
        Are the effects at both ends equal to that at the median?

        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> ends = [{("treated", quantile): 1, ("treated", 0.5): -1} for quantile in (0.1, 0.9)]
        >>> fit.wald(ends).p_value < 0.01
        True
        """
        return wald.wald(self._estimates, contrasts, values, self._origin)

    def uniform_band(
        self, term: Terms, *, level: float | None = None, draws: int = 10_000, seed: int = 0
    ) -> pd.DataFrame:
        """Confidence limits that hold at all quantiles at once.

        A mean that was fitted beside the quantiles is left out, here and in `test`.

        Parameters
        ----------
        term : str or list of str
            For several, the band covers them all at once too.
        level : float
            The intervals' confidence level. By default the fit's.
        draws, seed : int
            How many draws to simulate, and their seed.

        Returns
        -------
        DataFrame
            Those terms' rows of `tidy`, with the band in conf_low and conf_high.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.uniform_band("treated")[["quantile", "conf_low", "conf_high"]].round(2)
           quantile  conf_low  conf_high
        0      0.10      4.12       7.14
        1      0.25      3.08       5.75
        2      0.50      1.97       4.61
        3      0.75      0.32       3.18
        4      0.90     -1.22       1.60
        """
        estimates = self._estimates.over_quantiles()
        terms = estimates.find(term)
        band = uniform_band(estimates, terms, self._level(level), Draws.read(draws=draws, seed=seed))
        return estimates.tidy(terms, band)

    def test(
        self, term: Terms, hypothesis: str = "zero", *, along: str | None = None, draws: int = 10_000, seed: int = 0
    ) -> Test:
        """Test a claim about an effect at all quantiles at once, by the largest t-value.

        Parameters
        ----------
        term : str or list of str
            For several, the claim is about them all.
        hypothesis : "zero", "constant", "nonnegative" or "nonpositive"
            The null.
        along : "quantile" or "group_quantile"
            For `gqr.chen` and `gqr.qq`: test that the effect is constant along that index alone.
        draws, seed : int
            How many draws to simulate, and their seed.

        Returns
        -------
        Test

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> print(fit.test("treated", "constant"))
        H0: the effect of treated is constant across quantiles. max |t| = 10.770, p = 0.0001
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

        The weights are exponential, so that no group drops out.

        Parameters
        ----------
        draws, seed : int
            How many refits to make, and their seed.
        threads, progress
            As in `gqr.md`.

        Returns
        -------
        Results
            Its bands and tests rest on these draws too.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.bootstrap(draws=199).std_errors.loc[["treated"]].round(1)
        quantile  0.10  0.25  0.50  0.75  0.90
        term
        treated    0.6   0.6   0.6   0.6   0.5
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
        """P-values from the wild cluster bootstrap, with the null imposed.

        Parameters
        ----------
        term : str or list of str
            What to test.
        value : float
            The effect under the null, at each quantile.
        distribution : "auto", "rademacher" or "webb"
            Of the clusters' multipliers. "auto" takes Webb's below 12 clusters.
        draws, seed : int
            How many draws to simulate, and their seed.

        Returns
        -------
        DataFrame
            A row for each term and quantile, which `gqr.table` takes in ``tests=``. `p_value_uniform` tests all
            quantiles at once, and with several terms `p_value_joint` tests them all at one quantile.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.wild_bootstrap("treated")[["quantile", "p_value"]].round(2)
           quantile  p_value
        0      0.10     0.00
        1      0.25     0.00
        2      0.50     0.00
        3      0.75     0.00
        4      0.90     0.74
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

        It assumes that the units of a stratum are exchangeable: that any could as well have had another's treatment.

        Parameters
        ----------
        term : str or list of str
            Exogenous terms of one treatment. Every term that uses its column is computed again in each draw.
        unit : str or list of str
            What the treatment was assigned to; by default, the cluster. In a panel, units trade whole paths.
        strata : str or list of str
            Units trade only within these. Like `unit`, they are columns that are constant within groups.
        draws, seed : int
            How many assignments to draw, and their seed. If there are no more than that, each is taken once.
        reassign : str
            The treatment's column, if the term has several that differ between units.
        data : frame or path
            Where to find the columns of `unit` and `strata` that the fit did not use: its own data, or any table
            with some of its group keys.
        level : float
            The intervals' confidence level. By default the fit's.
        threads, progress
            As in `gqr.md`.

        Returns
        -------
        DataFrame
            A row for each term and quantile, which `gqr.table` takes in ``tests=``. `p_value_uniform` tests all
            quantiles at once. `conf_low` and `conf_high` enclose the constant effects that the test does not reject,
            and may be infinite. Where they are NaN, ``attrs["no_interval"]`` says why.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.permutation_test("treated", draws=999)[["quantile", "p_value", "conf_low", "conf_high"]].round(2)
           quantile  p_value  conf_low  conf_high
        0      0.10     0.00      4.45       6.79
        1      0.25     0.00      3.39       5.49
        2      0.50     0.00      2.25       4.32
        3      0.75     0.00      0.68       2.87
        4      0.90     0.74     -0.91       1.34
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
        """Hansen's test of the overidentifying restrictions. For ``model="random"`` it is the Hausman test.

        Returns
        -------
        DataFrame
            A row for each quantile, with statistic, df and p_value.

        Examples
        --------
        In these simulated data x is correlated with the group effects, so random effects are rejected.

        >>> people = gqr.simulate.panel_design(correlation=0.5).data
        >>> fit = gqr.md("y ~ x", people, group="group", model="random", quantiles=0.5)
        >>> bool(fit.j_test().p_value[0] < 0.01)
        True
        """
        test = self._fit.j_test or j_test(self._second_stage("j_test"))
        cells = self._estimates.cells
        return pd.DataFrame(
            {cells.names[0]: cells.quantiles, "statistic": test.statistics, "df": test.df, "p_value": test.p_values}
        )

    def instrument_strength(self, *, by_group: bool = False) -> pd.DataFrame:
        """How strongly the excluded instruments move each endogenous term.

        Parameters
        ----------
        by_group : bool
            For ``slopes="instrumented"``: give each group's classical statistics, in place of their medians.

        Returns
        -------
        DataFrame
            A row for each endogenous term, with its cluster-robust F, its partial R² and its conditional F.

        Examples
        --------
        >>> fit = gqr.md("y ~ z | x ~ w", gqr.simulate.clp_design().data, group="group", quantiles=[0.25, 0.75])
        >>> fit.instrument_strength().round(1)
          term  f_statistic  df  p_value  partial_r_squared  conditional_f
        0    x         83.0   1      0.0                0.3           83.0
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
        """Confidence sets and a test that stay valid with weak instruments.

        Parameters
        ----------
        term : str
            The endogenous term.
        value : float
            The effect under the test's null.
        level : float
            The intervals' confidence level. By default the fit's.

        Returns
        -------
        DataFrame
            A row for each piece of each quantile's set. Its `shape` is "bounded", "unbounded", "whole line", "disjoint"
            or "empty". An empty one has NaN limits, and means that the instruments disagree. Where the estimate has no
            standard error, the shape is "no variation".

        Examples
        --------
        >>> fit = gqr.md("y ~ z | x ~ w", gqr.simulate.clp_design().data, group="group", quantiles=[0.25, 0.75])
        >>> fit.anderson_rubin("x")[["quantile", "shape", "conf_low", "conf_high"]].round(2)
           quantile    shape  conf_low  conf_high
        0      0.25  bounded      0.41       0.61
        1      0.75  bounded      0.81       1.05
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
        """The regression of the endogenous term on the instruments and the other regressors.

        It is what IV studies call the first stage.

        Returns
        -------
        Results or dict
            A fit of the mean; for several endogenous terms, a dict of fits by their names. `gqr.table` takes either.

        Examples
        --------
        >>> fit = gqr.md("y ~ z | x ~ w", gqr.simulate.clp_design().data, group="group", quantiles=[0.25, 0.75])
        >>> fit.instrument_regression().params.loc[["w"]].round(2)
        quantile  mean
        term
        w         1.07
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
        """For `gqr.did`: average the same effects in another way. It needs no new first stage.

        Parameters
        ----------
        by : "overall", "event", "cohort" or "cell"
            One average; or one for each time since adoption, each adoption date, or each pair of the two.

        Returns
        -------
        Results
            What `gqr.did` gives with this `by`.

        Examples
        --------
        >>> workers = gqr.simulate.roll_out().data
        >>> fit = gqr.did("log_wage ~ 1", workers, unit="state", time="year", adopted="adopted")
        >>> fit.aggregate("cohort").params.round(2)
        quantile      0.10  0.25  0.50  0.75  0.90
        term
        cohort::2014  0.13  0.11  0.09  0.07  0.04
        cohort::2015  0.15  0.13  0.11  0.06  0.05
        """
        return self._staggered_fits("aggregate").aggregate(options.read_choice(by, "by", AGGREGATIONS))

    def pretrend_test(self, *, draws: int = 10_000, seed: int = 0) -> Test:
        """For `gqr.did`: test that all leads are zero at all quantiles, by the largest t-value among them.

        By default it is `test` of those leads. With ``small_sample=True`` or ``"jackknife"``, each t is first adjusted
        for its lead's effective clusters.

        Parameters
        ----------
        draws, seed : int
            How many draws to simulate, and their seed.

        Returns
        -------
        Test

        Examples
        --------
        >>> workers = gqr.simulate.roll_out().data
        >>> panel = {"unit": "state", "time": "year", "adopted": "adopted"}
        >>> events = gqr.did("log_wage ~ 1", workers, **panel, method="never", by="event", quantiles=0.5)
        >>> round(events.pretrend_test().p_value, 1)
        0.7
        """
        if self._fit.leads is None:
            raise NotApplicableError(
                "These estimates have no leads to test. With gqr.did's imputation, pass leads=; with its other "
                'methods, the summary says why. For any terms before adoption, there is test("event::-*").'
            )
        return self._fit.leads.test(Draws.read(draws=draws, seed=seed))

    def plot_rollout(self, *, labels: Mapping[str, str] | None = None, ax: Any = None) -> Any:
        """For `gqr.did`: draw units by periods, marking the groups that are treated and those that were dropped.

        Parameters
        ----------
        labels : dict
            Names for the unit and the time.
        ax : matplotlib axes
            Where to draw.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> workers = gqr.simulate.roll_out().data
        >>> fit = gqr.did("log_wage ~ 1", workers, unit="state", time="year", adopted="adopted")
        >>> fit.plot_rollout().figure.savefig("rollout.pdf")
        """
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
        >>> workers = gqr.simulate.roll_out(states=20, adopters=1).data
        >>> fit = gqr.did("log_wage ~ 1", workers, unit="state", time="year", adopted="adopted", method="synthetic")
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
        >>> workers = gqr.simulate.roll_out(states=20, adopters=1).data
        >>> fit = gqr.did("log_wage ~ 1", workers, unit="state", time="year", adopted="adopted", method="synthetic")
        >>> axes = fit.plot_synthetic(quantiles=[0.5], labels={"log_wage": "Simulated log wage"})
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
        >>> workers = gqr.simulate.roll_out().data
        >>> panel = {"unit": "state", "time": "year", "adopted": "adopted"}
        >>> events = gqr.did("log_wage ~ 1", workers, **panel, method="never", by="event", quantiles=0.5)
        >>> events.sensitivity("event::0", bounds=[0, 1])[["bound", "conf_low", "conf_high"]].round(2)
           bound  conf_low  conf_high
        0    0.0      0.05       0.14
        1    1.0      0.01       0.19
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
        >>> workers = gqr.simulate.roll_out().data
        >>> panel = {"unit": "state", "time": "year", "adopted": "adopted"}
        >>> events = gqr.did("log_wage ~ 1", workers, **panel, method="never", by="event", quantiles=0.5)
        >>> axes = events.plot_sensitivity("event::0", bounds=[0, 1])
        """
        frame = self.sensitivity(term, bounds, leads=leads, level=level)
        return plot_sensitivity(self._fit, frame, quantiles, read_labels(labels), ax)

    # Output

    def summary(self) -> Summary:
        """How the formula was read, the estimates, what was dropped, and every warning. It is what a fit prints.

        Returns
        -------
        Summary

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> print(fit.summary().splitlines()[0])
        Melly-Pons minimum distance, pooled
        """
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
        """Draw the effect over quantiles, with its bands.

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
        seed : int
            For the uniform band.

        Returns
        -------
        matplotlib axes, or for several terms an array of them

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> ax = fit.plot("treated", labels={"treated": "Tutoring"})
        >>> ax.figure.savefig("effects.pdf")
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
        """One quantile's second stage as a linearmodels fit, for `gqr.clp` and `gqr.md`.

        It is a fit to the groups' summaries, with fixed effects absorbed. Its errors are those of
        ``small_sample=False``, and take the bias correction as known.

        Parameters
        ----------
        quantile : float or "mean"
            One of the fit's.

        Returns
        -------
        linearmodels.iv.results.IVResults

        Examples
        --------
        >>> fit = gqr.md("y ~ z | x ~ w", gqr.simulate.clp_design().data, group="group", quantiles=[0.25, 0.75])
        >>> round(float(fit.to_linearmodels(0.25).params["x"]), 2)
        0.51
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
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.save("trial.gqr")
        """
        file_format.save(path, archive.FIT, {self._fit.name: self._saved()})

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read what `save` wrote. No code in the file is run, not even its formula.

        Parameters
        ----------
        path : str or path
            A file that is damaged, or is of another kind, raises `FileError`.

        Returns
        -------
        Results
            With the same tables, figures, bands, contrasts, combinations and differences. It refuses what solves the
            second stage again, such as `bootstrap` and `aggregate`.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> fit.save("trial.gqr")
        >>> gqr.Results.load("trial.gqr").params.equals(fit.params)
        True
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
