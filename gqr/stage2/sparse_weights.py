"""Influence weights v = basis @ mixing on a sparse basis, as a roll-out has them.

An event study has a term for each period, so a dense v `(groups, terms)` grows as the square of the periods. Sums over
it are taken here without holding it. Where each term draws on few columns of the basis, v is sparse too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gqr.arrays import Floats, Ints

# A dense v is held for this many numbers at a time,
NUMBERS_AT_ONCE = 500_000
# but for this many terms at least, since each block takes a pass over the basis.
FEWEST_TERMS = 8
# A mixing with less than this share of its entries filled is multiplied as a sparse matrix.
SPARSE_SHARE = 0.05


def blocks_of_terms(row_count: int, term_count: int) -> Iterator[slice]:
    size = max(NUMBERS_AT_ONCE // row_count, FEWEST_TERMS)
    return (slice(first, first + size) for first in range(0, term_count, size))


def summed_squares(summing: Any, basis: Any, mixing: Floats) -> Floats:
    """summing @ v² `(sums, terms)`, for a dense or sparse `summing` `(sums, rows)`."""
    from scipy.sparse import csr_array, issparse

    if np.count_nonzero(mixing) < SPARSE_SHARE * mixing.size:
        sums = summing @ (basis @ csr_array(mixing)).power(2)
        return sums.toarray() if issparse(sums) else sums
    sums = np.empty((summing.shape[0], mixing.shape[1]))
    for block in blocks_of_terms(basis.shape[0], mixing.shape[1]):
        v = basis @ mixing[:, block]
        sums[:, block] = summing @ np.square(v, out=v)
    return sums


def cluster_summing(cluster_of_row: Ints, factors: Floats) -> Any:
    """`(clusters, rows)`: sums each cluster's rows, times their `factors`."""
    from scipy.sparse import csc_array

    return csc_array((factors, cluster_of_row, np.arange(len(factors) + 1)))


def sparse_cross_sums(v: Any, residuals: Floats, cluster_of_row: Ints) -> Floats:
    """Σ v·residual in each cluster `(clusters, terms, cells)`, for a sparse v `(rows, terms)`."""
    from scipy.sparse import csc_array

    v = v.tocsr()
    cluster_count, term_count = int(cluster_of_row.max()) + 1, v.shape[1]
    positions = np.repeat(cluster_of_row * term_count, np.diff(v.indptr)) + v.indices
    by_cluster = csc_array((v.data, positions, v.indptr), shape=(cluster_count * term_count, len(residuals)))
    return (by_cluster @ residuals).reshape(cluster_count, term_count, -1)
