"""Factorise many weighted cross-products of one large set of dummies, a block of columns at a time.

In a panel the columns are of three kinds. Those of the largest effect, such as counties, share no group with each
other, so their block is diagonal. *Hubs*, such as periods, are linked to most of those, so their blocks are dense. The
rest, such as states by years, are *thin*. Eliminating the kinds in turn, each in the form that suits it, is two to four
times as fast as a sparse factorisation of the whole.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.stage2.fixed_effects.elimination import factorise

# With fewer entries, handling the blocks takes longer than factorising the whole.
LEAST_ENTRIES = 30_000
# A hub is linked to at least this share of the diagonal block's columns.
HUB_SHARE = 0.25
# Each solve factorises the hubs' own block afresh, which is nothing up to this many.
MOST_HUBS = 200
# Eliminating a column links all its thin neighbours. It may make this many links for each entry of the whole.
FILL_AN_ENTRY = 3


class _Blocks(NamedTuple):
    """Of a symmetric matrix. The two that lie in thin columns are sparse."""

    pivots: Floats  # (diagonal, 1)
    diagonal_thin: Any
    diagonal_hubs: Floats
    thin: Any
    thin_hubs: Floats
    hubs: Floats


@dataclass(frozen=True)
class BlockPlan:
    """Where each block's entries lie among those of a cross-product."""

    kinds: tuple[Ints, Ints, Ints]  # the diagonal columns, the thin ones and the hubs
    numbers: _Blocks  # each entry's number, counted from one; zero where a dense block has none

    @classmethod
    def of(cls, gram: Any, is_diagonal: Bools) -> Self | None:
        """For matrices with the same entries as `gram`. None where blocks would gain nothing."""
        if gram.nnz < LEAST_ENTRIES:
            return None
        numbered = type(gram)((np.arange(1, gram.nnz + 1), gram.indices, gram.indptr), shape=gram.shape).tocsr()
        diagonal = np.flatnonzero(is_diagonal)
        links = numbered[diagonal]
        is_hub = ~is_diagonal & (np.bincount(links.indices, minlength=len(is_diagonal)) >= HUB_SHARE * len(diagonal))
        thin, hubs = np.flatnonzero(~is_diagonal & ~is_hub), np.flatnonzero(is_hub)
        fill = (np.diff(links[:, thin].indptr).astype(float) ** 2).sum()
        if links[:, diagonal].nnz > len(diagonal) or len(hubs) > MOST_HUBS or fill > FILL_AN_ENTRY * gram.nnz:
            return None
        numbers = _Blocks(
            pivots=numbered.diagonal()[diagonal, None],
            diagonal_thin=links[:, thin],
            diagonal_hubs=links[:, hubs].toarray(),
            thin=numbered[thin][:, thin].tocsc(),
            thin_hubs=numbered[thin][:, hubs].toarray(),
            hubs=numbered[hubs][:, hubs].toarray(),
        )
        return cls((diagonal, thin, hubs), numbers)

    def factorise(self, entries: Floats) -> "BlockFactors":
        by_number = np.append(0.0, entries)
        given = _Blocks(*(_filled(numbers, by_number) for numbers in self.numbers))
        if not (given.pivots > 0).all():
            raise np.linalg.LinAlgError("A level has no weight.")
        # With the diagonal block's pivots shared between the two sides, what elimination leaves is exactly symmetric.
        scales = 1 / np.sqrt(given.pivots)
        on_thin, on_hubs = given.diagonal_thin, given.diagonal_hubs * scales
        on_thin.data *= np.repeat(scales[:, 0], np.diff(on_thin.indptr))
        from_thin = on_thin.T
        thin = factorise(given.thin - from_thin @ on_thin, "MMD_AT_PLUS_A")
        thin_hubs = given.thin_hubs - from_thin @ on_hubs
        thin_on_hubs = thin.solve(thin_hubs)
        hubs = given.hubs - on_hubs.T @ on_hubs - thin_hubs.T @ thin_on_hubs
        return BlockFactors(self.kinds, scales, on_thin, from_thin, on_hubs, thin, thin_hubs, thin_on_hubs, hubs)


@dataclass(frozen=True)
class BlockFactors:
    kinds: tuple[Ints, Ints, Ints]
    scales: Floats  # (diagonal, 1) one over the roots of the pivots
    on_thin: Any  # (diagonal, thin) scaled
    from_thin: Any  # its transpose
    on_hubs: Floats  # (diagonal, hubs) scaled
    thin: Any  # the factors of the thin columns' block, after the diagonal ones are eliminated
    thin_hubs: Floats  # (thin, hubs) likewise
    thin_on_hubs: Floats  # (thin, hubs) that block, solved
    hubs: Floats  # their block, after all others are eliminated

    def solve(self, sides: Floats) -> Floats:
        """For right-hand sides `(columns,)` or `(columns, any)`."""
        columns = sides.reshape(len(sides), -1)
        diagonal, thin, hubs = (columns[kind] for kind in self.kinds)
        diagonal = diagonal * self.scales
        thin = self.thin.solve(thin - self.from_thin @ diagonal)
        hubs = np.linalg.solve(self.hubs, hubs - self.on_hubs.T @ diagonal - self.thin_hubs.T @ thin)
        thin -= self.thin_on_hubs @ hubs
        diagonal = (diagonal - self.on_thin @ thin - self.on_hubs @ hubs) * self.scales
        solved = np.empty(columns.shape)
        for kind, part in zip(self.kinds, (diagonal, thin, hubs), strict=True):
            solved[kind] = part
        return solved.reshape(sides.shape)


def _filled(numbers: Any, by_number: Floats) -> Any:
    if isinstance(numbers, np.ndarray):
        return by_number.take(numbers)
    return type(numbers)((by_number.take(numbers.data), numbers.indices, numbers.indptr), shape=numbers.shape)
