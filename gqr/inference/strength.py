"""How well the excluded instruments explain each endogenous term."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.inference.covariance import repaired
from gqr.inference.systems import SecondStage, endogenous_columns

# A covariance this badly conditioned comes from fewer clusters than instruments.
SINGULAR = 1e-12


class Strength(NamedTuple):
    term: str
    f_statistic: float
    df: int
    p_value: float
    partial_r_squared: float
    conditional_f: float  # Sanderson and Windmeijer (2016); equal to F for a single endogenous term


def instrument_strength(stage: SecondStage) -> tuple[Strength, ...]:
    system = stage.systems[0]
    own, z, terms = system.exogenous, system.z.q, system.roles.endogenous
    if not terms:
        return ()
    columns, count = endogenous_columns(system), z.shape[1] - own
    # Each term less its 2SLS fit on the other endogenous terms is what the instruments must still explain.
    projected, conditional = z.T @ np.hstack([system.x.q[:, :own], columns]), columns.copy()
    units = np.linalg.norm(projected, axis=0)
    for k in range(len(terms) if len(terms) > 1 else 0):
        fit = np.linalg.lstsq(np.delete(projected / units, own + k, axis=1), projected[:, own + k])[0]
        conditional[:, k] -= np.delete(columns, k, axis=1) @ (fit / np.delete(units, own + k))[own:]
    coefficients, influences = stage.excluded_effects(system, np.hstack([columns, conditional]))
    walds = [_wald(coefficients[:, k], [part[:, :, k] for part in influences]) for k in range(2 * len(terms))]
    for k, term in enumerate(terms):
        if term in dict(system.roles.within):  # Hausman-Taylor: its own deviations instrument it without error.
            walds[k] = walds[len(terms) + k] = np.inf
    raw = system.x.q @ system.x.r[:, own:]
    raw -= z[:, :own] @ (z[:, :own].T @ raw)
    shares = ((z[:, own:].T @ raw) ** 2).sum(axis=0) / (raw**2).sum(axis=0)
    return tuple(
        Strength(
            term,
            walds[k] / count,
            count,
            stage.reference.wald_p_value(walds[k], count),
            float(shares[k]),
            walds[len(terms) + k] / (count - len(terms) + 1),
        )
        for k, term in enumerate(terms)
    )


def _wald(coefficients: Floats, influences: list[Floats]) -> float:
    spectrum, directions = np.linalg.eigh(repaired(influences)[0])
    if spectrum[-1] <= SINGULAR**2 * (coefficients @ coefficients):  # The instruments explain all of it.
        return np.inf
    return float((coefficients @ directions) ** 2 @ (1 / spectrum)) if spectrum[0] > SINGULAR * spectrum[-1] else np.nan
