"""Melly and Pons's panel models (their section 5). Each is equation (6) with its own instruments.

ẋ is a micro column's deviation from its group mean x̄. Exogenous group-level columns always instrument
themselves, and external instruments are added. A column that the first stage has instrumented (Remark 4) is
exogenous within groups from then on: ẋ stands for it, in place of the instruments that were used there.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gqr.arrays import Floats
from gqr.errors import IdentificationError, counted, listing
from gqr.formula.columns import Column
from gqr.stage1.coefficients import loadings
from gqr.stage1.fitters import VARIANCES
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares, gmm_or_2sls
from gqr.stage2.linear.keys import Deviation, GroupMean, Key
from gqr.stage2.linear.stacking import StackedSummaries
from gqr.stage2.linear.system import ColumnRoles, System, assemble
from gqr.stage2.linear.within_group import endogenous_within, instruments_within


@dataclass(frozen=True)
class PanelRegression:
    """The fitted values and the regressors, from which a model builds its second stage."""

    stack: StackedSummaries
    clusters: Clusters
    gmm: bool
    has_group_weights: bool  # the user gave some

    @cached_property
    def micro(self) -> list[Column]:
        """The exogenous columns that vary within groups."""
        return [column for column in self.stack.summaries.varying_columns if column.role == "micro"]

    @cached_property
    def instrumented(self) -> list[Column]:
        """The endogenous columns whose slopes the first stage has instrumented."""
        summaries = self.stack.summaries
        return endogenous_within(summaries) if summaries.fitter.instruments_slopes else []

    @cached_property
    def external_instruments(self) -> list[Column]:
        summaries = self.stack.summaries
        used = instruments_within(summaries) if self.instrumented else []
        return [column for column in summaries.columns_listed_as("instrument") if column not in used]

    @property
    def quantile_positions(self) -> range:
        return range(len(self.stack.summaries.quantiles))

    def model(self, instrument: Callable[[Column], Key], further: Sequence[Key] = ()) -> ColumnRoles:
        """With `instrument(x)` for each exogenous micro column x, and `further` internal instruments."""
        summaries = self.stack.summaries
        exogenous = summaries.columns_listed_as("micro", "group-level")
        own = [instrument(column) if summaries.is_micro(column) else column for column in exogenous]
        return ColumnRoles(
            exogenous=[*exogenous, *self.instrumented],
            endogenous=[x for x in summaries.columns_listed_as("endogenous") if x not in self.instrumented],
            internal_instruments=[*own, *map(Deviation, self.instrumented), *further],
            external_instruments=self.external_instruments,
        )

    def system(
        self, model: ColumnRoles, replaced: Mapping[Key, Floats] | None = None, quantile: int | None = None
    ) -> System:
        """At every quantile, or at one position. `replaced` gives other values to some instruments."""
        columns = self.stack.columns()
        for key in model.internal_instruments:
            if isinstance(key, Deviation):
                columns[key] = self.stack.deviation(columns[key.column])
            elif isinstance(key, GroupMean):
                columns[key] = self.stack.group_mean(columns[key.column])
        fits = self.stack.summaries.chosen_fits
        outcomes = self.stack.outcomes(fits if quantile is None else fits[:, [quantile]])
        return assemble(outcomes, {**columns, **(replaced or {})}, model, self.stack.rows)

    def iv_or_gmm(self, model: ColumnRoles) -> LinearStage:
        system = self.system(model)
        return LinearStage((system,), gmm_or_2sls(self.gmm, system, self.clusters), self.clusters)


def pooled(panel: PanelRegression) -> LinearStage:
    """x instruments itself, which is the minimum distance estimator of equation (8)."""
    return panel.iv_or_gmm(panel.model(lambda x: x))


def within(panel: PanelRegression) -> LinearStage:
    """Fixed effects, as in equation (9): ẋ instruments x."""
    return panel.iv_or_gmm(panel.model(Deviation))


def between(panel: PanelRegression) -> LinearStage:
    """As in equation (10): x̄ instruments x."""
    return panel.iv_or_gmm(panel.model(GroupMean))


def random_effects(panel: PanelRegression) -> LinearStage:
    """The moments (33) with both ẋ and x̄, weighted as in equation (22)."""
    return panel.iv_or_gmm(panel.model(Deviation, further=[GroupMean(x) for x in panel.micro]))


def hausman_taylor(panel: PanelRegression) -> LinearStage:
    """Section 5.2: the moments (33) with ẋ of every micro column, and x̄ of the exogenous ones alone."""
    summaries = panel.stack.summaries
    endogenous = [column for column in summaries.columns_listed_as("endogenous") if column not in panel.instrumented]
    endogenous_micro = [column for column in endogenous if column in summaries.varying_columns]
    endogenous_group_level = [column for column in endogenous if column not in endogenous_micro]
    external = panel.external_instruments
    if len(panel.micro) + len(external) < len(endogenous_group_level):
        raise IdentificationError(
            "Hausman-Taylor is not identified: it has "
            f"{counted(len(endogenous_group_level), 'endogenous group-level term')} "
            f"({listing(endogenous_group_level)}), but only {counted(len(panel.micro), 'exogenous micro term')} and "
            f"{counted(len(external), 'external instrument')} to instrument them."
        )
    further: list[Key] = [*map(GroupMean, panel.micro), *map(Deviation, endogenous_micro)]
    return panel.iv_or_gmm(panel.model(Deviation, further))


def optimal_instruments(panel: PanelRegression) -> LinearStage:
    """Random effects with the instruments of equation (34), Powell's V and Nerlove's σ²."""
    model = panel.model(Deviation)
    effect_variances = _nerlove_variances(panel.system(model), panel.clusters)
    systems = tuple(
        _optimal_system(panel.stack, model, quantile, effect_variances[quantile])
        for quantile in panel.quantile_positions
    )
    return LinearStage(systems, TwoStageLeastSquares(), panel.clusters, has_estimated_weights=True)


def within_efficient(panel: PanelRegression) -> LinearStage:
    """Galvao and Wang's average of the groups' slopes, with inverse-variance weights; see equation (32)."""
    model = panel.system(panel.model(Deviation)).model  # without reference levels that only between rows identify
    slopes = _independent_slopes(panel, model)
    systems = tuple(
        panel.system(model, _precision_instruments(panel.stack, slopes, quantile), quantile)
        for quantile in panel.quantile_positions
    )
    return LinearStage(systems, TwoStageLeastSquares(within_first=True), panel.clusters, has_estimated_weights=True)


def mean_group(panel: PanelRegression) -> LinearStage:
    """The plain average of the groups' slopes, which the paper discusses after equation (32)."""
    model = panel.model(Deviation)
    shares = panel.stack.weights if panel.has_group_weights else np.ones(len(panel.stack.weights))
    instruments = _averaging_instruments(panel.stack, _independent_slopes(panel, model), shares)
    return LinearStage((panel.system(model, instruments),), TwoStageLeastSquares(within_first=True), panel.clusters)


