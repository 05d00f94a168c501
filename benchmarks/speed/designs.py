"""Simulated data of the shapes that are timed."""

import numpy as np
import pandas as pd

QUANTILES = np.arange(1, 20) / 20
BIRTHS, BIRTH_GROUPS = 16_038_235, 80_289
BIRTH_MICRO = ["male", "age", "age2", "married"]
BIRTH_LEVEL = ["d", *(f"c{k}" for k in range(8)), "fe(county)", "fe(state:year)", "fe(time)"]
BIRTH_FORMULA = f"y ~ {' + '.join(BIRTH_MICRO)} | {' + '.join(BIRTH_LEVEL)}"


def groups_of(sizes: np.ndarray, p: int, heaped: bool = False) -> tuple[pd.DataFrame, str]:
    """Groups with p − 1 regressors and errors whose spread depends on the first."""
    random, group = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x = (random.random((p - 1, len(group))) < 0.4) * 1.0 if heaped else random.normal(size=(p - 1, len(group)))
    y = x.sum(axis=0) + (1 + 0.3 * np.abs(x[0])) * random.normal(size=len(group))
    columns = {f"x{k}": line for k, line in enumerate(x)}
    return pd.DataFrame({"g": group, "y": np.round(2 * y) if heaped else y, **columns}), f"y ~ {' + '.join(columns)}"


def births(share: float) -> pd.DataFrame:
    """A share of the food-stamp study's size: very uneven county-quarters, ounce heaping, rows in no order."""
    random, count, rows = np.random.default_rng(0), round(BIRTH_GROUPS * share), round(BIRTHS * share)
    masses = np.exp(1.4 * random.normal(size=count // 40 + 1))[np.arange(count) // 40]
    group = np.repeat(np.arange(count), 30 + random.multinomial(rows - 30 * count, masses / masses.sum()))
    random.shuffle(group)
    county, time = group // 40, group % 40
    data = {"county": county, "time": time, "state": county % 48, "year": time // 4}
    data["d"] = 1.0 * (time >= random.integers(0, 30, county.max() + 1)[county])
    data |= {f"c{k}": random.normal(size=count)[group] for k in range(8)}
    age = random.integers(15, 42, rows) * 1.0
    data |= {
        "male": 1.0 * (random.random(rows) < 0.51),
        "age": age,
        "age2": age**2,
        "married": 1.0 * (random.random(rows) < 0.9),
    }
    grams = (
        3000 + 120 * data["male"] + 8 * age + 100 * data["married"] + 10 * data["d"] + 520 * random.normal(size=rows)
    )
    return pd.DataFrame(data | {"y": 28.35 * np.round(grams / 28.35)}, copy=False)
