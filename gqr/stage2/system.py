"""A second stage as one linear system, with effects absorbed and rank and identification checked.

Its rows are one *between* row for each group, then any *within* rows. All carry the root of their
group's weight.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, counted, listing
from gqr.formula.columns import INTERCEPT
from gqr.sample.grouping import rank_codes
from gqr.stage2.absorb import Effect, absorb
from gqr.stage2.basis import COLLINEAR, Basis, independent

# The spread that averaging leaves in a constant column, as a share of its size.
ROUNDING = 1e-13
# A regressor whose correlation with the instruments, beyond the earlier regressors, is below this has none.
UNRELATED = 1e-8


@dataclass(frozen=True)
class Rows:
    roots: Floats  # (groups,) the root of each group's weight
    owners: Ints  # (rows,) each row's group
    effects: tuple[Effect, ...] = ()


@dataclass(frozen=True)
class Roles:
    """The columns of a model, by name. The constant is implied."""

    exogenous: Sequence[str]
    endogenous: Sequence[str] = ()
    internal: Sequence[str] = ()  # one instrument for each exogenous regressor, then any others of the model's
    external: Sequence[str] = ()
    within: Sequence[tuple[str, str]] = ()  # (regressor, an instrument made from its within rows)
    between: Sequence[tuple[str, str]] = ()  # (regressor, the instrument made from its between rows)
    dummies: Sequence[str] = ()  # exogenous regressors that stand in for fe(), and are not reported


@dataclass(frozen=True)
class System:
    rows: Rows
    roles: Roles
    y: Floats  # (rows, quantiles)
    x: Basis  # the exogenous regressors come first
    z: Basis  # and so do their own instruments
    collinear: tuple[str, ...]  # regressors and external instruments that were dropped

    @property
    def exogenous(self) -> int:
        return len(self.x) - len(self.roles.endogenous)

    @property
    def hidden(self) -> int:
        """How many leading regressors are not reported: dummies for fe(), and the constant with them."""
        return 1 + len(set(self.roles.dummies) & set(self.x.names)) if self.roles.dummies else 0

    def absorbed(self, columns: Floats) -> Floats:
        return _absorbed(columns, self.rows)

    def leave_out(self, unwanted: Bools) -> "System":
        """The same model without some groups."""
        rows, kept = self.rows, ~unwanted[self.rows.owners]
        effects = tuple(Effect(effect.name, rank_codes(effect.codes[~unwanted])[0]) for effect in rows.effects)
        fewer = Rows(rows.roots[~unwanted], (np.cumsum(~unwanted) - 1)[rows.owners[kept]], effects)
        lines = {n: line for b in (self.x, self.z) for n, line in zip(b.names, b.columns()[kept].T, strict=True)}
        roles = replace(
            self.roles,
            exogenous=[name for name in self.roles.exogenous if name in self.x.names],
            internal=[name for name in self.roles.internal if name in self.z.names],
            external=[name for name in self.roles.external if name in self.z.names],
        )
        return assemble(self.y[kept], lines, roles, fewer)


def _absorbed(columns: Floats, rows: Rows) -> Floats:
    if not rows.effects:
        return columns
    groups = len(rows.roots)
    return np.vstack([absorb(columns[:groups], rows.roots, rows.effects), columns[groups:]])


def assemble(y: Floats, lines: Mapping[str, Floats], roles: Roles, rows: Rows) -> System:
    constant = [] if rows.effects else [INTERCEPT]
    regressors = [*constant, *roles.exogenous, *roles.endogenous]
    if not regressors:
        raise IdentificationError("With the constant absorbed by fe(), the model has no term to estimate.")
    names = list(dict.fromkeys([*regressors, *roles.internal, *roles.external]))
    columns, centres, floors = _centre(names, lines, rows)
    for parent, name in roles.between:  # The group means of a demeaned column are only rounding.
        if name in names and parent in names:
            floors[names.index(name)] = max(floors[names.index(name)], floors[names.index(parent)])
    if rows.effects:
        y = y.copy()
        y[: len(rows.roots)] -= np.outer(rows.roots, rows.roots @ y[: len(rows.roots)] / (rows.roots @ rows.roots))
        y, columns = np.split(_absorbed(np.hstack([y, columns]), rows), [y.shape[1]], axis=1)
        centres[:] = 0.0

    def basis(wanted: list[str]) -> Basis:
        places = np.array([names.index(name) for name in wanted], np.int64)
        kept, q, r = independent(columns[:, places], floors[places])
        return Basis(tuple(names[place] for place in places[kept]), q, r, centres[places[kept]])

    x = basis(regressors)
    lost = [name for name in regressors if name not in x.names]
    _check_regressors(x, lost, roles, rows)
    unused = {*lost, *(made for name, made in (*roles.within, *roles.between) if name in lost and made not in x.names)}
    instruments = [name for name in dict.fromkeys([*constant, *roles.internal, *roles.external]) if name not in unused]
    z = x if tuple(instruments) == x.names else basis(instruments) if instruments else replace(x, names=())
    lost += [name for name in roles.external if name not in z.names]
    system = System(rows, roles, np.ascontiguousarray(y), x, z, tuple(n for n in lost if n not in roles.dummies))
    _check_identified(system)
    return system


def _centre(names: list[str], lines: Mapping[str, Floats], rows: Rows) -> tuple[Floats, Floats, Floats]:
    """The columns less their means, those means, and the norm that each must add to count as having rank."""
    roots, groups = rows.roots, len(rows.roots)
    columns, centres, floors = np.zeros((len(rows.owners), len(names)), order="F"), *np.zeros((2, len(names)))
    total = roots @ roots
    for j, name in enumerate(names):
        if name == INTERCEPT:
            columns[:groups, j] = roots
            continue
        columns[:, j], centres[j] = lines[name], roots @ lines[name][:groups] / total
        columns[:groups, j] -= centres[j] * roots
        floors[j] = COLLINEAR * np.linalg.norm(columns[:, j]) + ROUNDING * abs(centres[j]) * np.sqrt(total)
    return columns, centres, floors


def _check_regressors(x: Basis, lost: list[str], roles: Roles, rows: Rows) -> None:
    cause = "collinear with the other regressors" + (" or absorbed by fe()" if rows.effects else "")
    if wrong := [name for name in lost if name in roles.endogenous]:
        raise IdentificationError(
            f"The endogenous {listing(wrong)} is {cause}, in {counted(len(rows.roots), 'group')}, so it has no effect "
            "of its own to estimate."
        )
    if not set(x.names) - ({INTERCEPT, *roles.dummies} if roles.dummies else set()):
        raise IdentificationError(f"No term is left to estimate: fe() absorbs {listing(lost) or 'the constant'}.")


def _check_identified(system: System) -> None:
    x, z, roles = system.x, system.z, system.roles
    if z is x:
        return
    if len(z) < len(x):
        lost = [name for name in (*roles.internal, *roles.external) if name not in z.names]
        raise IdentificationError(
            f"The model is not identified: it has {counted(len(x), 'regressor')}, {len(roles.endogenous)} of them "
            f"endogenous, but {counted(len(z), 'independent instrument')}, counting the exogenous regressors' own."
            + (f" {listing(lost)} adds nothing to the other instruments or to fe()." if lost else "")
        )
    related, _, _ = independent(z.q.T @ x.q, np.full(len(x), UNRELATED))
    if not related.all():
        raise IdentificationError(
            f"The model is not identified: its {counted(len(z), 'instrument')} explain only {related.sum()} of its "
            f"{counted(len(x), 'regressor')}, and nothing of {x.names[int(related.argmin())]} beyond the others."
        )
