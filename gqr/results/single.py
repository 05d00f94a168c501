"""Results: one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits, options
from gqr.errors import NotApplicableError, OptionError, listing
from gqr.inference import anderson_rubin, full_fit, uniform, wald, wild
from gqr.inference.estimates import Estimates, Terms
from gqr.inference.overidentification import j_test
from gqr.inference.systems import SecondStage
from gqr.inference.wald import Contrast, Test, Weights
from gqr.report.maketables import MaketablesPlugIn
from gqr.report.record import Fit
from gqr.report.summary import Summary, summarise
from gqr.sample import ledger


def _randomness(draws: Any, seed: Any) -> tuple[int, int]:
    return options.read_count(draws, "draws", 99, limits.DRAWS), options.read_count(seed, "seed", 0)


@dataclass(frozen=True, eq=False, repr=False)
class Results(MaketablesPlugIn):
    """One fit. It is immutable and picklable, and holds no micro row.

    Frames of estimates have terms down and quantiles across; Chen's have (quantile, group quantile) across.
    Wherever a term is asked for, the variable of an `i()` stands for all of its dummies.
    """

    _fit: Fit
    _stage: SecondStage
    _groups: pd.Index

    @property
    def _estimates(self) -> Estimates:
        return self._fit.estimates

    def _level(self, level: float | None) -> float:
        return self._estimates.level if level is None else options.read_level(level)

    def _one(self, term: str) -> int:
        rows = self._estimates.find(term)
        if len(rows) > 1:
            raise OptionError(
                f"This takes one term. Choose from: {listing(self._estimates.terms[row] for row in rows)}."
            )
        return rows[0]

    @property
    def params(self) -> pd.DataFrame:
        return self._estimates.frame(self._estimates.values)

    @property
    def std_errors(self) -> pd.DataFrame:
        return self._estimates.frame(self._estimates.std_errors)

    @property
    def pvalues(self) -> pd.DataFrame:
        return self._estimates.frame(self._estimates.p_values)

    @property
    def nobs(self) -> int:
        return self._fit.nobs

    @property
    def n_groups(self) -> int:
        return self._fit.n_groups

    @property
    def n_clusters(self) -> int:
        """Under two-way clustering, the smaller number."""
        return min(self._fit.cluster_counts)

    @property
    def groups(self) -> pd.Index:
        """The keys of the groups in the sample."""
        return self._groups.copy(deep=True)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows and whole groups left out, by reason."""
        return ledger.to_frame(self._fit.dropped)

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Pointwise intervals: `conf_int()["conf_low"]` and `["conf_high"]` are shaped like `params`."""
        half = self._estimates.reference.critical(self._level(level)) * self.std_errors
        return pd.concat({"conf_low": self.params - half, "conf_high": self.params + half}, axis=1)

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """One row for each estimate."""
        return self._estimates.tidy(self._estimates.find(None), self._estimates.reference.critical(self._level(level)))

    def vcov(self, terms: Terms = None) -> pd.DataFrame:
        """The joint covariance over terms and quantiles."""
        rows = self._estimates.find(terms)
        index = pd.MultiIndex.from_frame(pd.DataFrame(self._estimates.labels(rows)))
        return pd.DataFrame(self._estimates.covariance(rows), index, index)

    def contrast(self, weights: Weights, *, level: float | None = None) -> Contrast:
        """One linear combination, such as `{("d", 0.9): 1, ("d", 0.1): -1}`. Chen's keys add the group quantile."""
        return wald.contrast(self._estimates, weights, self._level(level))

    def wald(self, contrasts: Sequence[Weights], values: float | Sequence[float] = 0) -> Test:
        """Test that several contrasts equal `values`, jointly."""
        return wald.wald(self._estimates, contrasts, values)

    def uniform_band(
        self, term: Terms, *, level: float | None = None, draws: int = 10_000, seed: int = 0
    ) -> pd.DataFrame:
        """`tidy()` rows whose limits hold at once over all quantiles, and over all of a list of terms."""
        return uniform.band(self._estimates, self._estimates.find(term), self._level(level), *_randomness(draws, seed))

    def test(
        self, term: Terms, hypothesis: str = "zero", *, along: str | None = None, draws: int = 10_000, seed: int = 0
    ) -> Test:
        """Test that an effect is "zero", "constant", "nonnegative" or "nonpositive" over all quantiles.

        For Chen, `along="quantile"` or `"group_quantile"` tests that it is constant along that index alone.
        """
        return uniform.test(self._estimates, self._estimates.find(term), hypothesis, along, *_randomness(draws, seed))

    def j_test(self) -> pd.DataFrame:
        """Hansen's test of the overidentifying restrictions. For `model="random"` it is the Hausman test."""
        return pd.DataFrame({"quantile": self._estimates.quantiles, **j_test(self._stage, self._fit.j)})

    def instrument_strength(self) -> pd.DataFrame:
        """Each endogenous term's cluster-robust F, partial R² and conditional F on the excluded instruments."""
        if not self._fit.strength:
            raise NotApplicableError(
                "The model has no endogenous term, and so no instrument whose strength to measure."
            )
        return pd.DataFrame(self._fit.strength)

    def anderson_rubin(self, term: str, *, value: float = 0.0, level: float | None = None) -> pd.DataFrame:
        """Confidence sets that stay valid with weak instruments, and the test that the effect is `value`.

        A set has a row for each of its pieces. Its `shape` is "bounded", "unbounded", "whole line",
        "disjoint" or "empty"; an empty one has NaN limits, and means that the instruments disagree.
        """
        term = self._estimates.terms[self._one(term)]
        regions = anderson_rubin.regions(self._stage, term, options.read_number(value, "value"), self._level(level))
        rows = [
            (term, quantile, region.shape, low, high, region.statistic, region.p_value)
            for quantile, region in zip(self._estimates.quantiles, regions, strict=True)
            for low, high in region.pieces or [(np.nan, np.nan)]
        ]
        return pd.DataFrame(
            rows, columns=["term", "quantile", "shape", "conf_low", "conf_high", "statistic", "p_value"]
        )

    def wild_bootstrap(
        self, term: str, *, value: float = 0.0, distribution: str = "auto", draws: int = 9_999, seed: int = 0
    ) -> pd.DataFrame:
        """Wild cluster bootstrap p-values, with the null imposed, for an effect of `value` at each quantile.

        `distribution` is "rademacher" or "webb"; "auto" takes Webb's below 12 clusters.
        """
        row, value, estimates = self._one(term), options.read_number(value, "value"), self._estimates
        p_values = wild.p_values(self._stage, row, value, distribution, *_randomness(draws, seed))
        frame = estimates.tidy([row], 0.0).iloc[:, :4]
        return frame.assign(statistic=(frame["estimate"] - value) / frame["std_error"], p_value=p_values)

    def to_linearmodels(self, quantile: float | str) -> Any:
        """One quantile's linearmodels fit on the absorbed summaries. Its errors are those of `small_sample=False`."""
        position = 0 if self._estimates.group_quantiles else self._estimates.find_cell(quantile)
        return full_fit.to_linearmodels(self._stage, position, self._fit.reading.outcome)

    def summary(self) -> Summary:
        """How the formula was read, the estimates, what was dropped, and every warning."""
        return summarise({self._fit.name: self._fit})

    def plot(
        self,
        term: Terms = None,
        *,
        kind: str = "curve",
        quantiles: Any = None,
        group_quantiles: Any = None,
        uniform: bool = True,
        mean: "Results | None" = None,
        labels: Mapping[str, str] | None = None,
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
            For Chen: slices over quantiles, slices over group quantiles, or the whole surface.
        quantiles, group_quantiles : sequence of float
            Which to draw.
        uniform : bool
            Whether a single curve gets its uniform band too.
        mean : Results
            A fit with `quantiles="mean"`, drawn as a reference line.
        labels : dict
            Names for terms and the outcome.
        """
        from gqr.report.figures.effects import Choices, plot_effects

        choices = Choices(kind, quantiles, group_quantiles, uniform, mean_record(mean), labels or {}, seed)
        return plot_effects({self._fit.name: self._fit}, term, choices, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def mean_record(mean: Any) -> Fit | None:
    if mean is not None and not (isinstance(mean, Results) and mean._estimates.cells.tolist() == ["mean"]):
        raise OptionError('mean takes a CLP or MD fit made with quantiles="mean".')
    return None if mean is None else mean._fit
