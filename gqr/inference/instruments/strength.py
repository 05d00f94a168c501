"""How well the excluded instruments explain each endogenous term."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.inference.instruments.reduced_form import ReducedForm, reduced_form
from gqr.inference.small_sample import SmallSample
from gqr.stage2.linear.keys import Deviation
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution

# A covariance this badly conditioned comes from fewer clusters than instruments.
SINGULAR = 1e-12
# A partial R² this close to one means that the instruments explain all of a term.
EXACT = 1e-14


class Strength(NamedTuple):
    term: str
    f_statistic: float
    df: int
    p_value: float
    partial_r_squared: float
    conditional_f: float  # Sanderson and Windmeijer (2016); equal to F for a single endogenous term


def instrument_strength(solution: Solution, small_sample: SmallSample) -> tuple[Strength, ...]:
    """One for each endogenous term."""
    system = solution.system
    if system is None or not system.model.endogenous:
        return ()
    terms = system.model.endogenous
    columns = system.endogenous_columns()
    if len(terms) > 1:
        columns = np.hstack([columns, conditional_columns(system, columns)])
    regression = reduced_form(solution, system, columns, small_sample)
    partial_r_squared = _partial_r_squared(system)
    strengths = []
    for position, term in enumerate(terms):
        # In Hausman-Taylor, a term's own deviations instrument it without error.
        if Deviation(term) in system.z or partial_r_squared[position] > 1 - EXACT:
            wald = conditional_wald = np.inf
        else:
            wald = _wald(regression, position)
            conditional_wald = _wald(regression, len(terms) + position) if len(terms) > 1 else wald
        strengths.append(
            Strength(
                term=term.name,
                f_statistic=wald / system.excluded_count,
                df=system.excluded_count,
                p_value=regression.distribution.wald_p_value(wald, system.excluded_count),
                partial_r_squared=float(partial_r_squared[position]),
                conditional_f=conditional_wald / (system.excluded_count - len(terms) + 1),
            )
        )
    return tuple(strengths)


def effective_f(solution: Solution) -> Floats:
    """Montiel Olea and Pflueger's (2013), of each term's conditional column. It takes no inverse of the covariance."""
    system = solution.system
    assert system is not None
    columns = conditional_columns(system, system.endogenous_columns())
    regression = reduced_form(solution, system, columns, small_sample=True)
    traces = np.max([np.square(way).sum(axis=(0, 1)) for way in regression.influences], axis=0)
    count = system.excluded_count
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.square(regression.coefficients).sum(axis=0) / traces * count / (count - columns.shape[1] + 1)


def conditional_columns(system: System, endogenous: Floats) -> Floats:
    """Each endogenous column less its 2SLS fit on the others: what the instruments must still explain."""
    first = system.exogenous_count
    projected = system.z.q.T @ np.hstack([system.x.q[:, :first], endogenous])
    scales = np.linalg.norm(projected, axis=0)
    conditional = endogenous.copy()
    for position in range(endogenous.shape[1]):
        others = np.delete(projected / scales, first + position, axis=1)
        coefficients = np.linalg.lstsq(others, projected[:, first + position])[0] / np.delete(scales, first + position)
        conditional[:, position] -= np.delete(endogenous, position, axis=1) @ coefficients[first:]
    return conditional


def _partial_r_squared(system: System) -> Floats:
    included, excluded = np.split(system.z.q, [system.exogenous_count], axis=1)
    endogenous = system.x.q @ system.x.r[:, system.exogenous_count :]
    endogenous -= included @ (included.T @ endogenous)
    return ((excluded.T @ endogenous) ** 2).sum(axis=0) / (endogenous**2).sum(axis=0)


def _wald(regression: ReducedForm, outcome: int) -> float:
    coefficients = regression.coefficients[:, outcome]
    influences = [way[:, :, outcome] for way in regression.influences]
    statistics = []
    for covariance in regression.covariances(influences):
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        if eigenvalues[0] > SINGULAR * eigenvalues[-1]:
            statistics.append(float((coefficients @ eigenvectors) ** 2 @ (1 / eigenvalues)))
    return min(statistics, default=np.nan)
