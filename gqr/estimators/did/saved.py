"""What a saved fit keeps of a roll-out: its leads, what its pictures show, and its jackknife's refits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, Self, cast

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats
from gqr.errors import NotApplicableError
from gqr.estimators.did.aggregations import Aggregations
from gqr.estimators.did.comparisons import StaggeredPanel
from gqr.estimators.did.leave_out import REFITTED_SHARE, RefitWeights, StaggeredJackknife
from gqr.estimators.did.plot_rollout import RolloutChart, plot_rollout
from gqr.estimators.did.pretrends import Leads
from gqr.estimators.did.synthetic.plot_synthetic import CohortPaths, SyntheticChart, plot_synthetic
from gqr.estimators.did.synthetic.weights import NO_PERIOD_WEIGHTS, weights_frame
from gqr.report.record import Fit
from gqr.results.results import needs_refit
from gqr.results.saved.schema import SCHEMA, Record
from gqr.results.saved.second_stage import position_of
from gqr.sample.complete_rows import RolloutColumns
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.leave_out import LeftOut
from gqr.stage2.linear.linear_form import LinearForm

# Refits that take more numbers than this, or 160 MB, are left out of a file.
MOST_SAVED_NUMBERS = 2e7
# A cluster this near to being refitted is saved too, since its share is computed in another way here.
SHARE_MARGIN = 0.99


@dataclass(frozen=True, kw_only=True)
class SavedRollout:
    """The `StaggeredFits` of a loaded fit."""

    chart: RolloutChart
    synthetic: SyntheticChart | None = None
    weights: Mapping[str, pd.DataFrame] | None = None  # of a synthetic method, by `of=`

    @classmethod
    def of(cls, fits: Aggregations) -> Self:
        if not fits.estimator.kind.has_placebo_errors:
            return cls(chart=fits.chart())
        study = fits.estimator.synthetic_study(fits.summaries, "save")
        weighted = ("units",) if study.controls[0].period_weights is None else ("units", "periods")
        weights = {of: weights_frame(study, of) for of in weighted}
        return cls(chart=fits.chart(), synthetic=SyntheticChart.of(study), weights=weights)

    def aggregate(self, by: str) -> NoReturn:
        raise needs_refit("aggregate")

    def bootstrapped(self, *_: Any) -> NoReturn:
        raise needs_refit("bootstrap")

    def plot_rollout(self, fit: Fit, labels: Mapping[str, str], ax: Any) -> Any:
        return plot_rollout(self.chart, fit, labels, ax)

    def synthetic_weights(self, of: str) -> pd.DataFrame:
        if self.weights is None:
            raise _not_synthetic("synthetic_weights")
        if of not in self.weights:
            raise NotApplicableError(NO_PERIOD_WEIGHTS)
        return self.weights[of].copy()

    def plot_synthetic(self, fit: Fit, quantiles: Any, cohort: Any, labels: Mapping[str, str], ax: Any) -> Any:
        if self.synthetic is None:
            raise _not_synthetic("plot_synthetic")
        return plot_synthetic(self.synthetic, fit, quantiles, cohort, labels, ax)


def _not_synthetic(method: str) -> NotApplicableError:
    return NotApplicableError(f'{method}() is for a fit with method="synthetic" or "distributional".')


@dataclass(frozen=True, kw_only=True)
class SavedJackknife:
    """A `StaggeredJackknife` whose refits were made beforehand, so that a file need not say how a method works."""

    refits: tuple[Mapping[int, Floats], ...]  # for each clustering, by cluster: v `(groups, terms)` without it
    outcomes: Floats  # (groups, quantiles)
    weights: Floats  # (groups,)
    form: LinearForm
    clusters: Clusters
    influences: tuple[Floats, ...]

    @classmethod
    def of(cls, jackknife: StaggeredJackknife) -> Self:
        from scipy.linalg import orth

        panel, ways = jackknife.panel, jackknife.clusters.clusterings
        v = jackknife.form.influence_weights / np.sqrt(panel.weights)[:, None]
        basis = orth(v / np.linalg.norm(v, axis=0))
        wanted = [_ever_refitted(basis, way) for way in ways]
        if v.size * sum(map(len, wanted)) > MOST_SAVED_NUMBERS:
            wanted = [[] for _ in ways]
        return cls(
            refits=tuple(
                {cluster: jackknife.without(way.codes == cluster).weights() for cluster in clusters}
                for way, clusters in zip(ways, wanted, strict=True)
            ),
            outcomes=panel.outcomes,
            weights=panel.weights,
            form=jackknife.form,
            clusters=jackknife.clusters,
            influences=jackknife.influences,
        )

    def __call__(self, way: Clustering, combinations: Floats) -> LeftOut:
        position = position_of(way, self.clusters)

        def without(is_left_out: Bools) -> RefitWeights:
            refit = self.refits[position].get(int(way.codes[is_left_out][0]))
            if refit is None:
                raise NotApplicableError(
                    "The errors of this combination need refits without single clusters, and this fit's were too "
                    "large to save. Fit the model again, combine() its terms, and save that."
                )
            return RefitWeights.of(refit)

        panel = StaggeredPanel(cast(Any, None), self.outcomes, self.weights, True)  # Only a refit reads the roll-out.
        jackknife = StaggeredJackknife(without, panel, self.form, Clusters((way,)), (self.influences[position],))
        return jackknife(way, combinations)


def _ever_refitted(basis: Floats, way: Clustering) -> list[int]:
    """The clusters that hold a large share of v'v for some combination of the terms, whose v `basis` spans."""
    least = SHARE_MARGIN * REFITTED_SHARE
    bounds = np.bincount(way.codes, (basis**2).sum(axis=1))
    clusters = np.flatnonzero(bounds > least).tolist()
    return [cluster for cluster in clusters if np.linalg.norm(basis[way.codes == cluster], 2) ** 2 > least]


SCHEMA.add(
    Record("leads", Leads, "estimates effective_clusters"),
    Record("rollout", SavedRollout, "chart synthetic weights", made_from={Aggregations: SavedRollout.of}),
    Record("rollout_chart", RolloutChart, "columns units periods states first_treated reasons"),
    Record("rollout_columns", RolloutColumns, "unit time adopted is_dose"),
    Record("synthetic_chart", SyntheticChart, "time periods quantiles cohorts"),
    Record("cohort_paths", CohortPaths, "date name start observed synthetic gaps placebo_gaps"),
    Record(
        "rollout_jackknife",
        SavedJackknife,
        "refits outcomes weights form clusters influences",
        made_from={StaggeredJackknife: SavedJackknife.of},
    ),
)
