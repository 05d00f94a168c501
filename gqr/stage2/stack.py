"""Lay group summaries out as the rows of a second stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.formula.terms import FixedEffect
from gqr.sample.groups import Groups
from gqr.stage1.summaries import Summaries
from gqr.stage2.absorb import Effect
from gqr.stage2.clusters import level_codes
from gqr.stage2.system import Roles, Rows, System, assemble


def group_weights(groups: Groups, choice: str) -> Floats:
    """Scaled to a mean of one, which changes no estimate and keeps squares in range."""
    weights = (
        np.ones(len(groups))
        if choice == "equal"
        else groups.weight_sums
        if choice == "size"
        else groups.numbers[choice]
    )
    return weights / weights.mean()


def effects_of(groups: Groups, absorbed: Sequence[FixedEffect]) -> tuple[Effect, ...]:
    return tuple(Effect(effect.name, level_codes(groups, effect.keys)) for effect in absorbed)


def names_of(summaries: Summaries, *roles: str) -> list[str]:
    return [column.name for column in summaries.columns if column.role in roles]


def between_system(
    summaries: Summaries, outcomes: Floats, weights: Floats, effects: tuple[Effect, ...], dummies: bool = False
) -> System:
    """One row a group: `outcomes` `(groups, quantiles)` on the group-level columns."""
    roots = np.sqrt(weights)
    lines = {
        c.name: roots * summaries.means[:, k] for k, c in enumerate(summaries.columns) if not summaries.is_micro(k)
    }
    exogenous = [name for name in names_of(summaries, "micro", "group-level") if name in lines]
    made = {}
    if dummies:  # They go first, so that a regressor that they span is the one dropped.
        made = {f"fe({e.name})[{k}]": roots * (e.codes == k) for e in effects for k in range(1, e.levels)}
        lines, exogenous, effects = lines | made, [*made, *exogenous], ()
    roles = Roles(
        exogenous, names_of(summaries, "endogenous"), exogenous, names_of(summaries, "instrument"), dummies=list(made)
    )
    return assemble(roots[:, None] * outcomes, lines, roles, Rows(roots, np.arange(len(roots)), effects))


@dataclass(frozen=True)
class Stack:
    """Each group's lines of R, which stand for its micro rows in any linear regression of the fitted values."""

    summaries: Summaries
    weights: Floats

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """The group, and the line of its R, of each within row."""
        groups, lines = np.nonzero(self.summaries.ranked[:, 1:])
        needed = 3.0 * (len(groups) + len(self.weights)) * len(self.summaries.columns)
        limits.check_memory(needed, "The second stage", "Absorb group-level dummies with fe().")
        return groups, lines + 1

    def rows(self, effects: tuple[Effect, ...]) -> Rows:
        return Rows(np.sqrt(self.weights), np.concatenate([np.arange(len(self.weights)), self.places[0]]), effects)

    @cached_property
    def _roots(self) -> Floats:
        return np.sqrt(np.concatenate([self.weights, self.weights[self.places[0]]]))

    def flatten(self, values: Floats) -> Floats:
        """`(groups, p, ...)` as `(rows, ...)`, with the root weights."""
        flat = np.concatenate([values[:, 0], values[self.places]])
        flat *= self._roots.reshape(-1, *[1] * (flat.ndim - 1))
        return flat

    def outcomes(self) -> Floats:
        return self.flatten(self.summaries.fits.transpose(0, 2, 1))

    def column(self, position: int) -> Floats:
        summaries = self.summaries
        if position in summaries.varying:
            return self.flatten(summaries.triangles[:, :, 1 + summaries.varying.index(position)])
        return np.concatenate([summaries.means[:, position], np.zeros(len(self.places[0]))]) * self._roots

    def lines(self) -> dict[str, Floats]:
        return {column.name: self.column(position) for position, column in enumerate(self.summaries.columns)}

    def between(self, line: Floats) -> Floats:
        """x̄"""
        return np.concatenate([line[: len(self.weights)], np.zeros(len(self.places[0]))])

    def within(self, line: Floats) -> Floats:
        """ẋ"""
        return line - self.between(line)
