"""A simulated stand-in for the food-stamp study: births, roll-out dates and county controls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr import options
from gqr.arrays import Bools, Floats
from gqr.errors import OptionError
from gqr.simulate.designs import Seed, generator, truth_of
from gqr.simulate.simulated_label import marked

ANNUAL = ("income", "transfers", "medical", "retirement")
IN_1960 = ("population_1960", "urban_1960", "black_1960", "farmland_1960")
FIRST_YEAR = 1968
YEARS = 10
COUNTIES = 2400
STATES = 48
BASE_GRAMS = {"black": 3050, "white": 3280}
MARRIED_SHARE = {"black": 0.55, "white": 0.93}
BIRTHS = {"black": 2_822_091, "white": 16_038_235}
# The planted effect at the very bottom, in grams. At the 5th percentile it is 29 for black mothers.
PLANTED = {"black": 40.0, "white": 10.0}
DEFAULT_SCALE = 0.25
OUNCE = 28.3495
LOW_WEIGHT = 2500


@dataclass(frozen=True)
class BirthTables:
    """The simulated inputs of `gqr.replicate.food_stamps`, as `gqr.simulate.food_stamps` returns them.

    Attributes
    ----------
    births, rollout, controls : DataFrame
        The three tables.
    truth : function
        ``truth(race, quantile)`` is the planted effect.
    lifted : array of bool
        The births that would have weighed under 2,500 grams without the programme, and do not with it.
    """

    births: pd.DataFrame
    rollout: pd.DataFrame
    controls: pd.DataFrame
    truth: Callable[..., Any]
    lifted: Bools | None = None


class _Counties(NamedTuple):
    starts: Floats  # of the programme, in months
    levels: Floats  # in grams, for each county and year
    lacks_legitimacy: Floats


def food_stamps(scale: float = DEFAULT_SCALE, *, effect: float = 1.0, seed: Seed = 0) -> BirthTables:
    """Simulated births, with the troubles of the real food-stamp study.

    County-quarters are very uneven, weights heap at ounces, the programme starts in the middle of about 1% of groups,
    and some states do not record legitimacy. The programme raises the lower tail.

    Parameters
    ----------
    scale : float
        The share of the real study's 18.9 million births.
    effect : float
        Multiplies the programme's effect.
    seed : int

    Returns
    -------
    BirthTables

    Examples
    --------
    >>> tables = gqr.simulate.food_stamps(0.01)
    >>> list(tables.rollout)
    ['county', 'year', 'month']
    """
    if not 0.005 <= options.read_number(scale, "scale") <= 1 or not 0 <= options.read_number(effect, "effect") <= 8:
        raise OptionError("scale runs from 0.005 to 1, and effect from 0 to 8.")
    random = generator(seed)
    count = round(COUNTIES * scale)
    state = np.arange(count) % int(np.clip(count // 25, 2, STATES))
    # In months from January 1968. Two counties in five have a programme by then, and all by 1975.
    starts = np.where(random.random(count) < 0.4, random.integers(-48, -3, count), random.integers(0, 84, count))
    people = np.exp(1.3 * random.standard_normal(count))
    has_black_births = np.arange(count) // 2 % 3 == 0
    black_people = np.where(has_black_births, people * np.exp(1.2 * random.standard_normal(count)), 0)
    shares = {"black": black_people, "white": people}
    county, year = np.divmod(np.arange(count * YEARS), YEARS)
    controls = {
        name: (5 + random.standard_normal(count))[county] + 0.1 * year + 0.3 * random.standard_normal(len(year))
        for name in ANNUAL
    }
    controls |= {
        name: (np.round(2e4 * people) if name == IN_1960[0] else random.random(count))[county] for name in IN_1960
    }
    levels = (
        (40 * random.standard_normal(count) - 0.3 * starts)[county]
        + 4 * controls["income"]
        + 3 * year * controls["urban_1960"]
    )
    levels += 8 * random.standard_normal((STATES, YEARS))[state[county], year]
    effects = {
        race: (lambda quantile, size=size: effect * size * (1 - quantile) ** 6) for race, size in PLANTED.items()
    }
    counties = _Counties(starts=starts, levels=levels, lacks_legitimacy=state % 5 == 1)
    births = pd.concat(
        [_births(random, race, round(BIRTHS[race] * scale), shares[race], counties, effects[race]) for race in BIRTHS],
        ignore_index=True,
    )
    lifted = births.pop("lifted").to_numpy()
    rollout = {"county": 1001 + np.arange(count), "year": FIRST_YEAR + starts // 12, "month": 1 + starts % 12}
    county_years = {"county": 1001 + county, "year": FIRST_YEAR + year, "state": 1 + state[county], **controls}
    return BirthTables(
        births=marked(births),
        rollout=marked(pd.DataFrame(rollout)),
        controls=marked(pd.DataFrame(county_years)),
        truth=truth_of(effects),
        lifted=lifted,
    )


def _births(
    random: np.random.Generator,
    race: str,
    rows: int,
    shares: Floats,
    counties: _Counties,
    effect: Callable[..., Any],
) -> pd.DataFrame:
    county = np.repeat(np.arange(len(shares), dtype=np.int32), random.multinomial(rows, shares / shares.sum()))
    month = random.integers(0, 12 * YEARS, rows, np.int16)
    male = random.random(rows) < 0.51
    age = (14 + random.binomial(60, 0.17, rows) * 1.3).astype(np.int8)
    married = random.random(rows) < MARRIED_SHARE[race]
    rank = random.uniform(1e-3, 1 - 1e-4, rows)
    level = BASE_GRAMS[race] + counties.levels[county * YEARS + month // 12]
    grams = level + 115 * male + 70 * married - 0.9 * (age - 30.0) ** 2
    is_treated = month - 3 >= counties.starts[county]
    gain = np.where(is_treated, effect(rank), 0)
    grams += 330 * np.log(rank) - 240 * np.log1p(-rank) + gain
    return pd.DataFrame(
        {
            "county": 1001 + county,
            "year": FIRST_YEAR + month // 12,
            "month": (1 + month % 12).astype(np.int8),
            "race": pd.Categorical.from_codes(np.full(rows, list(BIRTHS).index(race)), list(BIRTHS)),
            "birth_weight": np.round(OUNCE * np.round(grams / OUNCE)).astype(np.int16),
            "male": male.astype(np.int8),
            "mother_age": age,
            "legitimate": np.where(counties.lacks_legitimacy[county], np.nan, married).astype(np.float32),
            "lifted": (grams - gain < LOW_WEIGHT) & (grams >= LOW_WEIGHT),
        }
    )