def _independent_slopes(panel: PanelRegression, model: ColumnRoles) -> list[Column]:
    """The columns with slopes within groups that are not collinear with others."""
    instruments = panel.system(model).z
    return [column for column in (*panel.micro, *panel.instrumented) if Deviation(column) in instruments]


def _averaging_instruments(stack: StackedSummaries, micro: list[Column], shares: Floats) -> dict[Key, Floats]:
    """In place of ẋ, instruments whose moments are Σ share·(β̂ − β), each slope over the groups that identify it."""
    summaries = stack.summaries
    unit_vectors = np.eye(summaries.r_factors.shape[1])
    instruments: dict[Key, Floats] = {}
    for column in micro:
        slope_loadings, identified = loadings(summaries.r_factors, unit_vectors[summaries.coordinate(column)])
        if not identified.any():
            raise IdentificationError(
                f"No group identifies its own slope of {column}, so there is "
                'nothing to average. model="within" can estimate an interaction with a group-level term.'
            )
        weights = np.where(identified, shares / stack.weights, 0.0)
        instruments[Deviation(column)] = stack.flatten(slope_loadings * weights[:, None])
    return instruments


def _precision_instruments(stack: StackedSummaries, micro: list[Column], quantile: int) -> dict[Key, Floats]:
    """In place of ẋ, instruments whose moments are Σ V⁻¹(β̂ − β) over the slopes, at one quantile's position."""
    summaries = stack.summaries
    coordinates = summaries.r_factors[:, :, np.array([summaries.coordinate(column) for column in micro], int)]
    slope_variances = _invertible_variances(stack, quantile)[:, 1:, 1:]
    coordinates[:, 0] = 0.0
    coordinates[:, 1:] = np.linalg.solve(slope_variances, coordinates[:, 1:]) / stack.weights[:, None, None]
    return dict(zip(map(Deviation, micro), stack.flatten(coordinates).T, strict=True))


