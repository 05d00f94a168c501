"""Errors from the spread of placebo estimates, as in Arkhangelsky and others' (2021) Algorithm 4."""

from dataclasses import replace

import numpy as np

from gqr.inference.checks.no_variation import without_errors
from gqr.inference.estimates import Estimates, Resampling
from gqr.inference.influences import Influences
from gqr.inference.resampling.draws import Draws
from gqr.stage2.clusters import Clusters
from gqr.stage2.placebos import Placebos


def with_placebo_errors(estimates: Estimates, placebos: Placebos, clusters: Clusters) -> Estimates:
    """With the centred placebos as influences. However many there are, they know only as much as the donors do."""
    count, donors = len(placebos.values), placebos.donor_count
    centred = (placebos.values - placebos.values.mean(axis=0)) / np.sqrt(count)
    influences = Influences({}, centred, donors / (donors - 1) if estimates.small_sample else 1.0)
    (units,) = clusters.clusterings
    resampling = Resampling(Draws(count, 0), units.labels, units.count, is_needed=True, placebo_design=placebos.design)
    df = np.full(estimates.values.shape, donors - 1.0) if estimates.is_adjusted else None
    estimates = replace(estimates, influences=(influences,), resampling=resampling, own_df=df)
    return without_errors(estimates, estimates.influences[0].variances <= placebos.rounding**2, placebos.rounding)
