"""How often gqr.stepdown rejects any true hypothesis, and how many false ones it finds, beside Holm's method.

    python -m benchmarks.stepdown [draws]

A simulated trial treats 20 of 40 schools of 30 pupils. It has 5 outcomes with a correlation of 0.6, each fitted at 5
quantiles with the default options. An effect that shifts an outcome moves its estimates by as much and leaves their
errors alone, so one set of fits serves both with no effect and with one on the first two outcomes.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import gqr
from gqr.inference.resampling.draws import Draws
from gqr.inference.stepdown import adjusted_p_values

SCHOOLS, PUPILS, OUTCOMES, CORRELATION = 40, 30, 5, 0.6
SCHOOL_SHOCK = 0.4
EFFECTS = np.array([0.5, 0.5, 0, 0, 0])
LEVEL = 0.05


def simulate(random: np.random.Generator) -> pd.DataFrame:
    def correlated(count: int) -> np.ndarray:
        common, own = random.normal(size=(count, 1)), random.normal(size=(count, OUTCOMES))
        return np.sqrt(CORRELATION) * common + np.sqrt(1 - CORRELATION) * own

    school = np.arange(SCHOOLS * PUPILS) // PUPILS
    outcomes = SCHOOL_SHOCK * correlated(SCHOOLS)[school] + correlated(len(school))
    return pd.DataFrame(outcomes).add_prefix("y").assign(school=school, treat=1.0 * (school < SCHOOLS / 2))


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values)
    return np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))[np.argsort(order)]


def one_draw(seed: int) -> np.ndarray:
    """For no adjustment, Holm and the stepdown: an error with no effect, one with some, and the share found."""
    data = simulate(np.random.default_rng(seed))
    fits = gqr.md("c(y0, y1, y2, y3, y4) ~ 1 | treat", data, group="school", threads=1)
    rejections = []
    for effects in (0 * EFFECTS, EFFECTS):
        every = [fit._estimates for fit in fits.values()]
        shifted = [replace(own, values=own.values + effect) for own, effect in zip(every, effects, strict=True)]
        family = [(own, own.find("treat")) for own in shifted]
        plain = np.concatenate([own.p_values[terms].ravel() for own, terms in family])
        by_method = [plain, holm(plain), adjusted_p_values(family, Draws(2_000, seed))]
        rejections.append(np.reshape(by_method, (3, OUTCOMES, -1)) <= LEVEL)
    none, some = rejections
    errors = [none.any(axis=(1, 2)), some[:, EFFECTS == 0].any(axis=(1, 2))]
    return np.array([*errors, some[:, EFFECTS != 0].mean(axis=(1, 2))])


def main(draws: int = 2_000) -> None:
    rates = 100 * np.mean([one_draw(seed) for seed in range(draws)], axis=0)
    print("| Percent | Unadjusted | Holm | Stepdown |\n|---|---|---|---|")
    names = ("Any false rejection, with no effect", "The same, with effects on two outcomes", "Effects found")
    for name, row in zip(names, rates, strict=True):
        print(f"| {name} | {' | '.join(f'{rate:.1f}' for rate in row)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
