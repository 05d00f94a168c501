"""One quantile's second stage as a full linearmodels fit."""

from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import NotApplicableError
from gqr.formula.columns import Column
from gqr.stage2.linear.basis import Basis
from gqr.stage2.linear.iv import LinearStage, TwoStepGmm, preliminary_instruments
from gqr.stage2.linear.keys import Key


def to_linearmodels(stage: LinearStage, cell: int, outcome_name: str) -> Any:
    from linearmodels.iv import IV2SLS, IVGMM

    system, outcome = list(stage.by_quantile())[cell]
    method = stage.method
    if isinstance(method, TwoStepGmm) or not method.within_first:
        included = [key for key in system.x.keys if key in system.z]
        excluded = [key for key in system.z.keys if key not in system.x]
        instruments = _frame(system.z, excluded)
    else:
        included = excluded = []
        instruments = pd.DataFrame(system.z.q @ preliminary_instruments(system)).add_prefix("instrument ")
    instrumented = [key for key in system.x.keys if key not in included]
    data = (
        pd.Series(outcome, name=outcome_name),
        _frame(system.x, included),
        _frame(system.x, instrumented),
        instruments,
    )

    codes = np.column_stack([way.codes[system.rows.group_of_row] for way in stage.clusters.clusterings[:2]])
    clusters = codes if stage.clusters.is_two_way else codes[:, 0]
    errors: dict[str, Any] = {"cov_type": "clustered", "clusters": clusters, "debiased": False}
    try:
        if not isinstance(method, TwoStepGmm):
            return IV2SLS(*data).fit(**errors)
        order = [system.z.positions[key] for key in (*included, *excluded)]
        combinations = (system.z.to_terms @ preliminary_instruments(system))[order]
        model = IVGMM(*data, weight_type="clustered", clusters=clusters)
        return model.fit(iter_limit=2, tol=0.0, initial_weight=combinations @ combinations.T, **errors)
    except ValueError as error:
        raise NotApplicableError(
            f"linearmodels refuses these columns; rescaling them may help. It says: {error}"
        ) from error


def _frame(basis: Basis, keys: list[Key]) -> pd.DataFrame | None:
    if not keys:
        return None
    users_names = {key.name for key in basis.keys if isinstance(key, Column)}
    names = [
        f"{key} (internal)" if not isinstance(key, Column) and str(key) in users_names else str(key) for key in keys
    ]
    return pd.DataFrame(basis.columns()[:, [basis.positions[key] for key in keys]], columns=names)
