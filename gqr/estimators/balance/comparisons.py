"""Each covariate's statistics by arm, its differences from the first arm, and tests of several differences at once."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import DataError, NotApplicableError, listing
from gqr.estimators.balance.covariates import BalanceFormula, Covariate
from gqr.fitting.estimator import Estimator
from gqr.fitting.loading import open_data
from gqr.fitting.pipeline import fit_one, run_first_stage, warn_once_each
from gqr.fitting.settings import Settings
from gqr.formula.columns import Column
from gqr.formula.tokens import as_typed
from gqr.inference.estimates import Estimates
from gqr.inference.uniform import Test
from gqr.inference.wald import wald
from gqr.io.source import Source
from gqr.report.record import Fit
from gqr.sample.build import Sample
from gqr.sample.shared import sample_of

# With more values, the treatment is a dose.
MOST_ARMS = 10


class Arm(NamedTuple):
    mean: float
    deviation: float
    rows: int
    groups: pd.Index


class Compared(NamedTuple):
    covariate: Covariate
    arms: dict[str, Arm]  # by level, the reference first
    fit: Fit
    terms: list[int]  # the fit's differences, in the order of the other arms


def compare_arms(
    covariate: Covariate, formula: BalanceFormula, source: Source, estimator: Estimator, settings: Settings
) -> Compared:
    """MD of the mean with groups weighted by size is least squares on the rows."""
    text = f"{as_typed(covariate.column)} ~ 1 | {formula.right_side}"
    sample = sample_of(source, open_data(text, source, settings.sample).model_inputs)
    dummies = _dummies(sample, formula.arm.name)
    _, summaries = run_first_stage([estimator], text, source, settings)
    # The table's counts show what missing values remove, so that needs no warning.
    results, warnings = fit_one(
        estimator, estimator.usable_groups(summaries), {}, (), settings.inference, settings.threads
    )
    warn_once_each(warnings)
    names = results._fit.estimates.names
    if lost := [level for level, dummy in dummies.items() if dummy.name not in names]:
        raise DataError(f"The blocks leave no other arm to compare {listing(lost)} with.")
    return Compared(
        covariate, _describe(sample, dummies), results._fit, [names.index(d.name) for d in dummies.values()]
    )


def _dummies(sample: Sample, arm: str) -> dict[str, Column]:
    """By level, for all arms but the reference."""
    if sample.varying:
        raise DataError(
            f"Arms are assigned to whole groups, but {arm} varies within some. Pass group= the columns that identify "
            "what was assigned."
        )
    columns = sample.design.columns
    dummies = {level: column for column in columns if (level := column.factors[0].level) is not None}
    levels = sample.design.term_state.levels.get(columns[0].factors[0].factor, []) if columns else []
    if not 2 <= len(levels) <= MOST_ARMS:
        raise DataError(f"A balance table takes 2 to {MOST_ARMS} arms, and in these rows {arm} has {len(levels):,}.")
    if len(dummies) != len(levels) - 1 or not np.isin(sample.midpoints, (0, 1)).all():
        raise DataError(f"{arm} must give a dummy for every arm but one. Choose that one as in C(arm, ref=0).")
    return dummies


def _describe(sample: Sample, dummies: dict[str, Column]) -> dict[str, Arm]:
    levels = sample.design.term_state.levels[sample.design.columns[0].factors[0].factor]
    (reference,) = (level for level in levels if level not in dummies)
    arm_of_group = sample.midpoints @ np.arange(1, len(dummies) + 1)
    arm_of_row = np.repeat(arm_of_group, sample.row_order.sizes)
    arms = {}
    for code, level in enumerate([reference, *dummies]):
        rows = arm_of_row == code
        weights = None if sample.weights is None else sample.weights[rows]
        arms[level] = Arm(*_moments(sample.row_values[0, rows], weights), sample.groups.index[arm_of_group == code])
    return arms


def _moments(values: Floats, weights: Floats | None) -> tuple[float, float, int]:
    """The standard deviation is that of Stata's summarize with aweights, which the weights' scale does not change."""
    count, mean = len(values), np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights) * count / (count - 1) if count > 1 else np.nan
    return float(mean), float(np.sqrt(variance)), count


def require_same_arms(rows: Sequence[Compared]) -> None:
    every = dict.fromkeys(level for row in rows for level in row.arms)
    for row in rows:
        if lacking := [level for level in every if level not in row.arms]:
            raise DataError(f"{row.covariate.name} is missing in all of the arm {listing(lacking)}. Leave it out.")


def joint_test(rows: Sequence[Compared], arms: Sequence[int]) -> Test | None:
    """That the differences of these arms are zero in all rows. Arms count from the first after the reference."""
    parts = []
    for position, row in enumerate(rows):
        estimates = row.fit.estimates
        chosen = np.eye(len(estimates.terms))[[row.terms[arm] for arm in arms]]
        parts.append(estimates.linear_map(chosen, [Column.plain(f"d{position}_{arm}", "derived") for arm in arms]))
    joint = reduce(Estimates.stacked_on, parts)
    try:
        return wald(joint, [{(name, "mean"): 1.0} for name in joint.names], 0.0)
    except NotApplicableError:  # No difference has an error, or under other errors than the default they are too many.
        return None
