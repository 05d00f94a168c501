"""Estimates whose standard error would be rounding error. They get none: their influences are NaN."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.formula.columns import CONSTANT, Column
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS, effective_clusters
from gqr.inference.estimates import Estimates
from gqr.stage2.clusters import CANCELLED, Clusters
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.linear.iv import TwoStageLeastSquares
from gqr.stage2.linear.keys import Key
from gqr.stage2.linear.system import ColumnRoles, NoTermsError, System, SystemRows, assemble
from gqr.stage2.solution import Solution

# A column's within rows count as zero, or as a multiple of another's, up to this share of its norm.
PARALLEL = 1e-8


def rounding_errors(solution: Solution) -> Floats:
    """`(terms, cells)`: the size below which an estimate, or its standard error, is rounding."""
    if not solution.linear_forms:
        return np.zeros(solution.values.shape)
    return np.hstack([form.rounding_errors() for form in solution.linear_forms])


def lacks_variation(solution: Solution, estimates: Estimates, rounding: Floats) -> Bools:
    """`(terms, cells)`: where the residuals are rounding, or the clusters' influences cancel."""
    by_way = solution.influences or [draws.values for draws in estimates.influences]
    squares = [np.einsum("ckt,ckt->kt", influences, influences) for influences in by_way]
    return (np.max(squares, axis=0) <= rounding**2) | _are_blind_to_shocks(solution)[:, None]


def _are_blind_to_shocks(solution: Solution) -> Bools:
    """`(terms,)`. Only a term that rests on few clusters can be, so ordinary fits are spared the work."""
    counts = effective_clusters(solution)
    has_few = counts is not None and (counts < FEW_EFFECTIVE_CLUSTERS).any()
    if has_few and solution.are_blind_to_shocks is not None:
        return solution.are_blind_to_shocks()
    if not has_few or solution.system is None:
        return np.zeros(len(solution.terms), bool)
    blind = _terms_blind_to_shocks(solution.system, solution.clusters)
    return np.array([term.name in blind for term in solution.terms])


def without_errors(estimates: Estimates, lacking: Bools, rounding: Floats) -> Estimates:
    """With no standard error where it is `lacking`, and there an estimate of zero if it is only rounding."""
    if not lacking.any():
        return estimates
    return replace(
        estimates,
        values=np.where(lacking & (np.abs(estimates.values) <= rounding), 0.0, estimates.values),
        influences=tuple(replace(way, values=np.where(lacking, np.nan, way.values)) for way in estimates.influences),
    )


def _terms_blind_to_shocks(system: System, clusters: Clusters) -> set[str]:
    """The names of those whose errors cannot show a shock to a group, by the design alone: two states, or four cells.

    With equal groups and no micro controls, their influences cancel exactly. Uneven weights or a control leave a trace,
    which says nothing of such shocks but would pass for a tiny standard error. So the design is tried without those:
    a group-level term with shocks to groups' levels, and `x:d` with shocks to slopes of x.
    """
    columns = dict(zip(system.x.keys, system.x.columns().T, strict=True))
    levels = _group_level(columns, system.rows)
    blind = _cancelling(levels, system.rows.fixed_effects, clusters)
    for main_effect in columns.keys() - levels.keys():
        if multipliers := dict(_multipliers(main_effect, columns, system.rows)):
            names = _cancelling(multipliers, (), clusters)
            blind |= {str(main_effect) if name == CONSTANT.name else name for name in names}
    return blind


def has_parameter_for_every_group(system: System) -> bool:
    columns = dict(zip(system.x.keys, system.x.columns().T, strict=True))
    return len(_group_level(columns, system.rows)) + system.rows.absorbed_count >= system.rows.group_count


def _group_level(columns: dict[Key, Floats], rows: SystemRows) -> dict[Key, Floats]:
    """Those that do not vary within groups, each with its unweighted values `(groups,)`."""
    return {
        key: column[: rows.group_count] / rows.sqrt_weights
        for key, column in columns.items()
        if np.linalg.norm(column[rows.group_count :]) <= PARALLEL * np.linalg.norm(column)
    }


def _multipliers(main_effect: Key, columns: dict[Key, Floats], rows: SystemRows) -> Iterator[tuple[Key, Floats]]:
    """Each column that is `main_effect` times something group-level, with that multiplier `(groups,)`."""
    group_of_row = rows.group_of_row[rows.group_count :]
    within = columns[main_effect][rows.group_count :]
    for key, column in columns.items():
        if isinstance(key, Column) and isinstance(main_effect, Column) and set(main_effect.factors) < set(key.factors):
            product = column[rows.group_count :]
            squares = np.bincount(group_of_row, within**2, rows.group_count)
            slopes = np.bincount(group_of_row, within * product, rows.group_count) / np.where(squares > 0, squares, 1)
            if np.linalg.norm(product - slopes[group_of_row] * within) <= PARALLEL * np.linalg.norm(product):
                yield key, slopes


def _cancelling(columns: dict[Key, Floats], effects: tuple[AbsorbedEffect, ...], clusters: Clusters) -> set[str]:
    """The terms whose influences vanish in an unweighted regression of arbitrary shocks on `columns` `(groups,)`."""
    group_count = len(clusters.clusterings[0].codes)
    shocks = np.random.default_rng(0).normal(size=(group_count, 2))
    regressors = [key for key in columns if key is not CONSTANT]
    model = ColumnRoles(exogenous=regressors, endogenous=(), internal_instruments=regressors, external_instruments=())
    try:
        system = assemble(shocks, columns, model, SystemRows(np.ones(group_count), np.arange(group_count), effects))
    except NoTermsError:
        return set()
    fit = TwoStageLeastSquares().fit(system, clusters)
    seen = np.max([np.linalg.norm(influences, axis=(0, 2)) for influences in fit.influences], axis=0)
    true_errors = np.linalg.norm(fit.forms[0].influence_weights, axis=0)
    return {term.name for term, cancels in zip(system.terms, seen <= CANCELLED * true_errors, strict=True) if cancels}
