"""Simulated designs on which a small group's bias shows, for `benchmarks.small_groups`.

Each takes a generator, the number of groups and their usual size. A truth is the limit of the paper's own estimator as
the groups grow: "md" is md(model="within"), and "clp" is clp(at="zero").
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtri

import gqr

QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SCORES = ndtri(QUANTILES)


@dataclass(frozen=True)
class Draw:
    data: pd.DataFrame  # with the column group
    formula: str
    truths: dict[tuple[str, str], Any]  # by estimator and term, one number or one for each quantile
    options: dict[str, Any] = field(default_factory=dict)


Design = Callable[[Generator, int, int], Draw]


def _equal(groups: int, size: int, treated_every: int = 2) -> pd.DataFrame:
    group = np.arange(groups).repeat(size)
    return pd.DataFrame({"group": group, "d": 1.0 * (group % treated_every == 0)})


def _uneven(random: Generator, groups: int, size: int, if_treated: float = 1.0) -> pd.DataFrame:
    """Sizes within a half of `size`, and then multiplied by `if_treated` in every other group."""
    is_treated = np.arange(groups) % 2 == 0
    sizes = size * random.uniform(0.5, 1.5, groups) * np.where(is_treated, if_treated, 1)
    group = np.arange(groups).repeat(sizes.round().clip(3).astype(int))
    return pd.DataFrame({"group": group, "d": 1.0 * is_treated[group]})


def _shock(random: Generator, keys: pd.Series) -> np.ndarray:
    """One standard normal value for each key."""
    return random.normal(size=keys.max() + 1)[keys]


def _truths(clp_d: Any, md_z: Any, md_d: Any) -> dict[tuple[str, str], Any]:
    return {("clp", "d"): clp_d, ("md", "z"): md_z, ("md", "d"): md_d}


def clp(random: Generator, groups: int, size: int) -> Draw:
    """CLP's: an endogenous treatment, a skewed regressor and bounded errors."""
    design = gqr.simulate.clp_design(groups, size, seed=int(random.integers(2**31)))
    keys = [("md", "z"), ("md", "x"), ("clp", "x")]
    return Draw(design.data, design.formula, dict.fromkeys(keys, np.sqrt(QUANTILES)))


def melly_pons(random: Generator, groups: int, size: int) -> Draw:
    design = gqr.simulate.panel_design(groups, size, correlation=0.4, seed=int(random.integers(2**31)))
    return Draw(design.data, design.formula, {("md", "x"): 1 + 0.1 * SCORES})


def treated_slope(random: Generator, groups: int, size: int) -> Draw:
    """A quarter are treated, which raises z by one and its slope by a half."""
    rows = _equal(groups, size, treated_every=4)
    z = rows.d + random.normal(size=len(rows))
    y = (1 + rows.d / 2) * z + _shock(random, rows.group) / 2 + random.normal(size=len(rows))
    return Draw(rows.assign(y=y, z=z), "y ~ z | d", _truths(0, 1.125, 0.375))


def random_slopes(random: Generator, groups: int, size: int) -> Draw:
    """Each group's slope is its own, and moves with its mean of a skewed z. The treatment shifts z and widens y."""
    rows = _uneven(random, groups, size)
    level = _shock(random, rows.group)
    z = (level + rows.d) / 2 + random.exponential(size=len(rows)) - 1
    slope = 1 + (level + _shock(random, rows.group)) / 2
    y = slope * z + _shock(random, rows.group) / 2 + (1 + rows.d / 2) * random.normal(size=len(rows))
    return Draw(rows.assign(y=y, z=z), "y ~ z | d", _truths(SCORES / 2, 1, SCORES / 2))


def _smaller_if_treated(random: Generator, groups: int, size: int, errors: Callable[[int], np.ndarray]) -> Draw:
    rows = _uneven(random, groups, size, if_treated=0.6)
    z = random.normal(size=len(rows))
    y = z + 0.3 * _shock(random, rows.group) + errors(len(rows))
    return Draw(rows.assign(y=y, z=z), "y ~ z | d", _truths(0, 1, 0))


def size_moves(random: Generator, groups: int, size: int) -> Draw:
    """Treated groups are 0.6 times as large, and nothing else differs. The errors are skewed."""
    return _smaller_if_treated(random, groups, size, lambda count: random.gumbel(size=count))


def heavy_tails(random: Generator, groups: int, size: int) -> Draw:
    return _smaller_if_treated(random, groups, size, lambda count: random.standard_t(3, count))


def heaped(random: Generator, groups: int, size: int) -> Draw:
    """Normal errors, and an outcome that is recorded to a half, or in 30% of rows to a whole."""
    draw = _smaller_if_treated(random, groups, size, lambda count: random.normal(size=count))
    step = np.where(random.random(len(draw.data)) < 0.3, 1.0, 0.5)
    return replace(draw, data=draw.data.assign(y=step * (draw.data.y / step).round()))


