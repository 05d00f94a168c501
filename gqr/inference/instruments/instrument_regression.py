"""The regression of an endogenous term on the instruments, as a solution of its own."""

from dataclasses import replace

from gqr.errors import NotApplicableError
from gqr.formula.columns import Column
from gqr.stage1.summaries import MEAN
from gqr.stage2.cells import Cells
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.keys import EffectDummy, Key
from gqr.stage2.linear.system import ColumnRoles, System, assemble
from gqr.stage2.solution import Solution


def instrument_regression(solution: Solution, term: Column) -> Solution:
    """With the second stage's own rows, weights, effects and clusters. `instrument_strength` tests it."""
    if solution.linear is not None and solution.linear.has_estimated_weights:
        raise NotApplicableError(
            "This model weights groups anew at each quantile, so it has no one regression on the instruments. "
            'Use model="within".'
        )
    assert solution.system is not None
    system = _on_instruments(solution.system, term, solution.absorbed)
    stage = LinearStage((system,), TwoStageLeastSquares(), solution.clusters)
    fit = stage.fit()
    in_fit = {own.name: own for own in solution.terms}
    return Solution(
        title=f"Regression of {term} on the instruments",
        terms=tuple(in_fit.get(column.name, column) for column in system.terms),
        cells=Cells.of(MEAN),
        values=fit.values,
        clusters=solution.clusters,
        influences=fit.influences,
        observations=solution.observations,
        absorbed=solution.absorbed,
        refit=stage.refit,
        linear=stage,
        system=system,
        linear_forms=fit.forms,
        group_weights=solution.group_weights,
    )


def _on_instruments(system: System, term: Column, effects: tuple[AbsorbedEffect, ...]) -> System:
    """The excluded instruments take the place of the endogenous terms. Other regressors keep their own instruments."""
    columns = system.columns()
    excluded = []
    for key in system.z.keys[system.exogenous_count :]:
        excluded.append(_as_term(key))
        columns[excluded[-1]] = columns[key]
    exogenous = [key for key in system.model.exogenous if key in system.x]
    own_instruments = [
        key for key in system.z.keys[: system.exogenous_count] if key in system.model.internal_instruments
    ]
    model = ColumnRoles(
        exogenous=[*exogenous, *excluded],
        endogenous=[],
        internal_instruments=[*own_instruments, *excluded],
        external_instruments=[],
    )
    # Chen has dummies for the effects, which least squares can absorb.
    dummies: set[Key] = {key for key in exogenous if isinstance(key, EffectDummy)}
    return assemble(
        columns[term][:, None], columns, model.without(dummies), replace(system.rows, fixed_effects=effects)
    )


def _as_term(key: Key) -> Column:
    """One that the model made, such as a group mean, is reported under its name."""
    return key if isinstance(key, Column) else Column.plain(str(key), "instrument")
