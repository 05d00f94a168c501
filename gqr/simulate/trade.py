"""A simulated stand-in for the China-trade study: commuting zones, and workers in them."""

from typing import Any

import numpy as np
import pandas as pd

from gqr import limits, options
from gqr.arrays import Floats
from gqr.errors import DataError, listing
from gqr.simulate.designs import Seed, Simulation, generator, truth_of
from gqr.simulate.simulated_label import marked

TREATMENT = "d_tradeusch_pw"
INSTRUMENT = "d_tradeotch_pw_lag"
SHARES = ("l_shind_manuf_cbp", "l_sh_popedu_c", "l_sh_popfborn", "l_sh_empl_f", "l_sh_routine33", "l_task_outsource")
REGIONS = tuple(f"reg_{name}" for name in ("midatl", "encen", "wncen", "satl", "escen", "wscen", "mount", "pacif"))
CONTROLS = (*SHARES, *REGIONS, "t2")
YEARS = (1990, 2000, 2007)
ZONES = 722
STATES = 48


def _effect(quantile: Any) -> Any:
    """Log points a decade for each unit of exposure: -0.8 on average, and worst at the bottom."""
    return -1.4 + 1.2 * quantile


def trade_zones(*, seed: Seed = 0) -> pd.DataFrame:
    """Simulated zones over two periods, with the columns of workfile_china.dta that the study uses.

    Parameters
    ----------
    seed : int

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> len(gqr.simulate.trade_zones())
    1444
    """
    random = generator(seed)
    zone = np.tile(np.arange(ZONES), 2)
    late = np.repeat([0, 1], ZONES)
    state = zone % STATES
    people = np.exp(1.5 * random.standard_normal(ZONES))
    shares = {name: 20 + 5 * random.standard_normal(ZONES)[zone] + random.standard_normal(2 * ZONES) for name in SHARES}
    abroad = (1 + late) * random.gamma(2, 0.6, 2 * ZONES)
    demand = random.standard_normal(2 * ZONES)
    exposure = np.maximum(0.7 * abroad + 0.03 * shares[SHARES[0]] + 0.5 * demand, 0)
    frame = {
        "czone": 100 * (1 + zone),
        "yr": 1990 + 10 * late,
        "statefip": 1 + state,
        "t2": late,
        "timepwt48": people[zone] / people.sum(),
    }
    frame |= {
        TREATMENT: exposure,
        INSTRUMENT: abroad,
        **shares,
        **{name: (state % 9 == region).astype(int) for region, name in enumerate(REGIONS)},
    }
    for suffix in ("", "_m", "_f"):
        frame[f"d_avg_lnwkwage{suffix}"] = 6 + _effect(0.5) * exposure + demand + 2 * random.standard_normal(2 * ZONES)
    return marked(pd.DataFrame(frame))


def trade_wages(zones: Any, *, rows: int = 3_000_000, seed: Seed = 0) -> Simulation:
    """Simulated workers in 1990, 2000 and 2007, laid over real or simulated commuting zones.

    A unit of import exposure changes the quantile u of log wages by −1.4 + 1.2u points a decade. Demand shocks raise
    both imports and wages, so only the instrument recovers that.

    Parameters
    ----------
    zones : DataFrame
        The real workfile, or `trade_zones`.
    rows : int
        About how many workers there are.
    seed : int

    Returns
    -------
    Simulation
        With the columns czone, year, log_wage, sex and weight.

    Examples
    --------
    >>> workers = gqr.simulate.trade_wages(gqr.simulate.trade_zones(), rows=100_000).data
    """
    rows = options.read_count(rows, "rows")
    random = generator([*options.as_list(seed), 1])
    limits.check_memory(12.0 * rows, f"Simulating {rows:,} workers", "Ask for fewer.")
    zones = _read_zones(zones)
    sqrt_weights = np.sqrt(zones.timepwt48.to_numpy())
    exposure = zones[TREATMENT].to_numpy()
    instruments = np.column_stack([np.ones(len(zones)), zones[[INSTRUMENT, *CONTROLS]]])
    demand = exposure - instruments @ np.linalg.lstsq(instruments * sqrt_weights[:, None], exposure * sqrt_weights)[0]
    growth = 5 + demand + random.standard_normal(len(zones))
    exposures = _accumulated(exposure)
    levels = _accumulated(growth)
    masses = sqrt_weights[: len(zones) // 2] ** 2
    sizes = 50 + np.round(rows / 3 * masses / masses.sum()).astype(int)
    zone = np.tile(np.repeat(np.arange(len(masses)), sizes), 3)
    year = np.repeat(np.arange(3), len(zone) // 3)
    rank = random.uniform(1e-9, 1, len(zone))
    wage = 6 + 0.33 * np.log(rank / (1 - rank)) + (levels[year, zone] + _effect(rank) * exposures[year, zone]) / 100
    data = {
        "czone": zones.czone.to_numpy(np.int64)[zone],
        "year": np.array(YEARS)[year],
        "log_wage": wage,
        "sex": pd.Categorical.from_codes(random.integers(0, 2, len(zone)), ["f", "m"]),
        "weight": random.integers(10, 40, len(zone)),
    }
    return Simulation(marked(pd.DataFrame(data)), "log_wage ~ 1", truth_of({TREATMENT: _effect}))


def _read_zones(zones: Any) -> pd.DataFrame:
    """Sorted by period, then by zone."""
    needed = ["czone", "yr", "timepwt48", TREATMENT, INSTRUMENT, *CONTROLS]
    if missing := [name for name in needed if name not in getattr(zones, "columns", ())]:
        raise DataError(f"zones must be a frame, and lacks the columns {listing(missing, 30)}.")
    zones = zones[needed].astype(np.float64).sort_values(["yr", "czone"])
    if (
        zones.isna().any(axis=None)
        or set(zones.yr) != set(YEARS[:2])
        or not (zones.groupby("czone").yr.agg(list).map(tuple) == YEARS[:2]).all()
    ):
        raise DataError("zones must have one complete row for each czone in yr 1990, and one in 2000.")
    return zones


def _accumulated(changes: Floats) -> Floats:
    """What changes a decade have added up to by each year `(years, zones)`. The second period lasts 0.7 decades."""
    by_period = changes.reshape(2, -1) * [[1.0], [0.7]]
    return np.cumsum(np.vstack([np.zeros(by_period.shape[1]), by_period]), axis=0)