def weighted(random: Generator, groups: int, size: int) -> Draw:
    """size_moves, with weights that move with z and vary more in treated groups."""
    draw = size_moves(random, groups, size)
    rows = draw.data
    weight = np.exp(0.3 * rows.z + (0.3 + 0.4 * rows.d) * random.normal(size=len(rows)))
    return replace(draw, data=rows.assign(weight=weight), options={"weights": "weight"})


def zeros(random: Generator, groups: int, size: int) -> Draw:
    """Treated groups are smaller, and two outcomes in five are zero."""
    rows = _uneven(random, groups, size, if_treated=0.6)
    z = random.uniform(0, 2, len(rows))
    y = (1 + z / 2) * (0.25 + random.normal(size=len(rows))).clip(0)
    return Draw(rows.assign(y=y, z=z), "y ~ z | d", _truths(0, (0.25 + SCORES).clip(0) / 2, 0))


def dummies(random: Generator, groups: int, size: int) -> Draw:
    """Two dummies beside z. The rarer one widens y by a half, and is commoner under treatment."""
    rows = _uneven(random, groups, size)
    a = 1.0 * (random.random(len(rows)) < 0.5)
    b = 1.0 * (random.random(len(rows)) < 0.2 + 0.1 * rows.d)
    z = random.normal(size=len(rows))
    y = a + b + z + 0.3 * _shock(random, rows.group) + (1 + b / 2) * random.normal(size=len(rows))
    truths = {("md", "a"): 1, ("md", "b"): 1 + SCORES / 2, ("md", "d"): 0, ("clp", "d"): 0}
    return Draw(rows.assign(y=y, a=a, b=b, z=z), "y ~ a + b + z | d", truths)


def instrumented(random: Generator, groups: int, size: int) -> Draw:
    """z and its slope move with an endogenous treatment, and the slope with its confounder too."""
    rows = _equal(groups, size)
    w, confounder, noise = random.uniform(-1, 1, (3, groups))[:, rows.group]
    d = w + confounder / 2 + 0.3 * noise
    z = 1 + d / 2 + random.normal(size=len(rows))
    y = (1 + 0.3 * d + confounder / 2) * z + d + confounder / 2 + (1 + 0.3 * d) * random.normal(size=len(rows))
    truths = {("clp", "d"): 1 + 0.3 * SCORES, ("md", "z"): 1}
    return Draw(rows.assign(y=y, z=z, d=d, w=w), "y ~ z | d ~ w", truths)


def two_way(random: Generator, groups: int, size: int) -> Draw:
    """Five periods. Slopes drift and differ by unit, and z rises faster in the units that adopt."""
    rows = _equal(groups, size)
    unit, time = rows.group // 5, rows.group % 5
    adopts = unit % 2
    d = 1.0 * adopts * (time >= 2 + unit % 4 // 2)
    z = 0.2 * time * (1 + adopts) + random.normal(size=len(rows))
    slope = 1 + 0.15 * (time - 2) + 0.4 * (adopts - 0.5) + 0.3 * _shock(random, unit)
    level = _shock(random, unit) + 0.1 * time + d / 2 + 0.2 * _shock(random, rows.group)
    y = slope * z + level + (1 + d / 4) * random.normal(size=len(rows))
    truths = {("clp", "d"): 0.5 + SCORES / 4, ("md", "z"): 1}
    return Draw(rows.assign(y=y, z=z, d=d, unit=unit, time=time), "y ~ z | d + fe(unit) + fe(time)", truths)


def treated_spread(random: Generator, groups: int, size: int) -> Draw:
    """z widens y in treated groups alone, so the treatment changes its slope in the tails only."""
    rows = _equal(groups, size)
    z = random.uniform(0, 2, len(rows))
    y = z + 0.3 * _shock(random, rows.group) + (1 + rows.d * z / 2) * random.normal(size=len(rows))
    return Draw(rows.assign(y=y, z=z), "y ~ z | d", _truths(0, 1 + SCORES / 4, SCORES / 2))


BATTERY: tuple[Design, ...] = (
    *(clp, melly_pons, treated_slope, random_slopes, size_moves, heaped, weighted, dummies, instrumented, two_way),
    *(treated_spread, heavy_tails, zeros),
)


def for_every_method(random: Generator, groups: int, size: int) -> pd.DataFrame:
    """A roll-out over five periods that every method can fit. It has no effect, but makes groups smaller.

    z, whose slope is 1 + Φ⁻¹(τ)/4, also varies between groups.
    """
    unit, time = np.divmod(np.arange(groups), 5)
    adopted = np.array([1, 3, np.nan])[unit % 3]
    sizes = size * random.uniform(0.75, 1.5, groups) * np.where(time >= adopted, 0.6, 1)
    cells = pd.DataFrame({"unit": unit, "time": time, "adopted": adopted, "d": 1.0 * (time >= adopted)})
    rows = cells.loc[cells.index.repeat(sizes.round().astype(int))].reset_index(names="group")
    z = random.uniform(0, 3, len(rows)) + random.uniform(0, 1, groups)[rows.group] + rows.d / 2
    return rows.assign(z=z, y=z + _shock(random, rows.group) + (1 + z / 4) * random.normal(size=len(rows)))
