"""Small simulated studies with readable names, on which the reference's examples run."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from gqr import options
from gqr.simulate.designs import Seed, Simulation, generator, rows_in_groups, truth_of

_normal_quantile = np.vectorize(NormalDist().inv_cdf)


def trial(schools: int = 60, size: int = 80, *, seed: Seed = 0) -> Simulation:
    """Simulated pupils, in schools of which every second one is treated. It helps the weakest pupils most.

    Parameters
    ----------
    schools, size : int
        How many schools there are, and how many pupils in each.
    seed : int

    Returns
    -------
    Simulation
        With the columns school, treated, girl, income, score and reading. At the quantile u, the treatment adds
        3 − 2Φ⁻¹(u) to the score. It does nothing for reading.

    Examples
    --------
    >>> study = gqr.simulate.trial()
    >>> study.truth("treated", [0.1, 0.5, 0.9]).round(2)
    array([5.56, 3.  , 0.44])
    """
    schools, school = rows_in_groups(schools, size)
    random = generator(seed)
    treated = school % 2
    girl = random.integers(0, 2, len(school))
    income, ability, luck = random.standard_normal((3, len(school)))
    level = 50 + 2 * random.standard_normal(schools)[school] + 2 * income
    data = pd.DataFrame({"school": school, "treated": treated, "girl": girl, "income": income})
    data["score"] = level + 8 * ability + treated * (3 - 2 * ability)
    data["reading"] = level + 5 * ability + 5 * luck
    return Simulation(data, "score ~ income | treated", truth_of({"treated": lambda u: 3 - 2 * _normal_quantile(u)}))


def roll_out(states: int = 40, size: int = 60, *, adopters: int = 20, seed: Seed = 0) -> Simulation:
    """Simulated workers from 2010 to 2017, in states of which some adopt a policy in 2014 or 2015.

    Parameters
    ----------
    states, size : int
        How many states there are, and how many workers in each state and year.
    adopters : int
        How many of the states adopt.
    seed : int

    Returns
    -------
    Simulation
        With the columns state, year, adopted (missing if never), policy (0 or 1), age and log_wage. At the quantile u,
        the policy adds 0.1 − 0.05Φ⁻¹(u) to the log wage. The groups are the state-years.

    Examples
    --------
    >>> study = gqr.simulate.roll_out()
    >>> study.formula
    'log_wage ~ age | policy + fe(state) + fe(year)'
    """
    states = options.read_count(states, "states")
    adopters = options.read_count(adopters, "adopters", 0, states)
    years = np.arange(2010, 2018)
    _, group = rows_in_groups(states * len(years), size)
    state, period = np.divmod(group, len(years))
    random = generator(seed)
    adopted = np.where(state < adopters, 2014 + state % 2, np.nan)
    policy = (years[period] >= adopted).astype(int)
    age = random.integers(20, 65, len(group))
    skill = random.standard_normal(len(group))
    level = 2 + 0.2 * random.standard_normal(states)[state] + 0.02 * period + 0.01 * age
    data = pd.DataFrame({"state": state, "year": years[period], "adopted": adopted, "policy": policy, "age": age})
    data["log_wage"] = level + 0.3 * skill + policy * (0.1 - 0.05 * skill)
    truth = truth_of({"policy": lambda u: 0.1 - 0.05 * _normal_quantile(u)})
    return Simulation(data, "log_wage ~ age | policy + fe(state) + fe(year)", truth)
