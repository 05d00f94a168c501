"""The size and power of the test of common slopes, on simulated data.

    python -m benchmarks.common_slopes [draws]

Each entry is the share of draws in which the summary of `gqr.md(..., slopes="common")` says "rejected".
"""

import sys
import warnings

import numpy as np
import pandas as pd

import gqr

GROUPS = 200
SIZES = (5, 25)
QUANTILES = [0.25, 0.5, 0.75]


def draw(design: str, size: int, random: np.random.Generator) -> tuple[str, pd.DataFrame, dict[str, str]]:
    """The formula, the rows and any further options. One group in four is treated."""
    group = np.arange(GROUPS).repeat(size)
    d = 1.0 * (group % 4 == 0)
    level, own = random.normal(size=(2, GROUPS))[:, group]
    x, e = random.normal(size=(2, len(d)))
    formula, options, slope, more = "y ~ x | d", {}, 1.0, {}
    match design:
        case "skewed x widens skewed errors":
            x = random.exponential(size=len(d))
            e = (1 + 0.5 * x) * random.gumbel(size=len(d))
        case "the treatment doubles the spread":
            e *= 1 + d
        case "uneven weights, heavy tails":
            e = random.standard_t(3, len(d))
            more, options = {"w": np.exp(0.3 * x + 0.7 * random.normal(size=len(d)))}, {"weights": "w"}
        case "three slopes, 25 clusters":
            more = {"a": 1.0 * (random.random(len(d)) < 0.2), "b": random.normal(size=len(d)), "state": group // 8}
            d = 1.0 * (more["state"] % 4 == 0)
            formula, options = "y ~ x + a + b | d", {"cluster": "state"}
        case "the slope moves, and x:d is in the model":
            formula, slope = "y ~ x + x:d | d + c", 1 + 0.5 * d
            more = {"c": own}
        case "the treatment raises the slope by 0.5":
            slope = 1 + 0.5 * d
        case "slopes have a spread of 0.5":
            slope = 1 + 0.5 * own
        case "x widens treated groups alone":
            x = random.uniform(0, 2, len(d))
            e *= 1 + d * x
    return formula, pd.DataFrame({"y": slope * x + 0.5 * level + e, "x": x, "d": d, "g": group, **more}), options


TRUE = (
    "normal errors",
    "skewed x widens skewed errors",
    "the treatment doubles the spread",
    "uneven weights, heavy tails",
    "three slopes, 25 clusters",
    "the slope moves, and x:d is in the model",
)
FALSE = ("the treatment raises the slope by 0.5", "slopes have a spread of 0.5", "x widens treated groups alone")


def rejects(design: str, size: int, random: np.random.Generator) -> bool:
    formula, rows, options = draw(design, size, random)
    quick = {"small_sample": True, "bias_correction": False, "threads": 1}  # The test depends on none of these.
    fit = gqr.md(formula, rows, group="g", slopes="common", quantiles=QUANTILES, **quick, **options)
    return "Common slopes rejected" in " ".join(fit.summary().split())


def main(draws: int) -> None:
    warnings.simplefilter("ignore", gqr.GqrWarning)
    print(f"{draws} draws of {GROUPS} groups, with {' and '.join(map(str, SIZES))} rows each")
    for title, designs, count in (("Size", TRUE, draws), (f"Power, from {draws // 4} draws", FALSE, draws // 4)):
        print(title)
        for design in designs:
            random = np.random.default_rng(0)
            shares = [np.mean([rejects(design, size, random) for _ in range(count)]) for size in SIZES]
            print(f"  {design:45}", *(f"{share:7.1%}" for share in shares), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
