"""The fixed effects that cross clusters. Those nested in clusters leave with them, and add no leverage."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage2.clusters import is_nested
from gqr.stage2.fixed_effects.absorb import sparse_dummies
from gqr.stage2.linear.system import SystemRows

# A column of unit length with a smaller square than this left after the others is spanned by them.
SPANNED = 1e-10
# Beyond any of these the exact leverages would take many seconds: columns in all, entries of the clusters' dense
# blocks, and multiplications in those.
MOST_COLUMNS = 1_500
MOST_ENTRIES = 5e7
MOST_WORK = 1e10


def has_crossing_effects(rows: SystemRows, cluster_of_group: Ints) -> bool:
    return not all(is_nested(effect.codes, cluster_of_group) for effect in rows.fixed_effects)


@dataclass(frozen=True)
class CrossingEffects:
    """Independent dummies D, net of the largest nested effect."""

    dummies: Any  # sparse (rows, columns)
    root: Floats  # (columns, columns) D @ root is orthonormal
    inverse: Floats  # of D'D
    by_cluster: Any  # sparse (clusters, columns) with an entry where a cluster has the column

    @classmethod
    def of(cls, rows: SystemRows, cluster_of_group: Ints) -> Self | None:
        """None if there are too many for exact leverages."""
        from scipy.linalg import lapack
        from scipy.sparse import csr_array, eye_array, hstack, vstack

        nested = [effect for effect in rows.fixed_effects if is_nested(effect.codes, cluster_of_group)]
        largest = max(nested, key=lambda effect: effect.column_count, default=None)
        others = tuple(effect for effect in rows.fixed_effects if effect is not largest)
        if sum(effect.column_count for effect in others) > MOST_COLUMNS:
            return None
        dummies = sparse_dummies(rows.sqrt_weights, others)
        dummies.eliminate_zeros()
        groups = np.arange(rows.group_count)
        by_cluster = csr_array((np.ones(len(groups)), (cluster_of_group, groups))) @ abs(dummies)
        widths = np.diff(by_cluster.indptr).astype(float)
        sizes = np.bincount(cluster_of_group[rows.group_of_row])
        if sizes @ widths > MOST_ENTRIES or (sizes + widths) @ widths**2 > MOST_WORK:
            return None

        gram = (dummies.T @ dummies).toarray()
        net = eye_array(len(gram), format="csr")
        if largest is not None:
            own = sparse_dummies(rows.sqrt_weights, (largest,))
            shared = own.T @ dummies
            gram -= (shared.T @ shared).toarray()
            # As one product, since subtracting sparse matrices is several times slower.
            dummies, net = hstack([dummies, own], format="csr"), vstack([net, -shared], format="csr")
        factor, order, rank, _ = lapack.dpstrf(gram, tol=SPANNED)
        rank = rank if gram.diagonal().max() > SPANNED else 0  # LAPACK takes the first pivot at any size.
        kept = order[:rank] - 1
        root = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0] if rank else np.zeros((0, 0))
        dummies = csr_array(dummies @ net[:, kept])
        dummies.resize((len(rows.group_of_row), rank))
        return cls(dummies, root, root @ root.T, csr_array(by_cluster[:, kept]))

    @property
    def widths(self) -> Ints:
        """`(clusters,)`: how many columns each has."""
        return np.diff(self.by_cluster.indptr)

    def factors(self, clusters: Ints, rows: Ints, is_row: Any) -> Floats:
        """F `(clusters, rows, any)` with FF' the clusters' blocks of the projection on D.

        `rows` `(clusters, rows)` is padded, and `is_row` says where it is not.
        """
        own = self.by_cluster[clusters]
        widths = np.diff(own.indptr)
        is_column = np.arange(widths.max()) < widths[:, None]
        columns = np.zeros(is_column.shape, int)
        columns[is_column] = own.indices
        cluster_of_column, place = np.nonzero(is_column)
        places = np.zeros((len(clusters), len(self.root)), np.int16)
        places[cluster_of_column, own.indices] = place

        cluster, row = np.nonzero(is_row)
        entries = self.dummies[rows[is_row]].tocoo()
        cluster, row = cluster[entries.row], row[entries.row]
        blocks = np.zeros((*rows.shape, is_column.shape[1]))
        blocks[cluster, row, places[cluster, entries.col]] = entries.data

        are_both = is_column[:, :, None] & is_column[:, None, :]
        inverses = np.where(are_both, self.inverse[columns[:, :, None], columns[:, None]], np.eye(is_column.shape[1]))
        return blocks @ np.linalg.cholesky(inverses)
