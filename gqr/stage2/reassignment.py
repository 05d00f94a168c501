"""A second stage's t-values when a group-level variable is handed from group to group, for the permutation test."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, NotApplicableError
from gqr.formula.columns import Column
from gqr.sample.at_new_values import GroupLevelFormula
from gqr.sample.groups import Groups
from gqr.stage1.summaries import Summaries
from gqr.stage2 import arms
from gqr.stage2.clusters import CANCELLED, Clusters, is_nested
from gqr.stage2.fixed_effects.absorb import absorb, orthonormal_dummies
from gqr.stage2.linear.basis import Basis
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.system import COLLINEAR, ROUNDING, System, SystemRows
from gqr.stage2.shifted_t import shift_sums

# Up to this many numbers, a dense basis of the fixed effects absorbs thousands of columns faster than iterating.
DENSE_EFFECTS = 1_000_000
NUMBERS_AT_ONCE = 2_000_000
# A column that is computed again must equal the fit's to this share of its size, which allows for single precision.
SAME = 1e-5


class TValues(NamedTuple):
    """The clustered t-values of some terms, up to a factor that is the same in every draw."""

    # From each group's donor `(draws, groups)` to `(draws, terms, cells)`; NaN where a draw leaves a term without one.
    of_donors: Callable[[Ints], Floats]
    draws_at_once: int
    # If so, each t comes as its `shift_sums`, along a further axis, and the test can be inverted.
    are_shift_sums: bool = False


class Reassignment(ABC):
    """What the permutation test needs of an estimator. A Results keeps it, so it must be picklable."""

    @property
    @abstractmethod
    def groups(self) -> Groups: ...

    @abstractmethod
    def variables_of(self, term: Column) -> list[str]:
        """The group-level columns of the data whose reassignment would test this term."""

    def check_units(self, unit: tuple[str, ...], unit_of_group: Ints) -> None:  # noqa: B027 (most accept any)
        """Refuse units that cannot trade the variable."""

    def other_arms(self, variable: str, terms: Sequence[Column], unit_of_group: Ints) -> dict[str, Bools]:
        """By name, masks `(groups,)` that no reassignment may cross when these terms are tested."""
        return {}

    @abstractmethod
    def t_values(self, variable: str, terms: Sequence[Column]) -> TValues: ...


class Stage(Protocol):
    """A second stage that can be solved again with other values in some columns."""

    @property
    def system(self) -> System: ...

    @property
    def clusters(self) -> Clusters: ...

    def with_columns(self, columns: Mapping[Column, Floats]) -> "Stage": ...

    def values_and_influences(self) -> tuple[Floats, tuple[Floats, ...]]: ...


@dataclass(frozen=True)
class FormulaReassignment(Reassignment):
    """Computes again every column of the formula that uses the variable. The first stage stays as it is."""

    stage: Stage
    formula: GroupLevelFormula
    means: Mapping[Column, Floats]  # each column of the design by group

    @classmethod
    def of(cls, stage: Stage, summaries: Summaries) -> "FormulaReassignment":
        formula = GroupLevelFormula.of(summaries.groups, summaries.model_inputs, summaries.design.term_state)
        return cls(stage, formula, dict(zip(summaries.columns, summaries.means.T, strict=True)))

    @property
    def groups(self) -> Groups:
        return self.formula.groups

    def variables_of(self, term: Column) -> list[str]:
        if term.role == "endogenous":
            raise NotApplicableError(
                f"{term} is endogenous, so its values were not assigned at random. Test its instrument in the reduced "
                "form, or use wild_bootstrap() or anderson_rubin()."
            )
        if term.role == "constant":
            return []
        return [name for name in self.formula.variables_of(term.factors) if name in self.groups.variables]

    def other_arms(self, variable: str, terms: Sequence[Column], unit_of_group: Ints) -> dict[str, Bools]:
        formula, system = self.formula, self.stage.system
        treatment = pd.factorize(pd.Series(self.groups.variables[variable]), use_na_sentinel=False)[0]
        kept = [column for column in self.means if column in system.x or column in system.z]
        parts = list(dict.fromkeys(p for column in kept for p in column.factors if formula.is_group_level(p)))
        # Event times are no arms: each unit passes through them.
        takes_events = is_nested(unit_of_group, treatment)
        own = [p for p in parts if formula.variables_of([p]) == [variable] and (takes_events or not p.is_event)]
        observed = formula.reassigned(own, variable, np.arange(len(self.groups))[None])
        levels = {part: values[0] for part, values in observed.items()}
        others = {
            column: self.means[column]
            for column in kept
            if not formula.uses(column, variable) and all(map(formula.is_group_level, column.factors))
        }
        return dict(
            chain(
                arms.untested_levels(levels, [part for term in terms for part in term.factors]),
                arms.rival_columns(others, treatment, unit_of_group),
                arms.ready_made_products(others, treatment),
            )
        )

    def t_values(self, variable: str, terms: Sequence[Column]) -> TValues:
        system = self.stage.system
        for effect in self.formula.spec.absorbed:
            if variable in (*effect.keys, *effect.slopes):
                raise NotApplicableError(
                    f"{variable} is part of fe({effect.name}), so it cannot be reassigned. Make the treatment a column "
                    "of the data, and fit with that."
                )
        columns = [
            column
            for column in self.means
            if (column in system.x or column in system.z) and self.formula.uses(column, variable)
        ]
        make_columns = _ColumnMaker(self, variable, columns)
        by_name = {term.name: term for term in system.terms}
        tested = [by_name[term.name] for term in terms]

        if self._is_plain_2sls(columns):
            regressions = _ManyRegressions(system, columns, tested, self.stage.clusters.codes)
            numbers_per_draw = len(system.y) * (2 * len(columns) + regressions.y.shape[1]) + len(system.z) ** 2
            return TValues(
                lambda donors: regressions.shift_sums(make_columns(donors)),
                NUMBERS_AT_ONCE // numbers_per_draw,
                are_shift_sums=True,
            )
        cell_count = self.stage.values_and_influences()[0].shape[1]

        def one_by_one(donors: Ints) -> Floats:
            draws = (dict(zip(columns, draw, strict=True)) for draw in make_columns(donors))
            return np.array([self._refit(draw, tested, cell_count) for draw in draws])

        return TValues(one_by_one, draws_at_once=10)

    def _is_plain_2sls(self, columns: list[Column]) -> bool:
        """And these columns are exogenous regressors that instrument themselves, and nothing else."""
        stage, system = self.stage, self.stage.system
        if not isinstance(stage, LinearStage) or len(stage.systems) > 1:
            return False
        if stage.method != TwoStageLeastSquares() and len(system.z) > len(system.x):
            return False
        return all(column in system.x and column in system.z and not system.made_from(column) for column in columns)

    def _refit(self, columns: Mapping[Column, Floats], tested: list[Column], cell_count: int) -> Floats:
        t_values = np.full((len(tested), cell_count), np.nan)
        try:
            stage = self.stage.with_columns(columns)
            values, (influences,) = stage.values_and_influences()
        except IdentificationError:
            return t_values
        for row, term in enumerate(tested):
            if term in stage.system.terms:
                position = stage.system.terms.index(term)
                errors = np.linalg.norm(influences[:, position], axis=0)
                np.divide(values[position], errors, out=t_values[row], where=errors > 0)
        return t_values


class _ColumnMaker:
    """Gives the weighted columns `(draws, columns, rows)` for each group's donor `(draws, groups)`.

    A column is its group-level factors, which are computed again, times a base: the constant, or the column
    of its micro factors.
    """

    def __init__(self, source: FormulaReassignment, variable: str, columns: list[Column]) -> None:
        self.source = source
        self.variable = variable
        self.columns = columns
        self.parts = [part for column in columns for part in column.factors if source.formula.is_group_level(part)]
        self.bases = [self._base(column) for column in columns]

    def __call__(self, donors: Ints) -> Floats:
        group_of_row = self.source.stage.system.rows.group_of_row
        with_observed = np.vstack([np.arange(donors.shape[1]), donors])
        values = self.source.formula.reassigned(self.parts, self.variable, with_observed)
        weighted = np.empty((len(donors), len(self.columns), len(group_of_row)))
        for position, (column, base) in enumerate(zip(self.columns, self.bases, strict=True)):
            product = reduce(np.multiply, [values[part] for part in column.factors if part in values])
            self._require_observed(column, product[0] * base[: donors.shape[1]])
            np.multiply(product[1:].take(group_of_row, axis=1), base, out=weighted[:, position])
        return weighted

    def _require_observed(self, column: Column, between: Floats) -> None:
        observed = self.source.means[column] * self.source.stage.system.rows.sqrt_weights
        if np.abs(between - observed).max() > SAME * np.abs(observed).max():
            raise NotApplicableError(
                f"{column} depends on other rows, so it cannot be computed again for each reassignment of "
                f"{self.variable}. Write it with fixed numbers, or make it a column of the data."
            )

    def _base(self, column: Column) -> Floats:
        formula, stage = self.source.formula, self.source.stage
        system = stage.system
        base = np.zeros(len(system.y))
        base[: system.rows.group_count] = system.rows.sqrt_weights
        micro = {part for part in column.factors if not formula.is_group_level(part)}
        if not micro:
            return base
        main_effect = next((other for other in self.source.means if set(other.factors) == micro), None)
        if main_effect is None or self.variable in formula.variables_of(list(micro)):
            raise NotApplicableError(
                f"Reassigning {self.variable} would change the groups' own regressions, through {column}. Write an "
                "interaction with a micro term as x + x:d, with that term on its own too."
            )
        base[: system.rows.group_count] *= self.source.means[main_effect]
        if main_effect in system.x:  # If not, it was absorbed, and has no within rows.
            within_rows = slice(system.rows.group_count, None)
            base[within_rows] = system.x.columns()[within_rows, system.x.positions[main_effect]]
        weights_slopes = isinstance(stage, LinearStage) and (
            stage.has_estimated_weights or stage.method == TwoStageLeastSquares(within_first=True)
        )
        if weights_slopes and base[system.rows.group_count :].any():
            raise NotApplicableError(
                f"This model weights each group's own slopes, which {column} is one of. "
                'To reassign it, fit model="pooled" or "within".'
            )
        return base


class _ManyRegressions:
    """One 2SLS regression for each of many versions of a few exogenous columns, all at once.

    The system's other regressors X and instruments Z stay as they are, and each draw has its own columns D.
    """

    def __init__(
        self, system: System, changing: Sequence[Column], tested: Sequence[Column], cluster_of_group: Ints
    ) -> None:
        from scipy.sparse import csr_array

        self.changing = list(changing)
        self.rows = system.rows
        self.tested = list(tested)
        # The tested columns, as they were observed, are further outcomes.
        self.y = np.hstack([system.y, system.x.q @ system.x.r[:, [system.x.positions[term] for term in tested]]])
        self.x = _basis_without(system.x, changing)
        self.z = _basis_without(system.z, changing)
        self.absorb = _absorber(system.rows)
        cluster_of_row = cluster_of_group[system.rows.group_of_row]
        self.to_clusters = csr_array((np.ones(len(self.y)), (np.arange(len(self.y)), cluster_of_row)))

    def shift_sums(self, columns: Floats) -> Floats:
        """From D `(draws, changing, rows)` to `(draws, tested, quantiles, 5)`."""
        draw_count, width, _ = columns.shape
        d, new_instruments, scales = self._orthogonalised(columns)

        # With instruments [new, Z] that are orthonormal, 2SLS is least squares of Z'y on Z'[D, X].
        shared = np.broadcast_to(self.z.T @ self.x, (draw_count, self.z.shape[1], self.x.shape[1]))
        zx = np.block(
            [[new_instruments @ d.swapaxes(1, 2), new_instruments @ self.x], [(d @ self.z).swapaxes(1, 2), shared]]
        )
        normal = zx.swapaxes(1, 2) @ zx
        # A column without rank is zero, and gets the coefficient zero.
        normal[:, range(width), range(width)] += scales == 0
        two_stage = _solve(normal, zx.swapaxes(1, 2))
        on_new, on_z = two_stage[:, :, :width], two_stage[:, :, width:]
        coefficients = on_new @ (new_instruments @ self.y) + on_z @ (self.z.T @ self.y)

        by_quantile = coefficients.swapaxes(1, 2)
        residuals = self.y.T - by_quantile[:, :, :width] @ d - by_quantile[:, :, width:] @ self.x.T
        quantile_count = self.y.shape[1] - len(self.tested)
        sums = np.empty((draw_count, len(self.tested), quantile_count, 5))
        for row, term in enumerate(self.tested):
            position = self.changing.index(term)
            weights = on_new[:, [position]] @ new_instruments + (on_z[:, position] @ self.z.T)[:, None]
            scores = weights * residuals[:, :quantile_count]
            u = (scores.reshape(-1, len(self.y)) @ self.to_clusters).reshape(draw_count, quantile_count, -1)
            v = (weights[:, 0] * residuals[:, quantile_count + row]) @ self.to_clusters
            # The columns were brought to unit length, and the sums are in the term's own units.
            values = coefficients[:, position] * scales[:, [position]]
            u, v = (influences * scales[:, position, None, None] for influences in (u, v[:, None]))
            sums[:, row] = shift_sums(values[:, :quantile_count], u, values[:, [quantile_count + row]], v)
            sums[:, row][_norms(u) <= CANCELLED * _norms(scores) * scales[:, [position]]] = np.nan
        return sums

    def _orthogonalised(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """D without the constant or the effects, scaled; what it adds to Z; and the scales, zero if it adds nothing."""
        sqrt_weights = self.rows.sqrt_weights
        sizes = _norms(columns)
        between = columns[:, :, : len(sqrt_weights)]
        between -= (between @ sqrt_weights / (sqrt_weights @ sqrt_weights))[:, :, None] * sqrt_weights
        tolerances = COLLINEAR * _norms(columns) + ROUNDING * sizes
        between[:] = self.absorb(between.reshape(-1, len(sqrt_weights))).reshape(between.shape)

        added = columns - columns @ self.z @ self.z.T
        scales = np.zeros(columns.shape[:2])
        for position in range(columns.shape[1]):
            earlier, column = added[:, :position], added[:, position]
            if position:
                column -= (column[:, None] @ earlier.swapaxes(1, 2) @ earlier)[:, 0]
            norms = _norms(column)
            np.divide(1, norms, out=scales[:, position], where=norms > tolerances[:, position])
            column *= scales[:, [position]]
            columns[:, position] *= scales[:, [position]]
        return columns, added, scales


def _basis_without(basis: Basis, unwanted: Sequence[Column]) -> Floats:
    """Orthonormal columns that span the others."""
    kept = [position for key, position in basis.positions.items() if key not in unwanted]
    return basis.q @ np.linalg.qr(basis.r[:, kept])[0]


def _absorber(rows: SystemRows) -> Callable[[Floats], Floats]:
    """Takes the fixed effects out of `(columns, groups)`."""
    if not rows.fixed_effects:
        return lambda columns: columns
    if len(rows.fixed_effects) == 1 or rows.group_count * rows.absorbed_count > DENSE_EFFECTS:
        return lambda columns: absorb(columns.T, rows.sqrt_weights, rows.fixed_effects).T
    basis = orthonormal_dummies(rows.sqrt_weights, rows.fixed_effects)
    return lambda columns: columns - columns @ basis @ basis.T


def _solve(matrices: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:  # In some draw, the instruments add nothing to D.
        return np.linalg.pinv(matrices, hermitian=True) @ right


def _norms(vectors: Floats) -> Floats:
    """Along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
