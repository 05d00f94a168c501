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
    """A change's effects on the distribution of all the rows together.

    `curve` has the term "Effect" at each population quantile, and `statistics` a term for each statistic and each
    threshold. Both go into tables, bands and tests like any fit. `route` is "curves" or "shares".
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
        """Each quantity before and after."""
        return self._levels.copy()

    def summary(self) -> Summary:
        """Each quantity before and after, the effects with their errors, and what they assume."""
        return summarise_population(self.curve._fit, self.statistics._fit, self._levels)

    def plot(
        self, *, kind: str = "both", labels: Mapping[str, str] | None = None, seed: int = 0, ax: Any = None
    ) -> Any:
        """The two distributions, and the population's curve beside that within groups. Returns the axes.

        `kind` is "distributions", "curves" or "both". The curve within groups is that of the same change, averaged
        over the population's rows. The route by shares has no such curve, and draws cumulative shares.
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
