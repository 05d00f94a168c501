"""Take fixed effects out of the between rows."""

from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import ConvergenceError

# What the effects still explain of a column, as a share of its norm, when the iteration stops.
ABSORBED = 1e-13


@dataclass(frozen=True)
class Effect:
    name: str
    codes: Ints  # (groups,)

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1


def absorb(values: Floats, roots: Floats, effects: tuple[Effect, ...]) -> Floats:
    """Residuals of `values` `(groups, columns)`, which carry the root weights `roots`, on the effects' dummies.

    This is conjugate gradients on the normal equations, for all columns at once. With weights, pyhdfe
    offers only plain alternating projections, which crawl when levels are thinly connected.
    """
    from scipy.sparse import csr_array

    offsets = np.cumsum([0, *(effect.levels for effect in effects)])
    places = np.column_stack([effect.codes + offset for effect, offset in zip(effects, offsets, strict=False)])
    entries = np.column_stack([roots / np.sqrt(np.bincount(e.codes, roots**2))[e.codes] for e in effects])
    starts = np.arange(len(roots) + 1) * len(effects)
    dummies = csr_array((entries.ravel(), places.ravel(), starts), shape=(len(roots), offsets[-1]))
    residuals = np.array(values, order="C")
    direction = dummies.T @ residuals
    if len(effects) == 1:
        return residuals - dummies @ direction
    goal, left = ABSORBED**2 * _squares(residuals), _squares(direction)
    for _ in range(1000 + 10 * offsets[-1]):
        if not (active := left > goal).any():
            return residuals
        move = dummies @ direction
        move *= np.divide(left, _squares(move), out=np.zeros(len(left)), where=active)
        residuals -= move
        gradient, before = dummies.T @ residuals, left
        left = np.where(active, _squares(gradient), 0.0)
        direction = gradient + direction * np.divide(left, before, out=np.zeros(len(left)), where=active)
    names = ", ".join(effect.name for effect in effects)
    raise ConvergenceError(f"The effects of {names} could not be absorbed. Look for extreme group weights.")


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
