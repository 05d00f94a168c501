"""The dummies and slopes of fe() as a sparse matrix of full rank, and its weighted cross-products factorised.

Effects that cross at random, with thousands of levels each, fill the factors in. They are much slower than nested
effects or those of a panel.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, sparse_dummies
from gqr.stage2.fixed_effects.blockwise import BlockPlan
from gqr.stage2.fixed_effects.elimination import factorise, with_short_indices

# The pivot of a column that the earlier ones span is proportional to the ridge, and any other barely feels it.
RANK_RIDGES = (1e-13, 1e-11)
# This share of each diagonal element is added, so that rounding cannot make a cross-product singular.
JITTER = 1e-15
NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class SparseDummies:
    """Its columns are in an order that keeps their factors sparse. Those of one effect are orthonormal."""

    matrix: Any  # (groups, rank) without the weights
    weights: Floats  # (groups,) summing to one
    effect_of_column: Ints  # (rank,)

    @classmethod
    def of(cls, effects: tuple[AbsorbedEffect, ...], weights: Floats) -> Self:
        from scipy.sparse import diags_array

        kept = _independent_columns(sparse_dummies(np.ones(len(weights)), effects))
        weighted = sparse_dummies(np.sqrt(weights), effects)
        kept = kept[weighted.power(2).sum(axis=0)[kept] > 0]  # Extreme weights can leave a level without its slope.
        widths = [effect.column_count for effect in effects]
        effect_of_column = np.repeat(np.arange(len(effects)), widths)
        matrix = diags_array(1 / np.sqrt(weights)) @ weighted[:, kept]
        return cls(with_short_indices(matrix.tocsr()), weights, effect_of_column[kept])

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what is cached, since SciPy's factors cannot be pickled."""
        return type(self), (self.matrix, self.weights, self.effect_of_column)

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def gram(self) -> Any:
        """D'WD"""
        return self._cross_product(self.weights)

    @cached_property
    def gram_factors(self) -> Any:
        return factorise(self._cross_product(self.weights, JITTER), "NATURAL")

    def factorise(self, row_weights: Floats) -> Any:
        """D' diag(row_weights) D, as an object that can `solve`."""
        product = self._cross_product(row_weights, JITTER)
        return factorise(product, "NATURAL") if self._block_plan is None else self._block_plan.factorise(product.data)

    @cached_property
    def _block_plan(self) -> BlockPlan | None:
        return BlockPlan.of(self.gram, self._is_largest)

    @property
    def _is_largest(self) -> Bools:
        """`(rank,)`: the columns of the effect that has most."""
        return np.asarray(self.effect_of_column == np.bincount(self.effect_of_column).argmax())

    def leverages(self) -> Floats:
        """`(groups,)`. They need the inverse of D'WD only where D'WD has entries."""
        rows, columns = self._pairs.rows, self._pairs.columns
        is_largest = self._is_largest
        in_largest = is_largest[rows] & is_largest[columns]
        inverse = np.where(in_largest & (rows == columns), 1.0, 0.0)
        others = np.flatnonzero(~is_largest)
        size = max(NUMBERS_AT_ONCE // self.rank, 1)
        for first in range(0, len(others), size):
            block = others[first : first + size]
            units = np.zeros((self.rank, len(block)))
            units[block, np.arange(len(block))] = 1.0
            solved = self.gram_factors.solve(units)
            for one, other in ((rows, columns), (columns, rows)):
                known = np.isin(other, block)
                inverse[known] = solved[one[known], np.searchsorted(block, other[known])]
            # The largest effect's own block of D'WD is the identity, so its block of the inverse follows from the rest.
            links = self.gram[:, block].toarray()
            inverse[in_largest] -= np.einsum("ij,ij->i", links[rows[in_largest]], solved[columns[in_largest]])
        return self.weights * (self._pairs.products.T @ np.bincount(self._pairs.pair_of_entry, inverse))

    def _cross_product(self, row_weights: Floats, jitter: float = 0.0) -> Any:
        from scipy.sparse import csc_array

        pairs = self._pairs
        entries = (pairs.products @ row_weights).take(pairs.pair_of_entry)
        entries[pairs.diagonal] *= 1 + jitter
        return csc_array((entries, pairs.rows, pairs.column_starts), shape=(self.rank, self.rank))

    @cached_property
    def _pairs(self) -> "_Pairs":
        return _Pairs.of(self.matrix)


@dataclass(frozen=True)
class _Pairs:
    """The pairs of columns that share a group, and their entries in any weighted cross-product, by column."""

    products: Any  # (pairs, groups) the product of the two columns
    pair_of_entry: Ints  # (entries,) two different columns give two entries
    rows: Ints  # (entries,)
    columns: Ints  # (entries,)
    column_starts: Ints
    diagonal: Ints  # the entries that lie on it

    @classmethod
    def of(cls, matrix: Any) -> Self:
        from scipy.sparse import csc_array

        group_count, rank = matrix.shape
        lengths = np.diff(matrix.indptr)
        firsts, seconds = np.triu_indices(lengths.max())
        group, kind = np.nonzero(seconds < lengths[:, None])
        left, right = matrix.indptr[group] + firsts[kind], matrix.indptr[group] + seconds[kind]
        ends = matrix.indices[left], matrix.indices[right]
        low, high = np.minimum(*ends).astype(np.int64), np.maximum(*ends).astype(np.int64)
        places, pair = np.unique(low * rank + high, return_inverse=True)
        low, high = np.divmod(places, rank)
        places, first_seen = np.unique(np.append(places, high * rank + low), return_index=True)
        columns, rows = np.divmod(places, rank)
        products = csc_array((matrix.data[left] * matrix.data[right], (pair, group)), (len(low), group_count))
        return cls(
            products=with_short_indices(products),
            pair_of_entry=first_seen % len(low),
            rows=rows.astype(np.intc),
            columns=columns,
            column_starts=np.searchsorted(columns, np.arange(rank + 1)).astype(np.intc),
            diagonal=np.flatnonzero(rows == columns),
        )


def _independent_columns(dummies: Any) -> Ints:
    """The positions of a full set of them, in an order of minimum degree."""
    from scipy.sparse import eye_array

    gram = dummies.T @ dummies
    identity = eye_array(gram.shape[0])
    small = factorise(gram + RANK_RIDGES[0] * identity, "MMD_AT_PLUS_A")
    order = np.argsort(small.perm_c)
    large = factorise(gram[order][:, order] + RANK_RIDGES[1] * identity, "NATURAL")
    growth = large.U.diagonal()[large.perm_c] / np.abs(small.U.diagonal())
    return order[growth < np.sqrt(RANK_RIDGES[1] / RANK_RIDGES[0])]
