"""A linear estimate's clustered t when a constant effect b is first taken off the treated groups' outcomes.

The outcome is then y − bD. With a and u the estimate and the clusters' influences for y, and c and v those for D,

    t(b) = (a − bc) / √(Σu² − 2bΣuv + b²Σv²)

so five numbers give the t of a reassignment at every b.
"""

import numpy as np

from gqr.arrays import Floats


def shift_sums(a: Floats, u: Floats, c: Floats, v: Floats) -> Floats:
    """`(..., cells, 5)`, from a `(..., cells)`, u `(..., cells, clusters)`, c `(..., 1)` and v `(..., 1, clusters)`."""
    products = (np.einsum("...i,...i->...", one, other) for one, other in ((u, u), (u, v), (v, v)))
    return np.stack(np.broadcast_arrays(a, c, *products), axis=-1)


def shifted_t(sums: Floats, effect: Floats | float) -> Floats:
    """NaN where there is no standard error."""
    a, c, uu, uv, vv = np.moveaxis(sums, -1, 0)
    variances = uu - effect * (2 * uv - effect * vv)
    return (a - effect * c) / np.sqrt(np.where(variances > 0, variances, np.nan))
