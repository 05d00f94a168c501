"""One quantile's second stage as a full linearmodels fit."""

from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import NotApplicableError
from gqr.inference.systems import SecondStage
from gqr.stage2.linear import first_step


def to_linearmodels(stage: SecondStage, position: int, outcome: str) -> Any:
    from linearmodels.iv import IV2SLS, IVGMM

    if stage.method == "smoothed":
        raise NotApplicableError("Chen's second stage is a quantile regression, which linearmodels does not fit.")
    system, column = list(stage.by_quantile())[position]
    x, z = (pd.DataFrame(basis.columns(), columns=list(basis.names)) for basis in (system.x, system.z))
    if stage.method == "stepwise":
        z = pd.DataFrame(system.z.q @ first_step(system)).add_prefix("instrument ")
    own = [name for name in x if name in z]
    parts = [frame if frame.shape[1] else None for frame in (x[own], x.drop(columns=own), z.drop(columns=own))]
    dependent = pd.Series(system.y[:, column], name=outcome)
    codes = np.column_stack([way[system.rows.owners] for way in stage.clusters.ways[:2]])
    options: dict[str, Any] = {
        "cov_type": "clustered",
        "clusters": codes if stage.clusters.two_way else codes[:, 0],
        "debiased": False,
    }
    try:
        if stage.method != "gmm":
            return IV2SLS(dependent, *parts).fit(**options)
        order = [system.z.names.index(name) for name in (*own, *z.drop(columns=own))]
        combinations = (system.z.to_terms @ first_step(system))[order]
        model = IVGMM(dependent, *parts, weight_type="clustered", clusters=codes[:, 0])
        return model.fit(iter_limit=2, tol=0.0, initial_weight=combinations @ combinations.T, **options)
    except ValueError as error:
        raise NotApplicableError(
            f"linearmodels refuses these columns; rescaling them may help. It says: {error}"
        ) from error
