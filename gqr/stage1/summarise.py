"""From a sample to its group summaries."""

from dataclasses import dataclass, replace

import numpy as np

from gqr.arrays import Ints
from gqr.errors import ConvergenceError
from gqr.sample.build import EmptySampleError, Sample
from gqr.sample.ledger import TOO_SMALL
from gqr.stage1 import reuse
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.effects import has_rank
from gqr.stage1.engine import ThreadOptions
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.stage1.summaries import MEAN, Quantile, Summaries


@dataclass(frozen=True)
class Plan:
    """What the estimators need of the first stage."""

    quantiles: tuple[Quantile, ...]
    min_df: int = 1
    pace: ThreadOptions = ThreadOptions()  # noqa: RUF009 (it is frozen)
    smoothing: Smoothing | None = None
    variances: bool = False
    saved: Summaries | None = None  # a first stage to take the exact fits from
    between_only: bool = False  # no estimator uses a group in which a group-level column varies


def summarise(sample: Sample, plan: Plan) -> tuple[Summaries, Regressions]:
    """The summaries, and the regressions behind them, which hold on to the micro rows."""
    columns = [sample.design.columns[position] for position in sample.varying]
    regressor = np.array([True, *(column.role != "instrument" for column in columns)])
    rows = (sample.row_values, sample.weights, sample.layout.starts)
    batch = make_batch(*rows, sample.varies & regressor[1:])
    factors = factorise_groups(batch, plan.pace)
    own = factors.triangles
    if not regressor.all():  # An instrument that varies is one more column of the QR, but not of the fits.
        factors = factors._replace(triangles=factorise_groups(make_batch(*rows, sample.varies), plan.pace).triangles)
    small = sample.groups.sizes - has_rank(own).sum(axis=1) < plan.min_df
    groups = sample.groups.without(small, TOO_SMALL, ordinary=True) if small.any() else sample.groups
    if not len(groups):
        raise EmptySampleError(groups.dropped)
    kept: Ints | slice = np.flatnonzero(~small) if small.any() else slice(None)
    means = sample.midpoints
    means[:, list(sample.varying)] = factors.triangles[:, 0, 1:]
    summaries = Summaries(
        groups,
        sample.design,
        plan.quantiles,
        sample.varying,
        *(values[kept] for values in (means, sample.varies, sample.ranges, *factors)),  # type: ignore[arg-type]
        fits=factors.projections[kept, None, :],  # type: ignore[misc]
        incomplete=sample.incomplete_clusters,
    )
    quantiles = np.array(() if plan.quantiles == MEAN else plan.quantiles, np.float64)
    regressions = Regressions(
        batch, np.flatnonzero(~small), own[kept], quantiles, plan.pace, lambda g: f"the group {groups.describe(g)}"
    )
    return _fit(summaries, regressions, plan), regressions


def _fit(summaries: Summaries, regressions: Regressions, plan: Plan) -> Summaries:
    if plan.saved is not None:
        summaries = replace(summaries, fits=reuse.saved_fits(plan.saved, summaries, plan.between_only))
    elif plan.quantiles != MEAN:
        summaries = replace(summaries, fits=regressions.exact())
    if plan.variances:
        summaries = replace(summaries, variances=regressions.variances(summaries.fits))
    if plan.smoothing is not None:
        smoothed, _ = regressions.smoothed(summaries.fits, plan.smoothing)
        for group, t in np.argwhere(np.isnan(smoothed[:, :, 0]))[:1]:
            raise ConvergenceError(
                f"The smoothed fit did not converge at the {plan.quantiles[t]:g} quantile of "
                f'{regressions.describe(group)}. Try a wider bandwidth, or bandwidth="auto".'
            )
        summaries = replace(summaries, smoothed=smoothed)
    return summaries
