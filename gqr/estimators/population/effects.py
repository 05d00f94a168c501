"""The differences between two populations, as estimates with each cluster's influence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.counterfactual import Linearised
from gqr.estimators.population.populations import Population
from gqr.estimators.population.quantile_process import GRID, QuantileProcess
from gqr.estimators.population.quantities import Quantities
from gqr.estimators.population.scenarios import Change
from gqr.formula.columns import Column
from gqr.inference.checks.no_variation import without_errors
from gqr.inference.combinations import combine
from gqr.inference.estimates import Estimates
from gqr.stage2.cells import WHOLE, Cells
from gqr.stage2.rounding import DOUBLE_ROUNDING

EFFECT = Column.plain("Effect", "derived")


def curve(process: QuantileProcess, before: Population, after: Population, wanted: Quantities) -> Estimates:
    """One term, at each population quantile."""
    first, second = before.take(wanted.quantile_names), after.take(wanted.quantile_names)
    estimates = _estimates(process, second.less(first), [EFFECT], Cells.of(wanted.quantiles))
    # A quantile that lies on one mass point in both populations does not move, whatever the effects nearby.
    is_unmoved = np.abs(estimates.values) <= DOUBLE_ROUNDING * np.abs(first.values)
    return without_errors(estimates, is_unmoved, np.abs(estimates.values))


def statistics(process: QuantileProcess, before: Population, after: Population, wanted: Quantities) -> Estimates:
    """A term for each."""
    names = wanted.statistic_names
    terms = [Column.plain(name, "derived") for name in names]
    return _estimates(process, after.take(names).less(before.take(names)), terms, WHOLE)


def within_groups(process: QuantileProcess, dose: Floats, wanted: Quantities) -> Estimates:
    """The same change's effect on quantiles within groups, averaged over all rows. `dose` is its mean Δx `(terms,)`."""
    shares = np.array([np.interp(wanted.quantiles, GRID, point) for point in np.eye(len(GRID))]).T
    gradients = dose[None, :, None] * shares[:, None, :]
    effects = Linearised(
        values=np.einsum("sjk,jk->s", gradients, process.estimates.values),
        by_group=np.zeros((len(shares), len(process.summaries.groups))),
        gradients=gradients,
    )
    return _estimates(process, effects, [EFFECT], Cells.of(wanted.quantiles))


def sizes_of_change(process: QuantileProcess, changes: Sequence[Change]) -> Floats:
    """`(terms,)`: the mean |Δx| between two scenarios, by which each term counts towards effective clusters."""
    group_sizes = process.summaries.groups.sizes
    first, second = (change.by_group | change.by_row for change in changes)
    sizes = np.zeros(len(process.estimates.terms))
    for term in first.keys() | second.keys():
        parts = [changed.get(term, np.zeros(len(group_sizes))) for changed in (first, second)]
        if len(parts[0]) != len(parts[1]):
            parts = [np.repeat(part, group_sizes) if len(part) == len(group_sizes) else part for part in parts]
        distances = np.abs(parts[1] - parts[0])
        sizes[term] = np.average(distances, weights=group_sizes if len(distances) == len(group_sizes) else None)
    return sizes


def _estimates(process: QuantileProcess, effects: Linearised, terms: Sequence[Column], cells: Cells) -> Estimates:
    on_grid = process.estimates
    shape = (len(terms), len(cells))
    by_way = zip(on_grid.influences, effects.influences(on_grid, process.solution.clusters), strict=True)
    influences = tuple(replace(way, values=values.reshape(-1, *shape), null_slopes=None) for way, values in by_way)
    values = effects.values.reshape(shape)
    estimates = replace(on_grid, terms=tuple(terms), cells=cells, values=values, influences=influences, joint_test=None)
    if on_grid.is_adjusted:
        estimates = _adjusted(estimates, process, effects.gradients)
    has_no_variation = np.max([way.variances for way in influences], axis=0) == 0
    return without_errors(estimates, has_no_variation, np.zeros(shape))


def _adjusted(estimates: Estimates, process: QuantileProcess, gradients: Floats) -> Estimates:
    """A statistic's gradient `(terms, grid)` is nearly one combination of terms, whose df and scale it takes."""
    on_grid, shape = process.estimates, estimates.values.shape
    df = np.full(len(gradients), on_grid.cluster_count - 1.0)
    moving = np.flatnonzero(gradients.any(axis=(1, 2)))
    if not len(moving):
        return replace(estimates, own_df=df.reshape(shape))
    gradients = gradients[moving]
    combinations = np.linalg.svd(gradients, full_matrices=False)[0][:, :, 0] * gradients.any(axis=2)
    over_grid = np.einsum("sj,sjk->sk", combinations, gradients)
    names = [EFFECT.name] * len(moving)
    combined = combine(on_grid, combinations, names, process.solution)
    df[moving] = np.fmin(df[moving], np.fmin.reduce(combined.df, axis=1))

    influences = []
    by_way = zip(
        estimates.influences, combined.influences, combine(on_grid, combinations, names).influences, strict=True
    )
    for way, own, of_parts in by_way:
        values = way.values.reshape(len(way), -1).copy()
        values[:, moving] += np.einsum("csk,sk->cs", np.nan_to_num(own.values - of_parts.values), over_grid)
        null_slopes = None
        if own.null_slopes is not None:
            null_slopes = np.zeros(values.shape)
            null_slopes[:, moving] = own.null_slopes.mean(axis=2)
            null_slopes = null_slopes.reshape(-1, *shape)
        influences.append(replace(way, values=values.reshape(-1, *shape), null_slopes=null_slopes))
    return replace(estimates, influences=tuple(influences), own_df=df.reshape(shape))
