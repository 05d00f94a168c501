"""Solve the normal equations of fixed effects as nearly as a bounded cost allows.

Levels that are linked to few others, as along a chain or at the fringe of worker-firm data, are eliminated exactly.
The remaining core is factorised if that is affordable. If not it is usually well linked, and its diagonal serves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints

# Effects overlap, at least in the constant. This keeps their cross-product, whose diagonal is one, invertible.
RIDGE = 1e-13
# A pivot below this is taken for that of a level which the earlier ones span.
SPANNED = 1e-9
# Eliminating a level links its neighbours, so with more than this many the equations would fill up.
FEW_LINKS = 5
# A round that would eliminate a smaller share of the levels is not worth its pass.
LEAST_SHARE = 0.02
# Hubs, such as periods, have this many times the median number of links. They are eliminated last.
HUB_LINKS, MOST_HUBS = 10, 100
# Factorising the core is cheap up to this many multiplications, and this many more for each entry of the equations.
FREE_WORK, WORK_AN_ENTRY = 1e9, 1e4


class _Round(NamedTuple):
    """Levels that are not linked to each other, and so are eliminated together."""

    gone: Ints
    kept: Ints
    pivots: Floats  # (gone, 1)
    multipliers: Any  # (kept, gone)


@dataclass(frozen=True)
class Elimination:
    rounds: tuple[_Round, ...]
    core: Any  # the equations that they leave
    core_work: float  # about the multiplications that would factorise those
    is_cheap: bool

    @classmethod
    def of(cls, gram: Any) -> Self:
        from scipy.sparse import diags_array

        core = gram.tocsr()
        is_hub = _hubs(core)
        rounds = []
        while (is_gone := _thinly_linked(core, is_hub)).sum() > LEAST_SHARE * len(is_gone) and not is_gone.all():
            gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
            pivots = np.maximum(core.diagonal()[gone], RIDGE)
            links = core[kept][:, gone]
            multipliers = links @ diags_array(1 / pivots)
            rounds.append(_Round(gone, kept, pivots[:, None], multipliers))
            core = (core[kept][:, kept] - multipliers @ links.T).tocsr()
            is_hub = is_hub[kept]
        work = _factorising_work(core, is_hub)
        return cls(tuple(rounds), core, work, is_cheap=work <= FREE_WORK + WORK_AN_ENTRY * gram.nnz)

    @cached_property
    def _core_factors(self) -> Any:
        from scipy.sparse import eye_array

        return factorise(self.core + RIDGE * eye_array(self.core.shape[0]), "MMD_AT_PLUS_A")

    @cached_property
    def _core_diagonal(self) -> Floats:
        return self.core.diagonal()[:, None]

    def solve(self, sides: Floats) -> Floats:
        """For right-hand sides `(levels, any)`. Rounding swells the solutions in directions that change no fit."""
        return self._substitute(sides, self._core_factors.solve, np.divide)

    def solve_roughly(self, sides: Floats) -> Floats:
        """With the core's diagonal for the core, and nothing swollen: a preconditioner for conjugate gradients."""
        return self._substitute(sides, lambda rest: _divide_unspanned(rest, self._core_diagonal), _divide_unspanned)

    def _substitute(
        self, sides: Floats, solve_core: Callable[[Floats], Floats], divide: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        set_aside = []
        for step in self.rounds:
            set_aside.append(sides[step.gone])
            sides = sides[step.kept] - step.multipliers @ set_aside[-1]
        solved = solve_core(sides)
        for step in reversed(self.rounds):
            wider = np.empty((len(step.gone) + len(step.kept), solved.shape[1]))
            wider[step.kept] = solved
            wider[step.gone] = divide(set_aside.pop(), step.pivots) - step.multipliers.T @ solved
            solved = wider
        return solved


def _divide_unspanned(sides: Floats, pivots: Floats) -> Floats:
    return sides / np.where(pivots > SPANNED, pivots, 1.0)


def factorise(symmetric: Any, ordering: str) -> Any:
    """Cholesky's elimination, which SciPy offers for sparse matrices as LU that pivots on the diagonal."""
    from scipy.sparse.linalg import splu

    matrix = with_short_indices(symmetric.tocsc())
    try:
        return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def with_short_indices(matrix: Any) -> Any:
    """As SciPy's compiled solvers need them. Products read less memory too."""
    matrix.indices, matrix.indptr = np.asarray(matrix.indices, np.intc), np.asarray(matrix.indptr, np.intc)
    return matrix


def _hubs(gram: Any) -> Bools:
    link_counts = np.diff(gram.indptr)
    is_hub = np.zeros(len(link_counts), bool)
    is_hub[np.argsort(link_counts)[-MOST_HUBS:]] = True
    return is_hub & (link_counts > HUB_LINKS * np.median(link_counts))


def _thinly_linked(gram: Any, is_hub: Bools) -> Bools:
    """Levels with few links besides hubs, no two of them linked: of two that are, a lot decides."""
    entries = gram.tocoo()
    is_link = (entries.row != entries.col) & ~is_hub[entries.col]
    levels, neighbours = entries.row[is_link], entries.col[is_link]
    link_counts = np.bincount(levels, minlength=len(is_hub))
    ranks = link_counts + np.random.default_rng(0).permutation(len(is_hub)) / len(is_hub)
    is_chosen = (link_counts <= FEW_LINKS) & ~is_hub
    is_chosen[levels[ranks[neighbours] < ranks[levels]]] = False
    return is_chosen


def _factorising_work(gram: Any, is_hub: Bools) -> float:
    """The multiplications in a banded order with the hubs last. An order of minimum degree usually takes fewer."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    others = np.flatnonzero(~is_hub)
    if not len(others):
        return 0.0
    inner = with_short_indices(gram[others][:, others])
    places = np.argsort(reverse_cuthill_mckee(inner, symmetric_mode=True))
    entries = inner.tocoo()
    widths = np.zeros(len(others))
    np.maximum.at(widths, entries.row, places[entries.row] - places[entries.col])
    return float(((widths + is_hub.sum()) ** 2).sum())
