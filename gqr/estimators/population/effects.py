"""The differences between two populations, as estimates with each cluster's influence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.populations import Linearised, TwoPopulations
from gqr.estimators.population.refit import Refit
from gqr.formula.columns import Column
from gqr.inference.checks.no_variation import without_errors
from gqr.inference.combinations import combine
from gqr.inference.estimates import Estimates
from gqr.inference.inverted_band import InvertedBand
from gqr.stage2.cells import Cells

EFFECT = Column.plain("Effect", "derived")
# Combinations of terms that agree to so many decimals share their degrees of freedom and their scale.
DECIMALS = 9


def differences(
    refit: Refit, both: TwoPopulations, names: list[str], terms: Sequence[Column], cells: Cells
) -> Estimates:
    """After less before. The `names` of the quantities run over the terms and cells."""
    estimates = as_estimates(refit, both.after.take(names).less(both.before.take(names)), terms, cells)
    if not both.inverted.keys() & names:
        return estimates
    none = np.full((2, len(both.tails)), np.nan)
    ends = np.stack([both.inverted.get(name, none) for name in names], axis=-1)
    inverted = InvertedBand(both.tails, *ends.reshape(2, -1, len(terms), len(cells)))
    return replace(without_errors(estimates, inverted.applies, np.zeros(estimates.values.shape)), inverted=inverted)


def as_estimates(refit: Refit, effects: Linearised, terms: Sequence[Column], cells: Cells) -> Estimates:
    refitted = refit.estimates
    shape = (len(terms), len(cells))
    by_way = zip(refitted.influences, effects.influences(refit), strict=True)
    influences = tuple(replace(way, values=values.reshape(-1, *shape), null_slopes=None) for way, values in by_way)
    values = effects.values.reshape(shape)
    estimates = replace(
        refitted, terms=tuple(terms), cells=cells, values=values, influences=influences, joint_test=None
    )
    if refitted.is_adjusted:
        estimates = _adjusted(estimates, refit, effects.gradients)
    has_no_variation = np.max([way.variances for way in influences], axis=0) == 0
    return without_errors(estimates, has_no_variation, np.zeros(shape))


def _adjusted(estimates: Estimates, refit: Refit, gradients: Floats) -> Estimates:
    """A statistic's gradient `(terms, cells)` is nearly one combination of terms, whose df and scale it takes."""
    refitted, shape = refit.estimates, estimates.values.shape
    df = np.full(len(gradients), refitted.cluster_count - 1.0)
    moving = np.flatnonzero(gradients.any(axis=(1, 2)))
    if not len(moving):
        return replace(estimates, own_df=df.reshape(shape))
    gradients = gradients[moving]
    combinations = np.linalg.svd(gradients, full_matrices=False)[0][:, :, 0] * gradients.any(axis=2)
    combinations *= np.sign(combinations[np.arange(len(moving)), np.abs(combinations).argmax(axis=1)])[:, None]
    over_cells = np.einsum("sj,sjk->sk", combinations, gradients)
    cell_shares = np.abs(over_cells) / np.abs(over_cells).sum(axis=1, keepdims=True)
    combinations, which = np.unique(combinations.round(DECIMALS), axis=0, return_inverse=True)
    which = which.ravel()
    names = [EFFECT.name] * len(combinations)
    combined = combine(refitted, combinations, names, refit.solution)
    df[moving] = np.fmin(df[moving], np.fmin.reduce(combined.df, axis=1)[which])

    influences = []
    by_way = zip(
        estimates.influences, combined.influences, combine(refitted, combinations, names).influences, strict=True
    )
    for way, own, of_parts in by_way:
        values = way.values.reshape(len(way), -1).copy()
        values[:, moving] += np.einsum("csk,sk->cs", np.nan_to_num(own.values - of_parts.values)[:, which], over_cells)
        null_slopes = None
        if own.null_slopes is not None:
            null_slopes = np.zeros(values.shape)
            null_slopes[:, moving] = np.einsum("csk,sk->cs", own.null_slopes[:, which], cell_shares)
            null_slopes = null_slopes.reshape(-1, *shape)
        influences.append(replace(way, values=values.reshape(-1, *shape), null_slopes=null_slopes))
    return replace(estimates, influences=tuple(influences), own_df=df.reshape(shape))
