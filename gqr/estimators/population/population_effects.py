"""PopulationEffects: what gqr.population returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr import options
from gqr.estimators.population.plot_densities import Density, draw_densities
from gqr.report.arguments import read_labels
from gqr.report.figures.canvas import open_axes, pyplot
from gqr.report.figures.effects import plot_effects
from gqr.report.figures.series import FigureOptions
from gqr.report.named_fits import NamedFit
from gqr.report.names import merge_labels
from gqr.report.summary import Summary, summarise_population
from gqr.results.results import Results

KINDS = ("both", "distributions", "curves")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationEffects:
    """A change's effects on the distribution of all the rows together, as `gqr.population` returns them.

    Attributes
    ----------
    curve : Results
        The term "Effect" at each of the population's quantiles. It goes into tables, bands and tests like any fit.
    statistics : Results
        A term for each statistic, and one such as "below::40" for each threshold.
    route : str
        "curves" if each outcome was moved, and "shares" if the shares under thresholds were.

    Examples
    --------
    >>> data = gqr.simulate.trial(30, 40).data
    >>> fit = gqr.md("score ~ 1 | treated", data, group="school")
    >>> effects = gqr.population(fit, data, before={"treated": 0}, after={"treated": 1}, below=40)
    >>> effects.route
    'curves'
    >>> effects.statistics.params.index.tolist()
    ['mean', 'gap', 'gini', 'within', 'between', 'below::40']
    >>> effects.curve.uniform_band("Effect").shape[0]
    5
    """

    curve: Results
    statistics: Results
    route: str
    _levels: pd.DataFrame
    _within: Results | None
    _densities: Mapping[str, Density]
    _thresholds: tuple[float, ...]

    @property
    def levels(self) -> pd.DataFrame:
        """Each quantity before and after.

        Returns
        -------
        DataFrame
            The columns "before" and "after", with a row for each quantile, statistic and threshold.

        Examples
        --------
        >>> data = gqr.simulate.trial(30, 40).data
        >>> fit = gqr.md("score ~ 1 | treated", data, group="school")
        >>> effects = gqr.population(fit, data, before={"treated": 0}, after={"treated": 1})
        >>> effects.levels.loc[["quantile::0.1", "mean"]].round(1)
                       before  after
        quantity
        quantile::0.1    39.6   44.0
        mean             50.0   52.7
        """
        return self._levels.copy()

    def summary(self) -> Summary:
        """Each quantity before and after, the effects with their errors, and what they assume.

        Returns
        -------
        Summary
            The text that printing the effects shows, and a table in a notebook.

        Examples
        --------
        >>> data = gqr.simulate.trial(30, 40).data
        >>> fit = gqr.md("score ~ 1 | treated", data, group="school")
        >>> effects = gqr.population(fit, data, before={"treated": 0}, after={"treated": 1})
        >>> print(effects.summary().splitlines()[0])
        Effects on the whole population, by MD. Before: treated = 0. After: treated = 1.
        """
        return summarise_population(self.curve._fit, self.statistics._fit, self._levels)

    def plot(
        self, *, kind: str = "both", labels: Mapping[str, str] | None = None, seed: int = 0, ax: Any = None
    ) -> Any:
        """Draw the two distributions, and the population's curve beside that within groups.

        The curve within groups is that of the same change, averaged over the population's rows. The route by shares
        has no such curve, and draws cumulative shares.

        Parameters
        ----------
        kind : {"both", "distributions", "curves"}, default "both"
            Which panels to draw.
        labels : dict, optional
            From the outcome's name to the text that is shown for it.
        seed : int, default 0
            For the draws behind the uniform bands.
        ax : Axes or sequence of Axes, optional
            Where to draw: two for "both", and otherwise one. By default a new figure.

        Returns
        -------
        Axes or ndarray of Axes
            Two for "both".

        Examples
        --------
        >>> data = gqr.simulate.trial(30, 40).data
        >>> fit = gqr.md("score ~ 1 | treated", data, group="school")
        >>> effects = gqr.population(fit, data, before={"treated": 0}, after={"treated": 1})
        >>> effects.plot(kind="distributions", labels={"score": "Test score"}).get_xlabel()
        'Test score'
        """
        kind = options.read_choice(kind, "kind", KINDS)
        chosen = FigureOptions(labels=read_labels(labels), seed=options.read_count(seed, "seed", 0))
        if kind == "both" and ax is None:
            _, ax = pyplot().subplots(1, 2, figsize=(9.0, 3.8), layout="constrained")
        axes = open_axes(2 if kind == "both" else 1, ax)
        fit = self.curve._fit
        if kind != "curves":
            outcome = fit.specification.outcome
            name = merge_labels([fit], chosen.labels).get(outcome, outcome)
            draw_densities(axes[0], self._densities, self._thresholds, name)
        if kind != "distributions":
            curves = [NamedFit((results._fit.name,), results._fit) for results in (self.curve, self._within) if results]
            plot_effects(curves, None, chosen, axes[-1])
        return np.array(axes) if kind == "both" else axes[0]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
