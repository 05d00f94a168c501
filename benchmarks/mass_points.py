"""What the first call prints where the outcome has mass points: python -m benchmarks.mass_points [draws] [words]

Each design has 200 simulated groups, of which the treated are 40% smaller. `words` pick designs by their names.
A line gives, for each default quantile, the percent of calls that print it, and the bias and coverage of those that do.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gqr
from benchmarks import small_group_designs
from benchmarks.small_group_designs import QUANTILES
from gqr.arrays import Floats

GROUPS = 200


class Design(NamedTuple):
    record: Callable[[Floats, Floats], Floats]  # from a standard normal outcome, and a uniform draw for each group
    size: int
    shock: float = 0.0  # the standard deviation of the groups' levels
    effect: float = 0.0  # before recording, so it is the truth only where that is rounding
    slope: float = 0.3


def zeros(y: Floats, own: Floats) -> Floats:
    return (0.25 + y).clip(0)


def whole(y: Floats, own: Floats) -> Floats:
    return y.round()


DESIGNS = {
    "40% zeros, 10 rows": Design(zeros, 10),
    "40% zeros, 25 rows": Design(zeros, 25),
    "40% zeros, 200 rows": Design(zeros, 200),
    "Each group's own top code, 25 rows": Design(lambda y, own: np.minimum(y, 0.5 + 0.3 * own), 25, 0.3),
    "A heap of 25% in the middle, 25 rows": Design(lambda y, own: y - y.clip(-0.8, -0.1), 25, 0.3),
    "A heap of 40% in the middle, 25 rows": Design(lambda y, own: y - y.clip(-1.2, 0.05), 25, 0.3),
    "Five-point scale, 25 rows": Design(lambda y, own: (3 + y).round().clip(1, 5), 25, 0.3),
    "Whole numbers, levels spread by 0.1, an effect": Design(whole, 50, 0.1, 0.2, 0),
    "Whole numbers, levels spread by 0.4, an effect": Design(whole, 50, 0.4, 0.2, 0),
    "Whole numbers, levels spread by 0.7, an effect": Design(whole, 50, 0.7, 0.2, 0),
    "Quarters, 25 rows, an effect": Design(lambda y, own: (4 * y).round() / 4, 25, 0.3, 0.2),
}


def draw(design: Design, random: np.random.Generator) -> pd.DataFrame:
    is_treated = np.arange(GROUPS) % 2 == 0
    sizes = design.size * random.uniform(0.5, 1.5, GROUPS) * np.where(is_treated, 0.6, 1)
    group = np.arange(GROUPS).repeat(sizes.round().clip(3).astype(int))
    z, noise = random.normal(size=(2, len(group)))
    levels = design.shock * random.normal(size=GROUPS) + design.effect * is_treated
    y = design.record(levels[group] + design.slope * z + noise, random.random(GROUPS)[group])
    return pd.DataFrame({"group": group, "d": 1.0 * is_treated[group], "z": z, "y": y})


def errors_and_hits(rows: pd.DataFrame, formula: str, term: str, truth: Any) -> Floats:
    """`(2, quantiles)`; NaN where nothing is printed. An estimate with no interval is a miss."""
    try:
        fit = gqr.md(formula, rows, group="group", model="within", threads=1)
    except gqr.IdentificationError:
        return np.full((2, len(QUANTILES)), np.nan)
    found = fit.tidy().loc[lambda frame: frame.term == term].set_index("quantile").reindex(QUANTILES)
    hits = (found.conf_low <= truth) & (truth <= found.conf_high)
    return np.array([found.estimate - truth, hits.where(found.estimate.notna())], float)


def of_design(design: Design, seed: int) -> Floats:
    rows = draw(design, np.random.default_rng([design.size, seed]))
    return errors_and_hits(rows, f"y ~ {'z' if design.slope else 1} | d", "d", design.effect)


def of_battery(groups: int, size: int, term: str, seed: int) -> Floats:
    """The design with 40% zeros of `benchmarks.small_groups`, in which z also widens the outcome."""
    one = small_group_designs.zeros(np.random.default_rng([groups, size, seed]), groups, size)
    return errors_and_hits(one.data, one.formula, term, one.truths["md", term])


def main(draws: str = "400", *words: str) -> None:
    trials = {name: partial(of_design, design) for name, design in DESIGNS.items()}
    for (groups, size), term in product([(200, 10), (200, 25), (200, 200), (2000, 10)], "dz"):
        trials[f"Battery, {groups}x{size}, {term}"] = partial(of_battery, groups, size, term)
    print("| Design |", *(f"{quantile} |" for quantile in QUANTILES))
    for name, trial in trials.items():
        if not words or any(word in name for word in words):
            cells = []
            for errors, hits in np.array([trial(seed) for seed in range(int(draws))]).transpose(2, 1, 0):
                shown = np.isfinite(errors)
                figures = f": {errors[shown].mean():.3f}, {hits[shown].mean():.1%}" if shown.any() else ""
                cells.append(f"{shown.mean():.0%}{figures} |")
            print(f"| {name} |", *cells, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
