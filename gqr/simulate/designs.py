"""The simulation designs of the three papers, in their own notation. The group column is "group"."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits, options
from gqr.errors import OptionError

Seed = int | Sequence[int]


@dataclass(frozen=True)
class Simulation:
    """Simulated data, with the model that fits them and its true coefficients.

    Attributes
    ----------
    data : DataFrame
    formula : str
    truth : function
        ``truth(term, quantile)`` gives a true coefficient. For Chen's design it takes a group quantile too.

    Examples
    --------
    >>> study = gqr.simulate.clp_design()
    >>> fit = gqr.clp(study.formula, study.data, group="group")
    >>> float(study.truth("x", 0.25))
    0.5
    """

    data: pd.DataFrame
    formula: str
    truth: Callable[..., Any]


def generator(seed: Seed) -> np.random.Generator:
    return np.random.default_rng([options.read_count(part, "seed", 0) for part in options.as_list(seed)])


def rows_in_groups(groups: int, size: int) -> tuple[int, Any]:
    """The number of groups, and each row's group."""
    groups = options.read_count(groups, "groups")
    size = options.read_count(size, "size")
    limits.check_memory(10.0 * groups * size, f"Simulating {groups * size:,} rows", "Ask for fewer.")
    return groups, np.repeat(np.arange(groups), size)


def truth_of(effects: dict[str, Callable[..., Any]]) -> Callable[..., Any]:
    def truth(term: str, *quantiles: Any) -> Any:
        return effects[options.read_choice(term, "term", effects)](*map(np.asarray, quantiles))

    return truth


def clp_design(groups: int = 200, size: int = 200, *, treatment: str = "endogenous", seed: Seed = 0) -> Simulation:
    """CLP's design, which Melly and Pons's Tables 1 and 2 use too. The effects of x and z are both √u.

    z varies by person; x, its instrument w and the group effect η by group::

        y = z√u + u/2 + x√u + (uη − u/2),   x = w + η + ν

    Parameters
    ----------
    groups, size : int
        How many groups there are, and how many people in each.
    treatment : "endogenous", "exogenous" or "no_group_effect"
        The second sets x = w, and the third removes the term in η as well.
    seed : int

    Returns
    -------
    Simulation

    Examples
    --------
    >>> gqr.simulate.clp_design(groups=50, size=25).formula
    'y ~ z | x ~ w'
    """
    options.read_choice(treatment, "treatment", ("endogenous", "exogenous", "no_group_effect"))
    groups, group = rows_in_groups(groups, size)
    random = generator(seed)
    w, noise = np.exp(0.25 * random.standard_normal((2, groups)))
    eta = random.random(groups)
    z = np.exp(0.25 * random.standard_normal(len(group)))
    u = random.random(len(group))
    x = (w + eta + noise if treatment == "endogenous" else w)[group]
    y = (z + x) * np.sqrt(u) + u * (0.5 if treatment == "no_group_effect" else eta[group])
    data = pd.DataFrame({"group": group, "y": y, "z": z, "x": x, "w": w[group]})
    formula = "y ~ z | x ~ w" if treatment == "endogenous" else "y ~ z | x"
    return Simulation(data, formula, truth_of({"x": np.sqrt, "z": np.sqrt}))


def panel_design(groups: int = 200, size: int = 200, *, correlation: float = 0.0, seed: Seed = 0) -> Simulation:
    """Melly and Pons's design (35). The slope of x is 1 + 0.1Φ⁻¹(τ).

    h and α are the group's, and standard normal::

        y = x + α + (1 + 0.1x)ν,   x = h + 0.5u

    Parameters
    ----------
    groups, size : int
        How many groups there are, and how many rows in each.
    correlation : float
        Of h and α. Unless it is zero, only variation within groups identifies the slope.
    seed : int

    Returns
    -------
    Simulation

    Examples
    --------
    >>> gqr.simulate.panel_design(groups=50, size=25).formula
    'y ~ x'
    """
    from scipy.special import ndtri

    if abs(options.read_number(correlation, "correlation")) > 1:
        raise OptionError(f"correlation lies between -1 and 1, and {correlation} does not.")
    groups, group = rows_in_groups(groups, size)
    random = generator(seed)
    h, other = random.standard_normal((2, groups))
    u, noise = random.standard_normal((2, len(group)))
    x = h[group] + 0.5 * u
    alpha = (correlation * h + np.sqrt(1 - correlation**2) * other)[group]
    data = pd.DataFrame({"group": group, "y": x + alpha + (1 + 0.1 * x) * noise, "x": x})
    return Simulation(data, "y ~ x", truth_of({"x": lambda quantile: 1 + 0.1 * ndtri(quantile)}))


def chen_design(groups: int = 200, size: int = 200, *, endogenous: bool = True, seed: Seed = 0) -> Simulation:
    """Chen's design. The effect of x is Φ⁻¹(u) + Φ⁻¹(τ), at the quantile u and the group quantile τ.

    z1 and z2 vary by person, and x and its instrument w by group::

        y = (z1 + z2)Φ⁻¹(U) + (0.5 + x)(Φ⁻¹(U) + Φ⁻¹(U_g)),   x = w + δU_g

    Parameters
    ----------
    groups, size : int
        How many groups there are, and how many people in each.
    endogenous : bool
        δ is 0.5 if so, and else 0.
    seed : int

    Returns
    -------
    Simulation

    Examples
    --------
    >>> gqr.simulate.chen_design(groups=50, size=25).formula
    'y ~ z1 + z2 | x ~ w'
    """
    from scipy.special import ndtri

    endogenous = options.read_flag(endogenous, "endogenous")
    groups, group = rows_in_groups(groups, size)
    random = generator(seed)
    w = random.uniform(0, 4, groups)[group]
    rank = random.random(groups)
    z1, z2 = random.uniform(0, 4, (2, len(group)))
    own = random.standard_normal(len(group))
    delta = 0.5 if endogenous else 0.0
    x = w + delta * rank[group]
    y = (z1 + z2) * own + (0.5 + x) * (own + ndtri(rank)[group])
    data = pd.DataFrame({"group": group, "y": y, "z1": z1, "z2": z2, "x": x, "w": w})
    formula = "y ~ z1 + z2 | x ~ w" if endogenous else "y ~ z1 + z2 | x"
    return Simulation(
        data, formula, truth_of({"x": lambda quantile, group_quantile: ndtri(quantile) + ndtri(group_quantile)})
    )