def _invertible_variances(stack: StackedSummaries, quantile: int) -> Floats:
    """V `(groups, p, p)` at one quantile's position, filled in where a group has no such coordinate."""
    summaries = stack.summaries
    variances = summaries.fits[VARIANCES][:, quantile]
    if summaries.fitter.corrects_bias:
        return _pooled_variances(variances, summaries.effective_sizes)
    is_unused = np.diagonal(variances, axis1=1, axis2=2) == 0
    return variances + np.eye(variances.shape[1]) * np.where(is_unused[:, None, :], variances[:, :1, :1], 0.0)


def _pooled_variances(variances: Floats, sizes: Floats) -> Floats:
    """One variance of a row, over each group's size. This rule is gqr's own.

    A group's own V moves with its fit's error, so as a weight it adds a bias of order 1/n, which no correction of the
    fits removes. The coordinates are orthonormal, so with one density for all rows V is a multiple of the identity.
    """
    diagonals = np.diagonal(variances, axis1=1, axis2=2)
    of_a_row = np.median((sizes[:, None] * diagonals)[diagonals > 0])
    return np.eye(variances.shape[1]) * (of_a_row / sizes)[:, None, None]


def _nerlove_variances(within: System, clusters: Clusters) -> Floats:
    """σ² `(quantiles,)`: the variance of the group effects that the within estimator leaves."""
    coefficients = TwoStageLeastSquares(within_first=True).coefficients(within, clusters)
    residuals = within.y - within.x.q @ coefficients
    group_effects = residuals[: within.rows.group_count] / within.rows.sqrt_weights[:, None]
    return np.var(group_effects, axis=0, ddof=1)


def _optimal_system(stack: StackedSummaries, model: ColumnRoles, quantile: int, effect_variance: float) -> System:
    """Equation (34) as least squares on whitened rows, at one quantile's position.

    In a group's orthonormal coordinates X̃VX̃' + σ²11' is V with σ² added to its first entry. The within
    rows are whitened first, and the between row given them, so fixed effects still touch that row alone.
    """
    summaries = stack.summaries
    variances = _invertible_variances(stack, quantile)
    # (groups, p, 1 + varying): the fit, then the columns that vary within groups.
    rows = np.concatenate([summaries.chosen_fits[:, quantile, :, None], summaries.r_factors[:, :, 1:]], axis=2)
    cholesky = np.linalg.cholesky(variances[:, 1:, 1:])
    rows[:, 1:] = np.linalg.solve(cholesky, rows[:, 1:])
    between_on_within = np.linalg.solve(cholesky, variances[:, 1:, :1])[:, :, 0]
    rows[:, 0] -= np.einsum("gk,gkc->gc", between_on_within, rows[:, 1:])
    precisions = 1 / (variances[:, 0, 0] + effect_variance - (between_on_within**2).sum(axis=1))
    rows[:, 1:] /= np.sqrt(precisions)[:, None, None]  # The stack will weight every row by the precision.

    whitened = replace(stack, weights=precisions / precisions.mean())
    flat = whitened.flatten(rows)
    columns = whitened.columns()
    columns |= zip(summaries.varying_columns, flat[:, 1:].T, strict=True)
    return assemble(flat[:, :1], columns, replace(model, internal_instruments=model.exogenous), whitened.rows)


@dataclass(frozen=True)
class PanelModel:
    option: str  # the value of model=
    title: str
    second_stage: Callable[[PanelRegression], LinearStage]
    gmm_by_default: bool = False
    allows_gmm: bool = True
    needs_variances: bool = False  # of each group's fit
    allows_common_slopes: bool = False
    uses_group_slopes: bool = True  # if not, a first stage that instruments them has no part in it
    takes_endogenous: bool = True
    instruments_endogenous: bool = False  # by itself, from the micro terms. It then needs an endogenous term.
    is_default: bool = False


MODELS = {
    model.option: model
    for model in (
        PanelModel("pooled", "pooled", pooled, allows_common_slopes=True, is_default=True),
        PanelModel("within", "within", within, allows_common_slopes=True),
        PanelModel("between", "between", between, uses_group_slopes=False),
        PanelModel("random", "random", random_effects, gmm_by_default=True),
        PanelModel(
            "hausman_taylor", "Hausman-Taylor", hausman_taylor, gmm_by_default=True, instruments_endogenous=True
        ),
        PanelModel(
            "random_oi",
            "random OI",
            optimal_instruments,
            allows_gmm=False,
            needs_variances=True,
            takes_endogenous=False,
        ),
        PanelModel("within_efficient", "within efficient", within_efficient, allows_gmm=False, needs_variances=True),
        PanelModel("mean_group", "mean group", mean_group, allows_gmm=False),
    )
}
