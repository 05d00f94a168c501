"""Each sector's influence on the effect of a shift-share variable.

An estimate is v'y, where v is the residualised instrument z̈ over Σ w z̈ ẍ. Regressing v on the shares recovers the
sectors' shocks ĝ on that scale, and a sector's influence is ĝ_k Σ w s_k e. Random shocks are unrelated to everything
else, so the error of the other coefficients is of second order. That includes micro slopes and the bias correction,
and only the between rows count.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import DataError, NotApplicableError, OptionError, counted, listing
from gqr.formula.columns import Column
from gqr.inference.adjusted.words import SHIFT_SHARE
from gqr.inference.estimates import Estimates, Terms
from gqr.inference.influences import Influences
from gqr.inference.shift_share.shares import Shares
from gqr.stage2.clusters import Clustering, cross_sums
from gqr.stage2.linear.basis import IndependentColumns, independent_columns, left_inverse
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution

# A sector is collinear when this small a share of its column is left after the earlier ones, as in R's lm.
COLLINEAR = 1e-7
# A column with a smaller share than this of its norm in the within rows has only rounding there.
WITHIN = 1e-8
# Unrelated shares leave all of a variable's variance unexplained, and its own leave none. Leave-one-out shocks, or
# shares that were rounded or cut off, leave a little.
MOST_UNEXPLAINED = 0.5


class SectorErrors(NamedTuple):
    estimates: Estimates
    effective_clusters: dict[Column, float]  # of the terms that have errors
    collinear_count: int  # of sectors


class _OfSystem(NamedTuple):
    influences: Floats  # (clusters, terms, quantiles)
    null_slopes: Floats  # the same
    effective_clusters: Floats  # (terms,)
    is_used: Bools  # (sectors,)


def require_stage(solution: Solution) -> LinearStage:
    stage = solution.require_linear("shift_share()")
    if not isinstance(stage.method, TwoStageLeastSquares):
        raise NotApplicableError("GMM weights its moments as if clusters of groups were independent. Pass gmm=False.")
    return stage


def sector_errors(stage: LinearStage, estimates: Estimates, term: Terms, shares: Shares) -> SectorErrors:
    positions = _choose_terms(estimates, term)
    if estimates.needs_joint_test[positions].any():
        raise NotApplicableError(
            "Several weak instruments bias this estimate, and errors by sector cannot allow for that. Fit with one "
            "instrument, such as a sum of them that you chose beforehand."
        )
    terms = [estimates.terms[position] for position in positions]
    by_system = [_of_system(stage, system, terms, shares) for system in stage.systems]
    is_used = by_system[0].is_used
    present = np.unique(shares.clustering.codes[is_used])
    count = len(present)
    if count < 2:
        raise DataError("Standard errors need at least two sectors, in two clusters.")

    values = np.full((count, *estimates.values.shape), np.nan)
    null_slopes = np.zeros(values.shape)
    values[:, positions] = np.concatenate([own.influences for own in by_system], axis=2)[present]
    null_slopes[:, positions] = np.concatenate([own.null_slopes for own in by_system], axis=2)[present]
    values[:, np.isnan(estimates.std_errors)] = np.nan  # What was rounding, or held by ties, still is.
    is_default = estimates.is_adjusted
    influences = Influences(
        labels={name: labels[present] for name, labels in shares.clustering.labels.items()},
        values=values,
        small_sample_factor=count / (count - 1) if estimates.small_sample and not is_default else 1.0,
        null_slopes=null_slopes if is_default else None,
    )
    by_sector = Estimates(
        terms=estimates.terms,
        cells=estimates.cells,
        values=estimates.values,
        influences=(influences,),
        small_sample=bool(estimates.small_sample),
        level=estimates.level,
    )
    if is_default:
        by_sector = replace(by_sector, small_sample="auto", own_df=by_sector.df, sources=(SHIFT_SHARE,))
    effective = np.min([own.effective_clusters for own in by_system], axis=0)
    collinear_count = int((shares.values.any(axis=0) & ~is_used).sum())
    return SectorErrors(by_sector, dict(zip(terms, effective.tolist(), strict=True)), collinear_count)


def _choose_terms(estimates: Estimates, term: Terms) -> list[int]:
    if term is not None:
        return estimates.find(term)
    roles = [column.role for column in estimates.terms]
    if "endogenous" in roles:
        return [position for position, role in enumerate(roles) if role == "endogenous"]
    if roles.count("group-level") != 1:
        raise OptionError(
            f"Say which term is the shift-share variable, with term=. The fit has {listing(estimates.names)}."
        )
    return [roles.index("group-level")]


def _of_system(stage: LinearStage, system: System, terms: list[Column], shares: Shares) -> _OfSystem:
    assert isinstance(stage.method, TwoStageLeastSquares)
    between = slice(system.rows.group_count)
    weighted = system.rows.sqrt_weights[:, None] * shares.values
    sectors = _independent_sectors(weighted)
    weighted = weighted[:, sectors.kept]
    _require_shift_share(system, terms, weighted)

    form = stage.method.form(system)
    mixing = form.mixing[:, [system.terms.index(term) for term in terms]]
    shocks = np.linalg.solve(sectors.r, sectors.q.T @ (form.basis[between] @ mixing))
    residuals = system.y[between] - system.x.q[between] @ stage.method.coefficients(system, stage.clusters)
    # How the residuals move when a term is held to a value one below its estimate: by ẍ, if it alone is endogenous.
    moves = system.x.q[between] @ (left_inverse(form.basis.T @ system.x.q) @ (mixing / (mixing**2).sum(axis=0)))

    clustering = Clustering(shares.clustering.codes[sectors.kept], {})
    influences = cross_sums(shocks, weighted.T @ residuals, clustering.codes)
    null_slopes = cross_sums(
        shocks * (weighted.T @ moves), np.ones((len(shocks), influences.shape[2])), clustering.codes
    )
    # Each cluster's part of v, whose square is its part of the variance if the residuals are independent.
    sizes = (cross_sums(shocks, weighted.T, clustering.codes) ** 2).sum(axis=2)
    return _OfSystem(influences, null_slopes, sizes.sum(axis=0) ** 2 / (sizes**2).sum(axis=0), sectors.kept)


def _independent_sectors(weighted: Floats) -> IndependentColumns:
    sectors = independent_columns(weighted, COLLINEAR * np.linalg.norm(weighted, axis=0))
    if not sectors.kept.any():
        raise DataError("All the shares are zero.")
    if sectors.kept.sum() >= len(weighted):
        raise NotApplicableError(
            f"The shocks of {counted(weighted.shape[1], 'sector')} cannot be recovered from "
            f"{counted(len(weighted), 'group')}. These errors need fewer sectors than groups, so build the variable "
            "from broader sectors."
        )
    return sectors


def _require_shift_share(system: System, terms: list[Column], weighted: Floats) -> None:
    """Shares in the wrong order, or of another variable, would give errors that look like any others."""
    group_count, columns = system.rows.group_count, system.columns()
    instruments = [key for key in system.model.external_instruments if key in system.z]
    variables: list[Column] = []
    for term in terms:
        variables += instruments if term in system.model.endogenous and instruments else [term]
    variables = list(dict.fromkeys(variables))
    for variable in variables:
        is_group_level = variable in system.z and variable.role not in ("micro", "constant")
        if not is_group_level or _varies_within(columns[variable], group_count):
            raise NotApplicableError(
                f"A shift-share variable is an instrument or an exogenous regressor that has one value in each group, "
                f"and {variable} is not."
            )
    others = [key for key in system.z.keys if key not in variables]
    controls = np.array([columns[key][:group_count] for key in others]).reshape(-1, group_count).T
    values = np.column_stack([columns[variable][:group_count] for variable in variables])
    left, df = _unexplained(values, np.hstack([controls, _absorbed(system, weighted)]), system)
    whole, whole_df = _unexplained(values, controls, system)
    for variable, own_left, own_whole in zip(variables, left, whole, strict=True):
        if df > 0 and own_left / df > MOST_UNEXPLAINED * own_whole / whole_df:
            raise DataError(
                f"{variable} is no sum of these shares times shocks: beyond chance, they explain "
                f"{max(1 - own_left / df * whole_df / own_whole, 0):.0%} of what the controls leave of it. Check that "
                "the rows of shares match the groups, and that each period has its own column for each sector."
            )


def _varies_within(column: Floats, group_count: int) -> bool:
    return bool(np.linalg.norm(column[group_count:]) > WITHIN * np.linalg.norm(column))


def _absorbed(system: System, weighted: Floats) -> Floats:
    """Without the fixed effects, and with zeros for a sector that they span."""
    absorbed = system.rows.absorb(weighted)
    return absorbed * (np.linalg.norm(absorbed, axis=0) > COLLINEAR * np.linalg.norm(weighted, axis=0))


def _unexplained(values: Floats, regressors: Floats, system: System) -> tuple[Floats, int]:
    """The residuals' sums of squares, and their degrees of freedom."""
    from scipy.linalg import lstsq

    df = len(values) - system.rows.absorbed_count
    regressors = regressors[:, regressors.any(axis=0)]
    if regressors.size:
        regressors = regressors / np.linalg.norm(regressors, axis=0)
        coefficients, _, rank, _ = lstsq(regressors, values, cond=COLLINEAR, lapack_driver="gelsy")
        values, df = values - regressors @ coefficients, df - rank
    return (values**2).sum(axis=0), df
