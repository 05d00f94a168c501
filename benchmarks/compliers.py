"""How often the intervals of gqr.compliers cover, in a simulated trial of 100 groups of 40.

python benchmarks/compliers.py [draws]
"""

import sys

import numpy as np
import pandas as pd

import gqr

GROUPS, SIZE, BLOCK = 100, 40, 10
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
FORMULAS = {
    "plain": "y ~ 1 | 1 | takes ~ assigned",
    "blocks": "y ~ 1 | fe(block) | takes ~ assigned",
    "micro term": "y ~ x | 1 | takes ~ assigned",
    "both": "y ~ x | fe(block) | takes ~ assigned",
}


def people(random: np.random.Generator, group_count: int, has_blocks: bool) -> pd.DataFrame:
    """The weak take part more often, and gain more. A few take part whatever their group's assignment."""
    group = np.repeat(np.arange(group_count), SIZE)
    block = group // BLOCK % (GROUPS // BLOCK)
    x = random.normal(size=len(group))
    untreated = 0.4 * random.normal(size=group_count)[group] + 0.5 * x + 0.85 * random.normal(size=len(group))
    untreated += has_blocks * np.linspace(-0.5, 0.5, GROUPS // BLOCK)[block]
    reluctance = random.normal(size=len(group)) + 0.7 * untreated
    always, complies = reluctance < -1.8, (reluctance >= -1.8) & (reluctance < 0.5)
    columns = {"untreated": untreated, "treated": 0.8 * untreated + 0.5, "always": always, "complies": complies}
    return pd.DataFrame({"group": group, "block": block, "x": x, **columns})


def trial(random: np.random.Generator, has_blocks: bool) -> pd.DataFrame:
    rows = people(random, GROUPS, has_blocks)
    arms = (np.arange(GROUPS) % 2).reshape(-1, BLOCK if has_blocks else GROUPS)
    rows["assigned"] = random.permuted(arms, axis=1).ravel()[rows.group]
    rows["takes"] = rows.always | (rows.complies & (rows.assigned == 1))
    return rows.assign(y=rows.treated.where(rows.takes, rows.untreated))


def main(draws: int = 1_000) -> None:
    print(f"Coverage of 95% intervals in percent, and bias, at the quantiles {QUANTILES}, from {draws:,} draws")
    for name, formula in FORMULAS.items():
        random, has_blocks = np.random.default_rng(0), "fe(" in formula
        compliers = people(random, 50_000, has_blocks).query("complies")
        truth = (compliers.treated.quantile(QUANTILES) - compliers.untreated.quantile(QUANTILES)).to_numpy()
        fits = (gqr.compliers(formula, trial(random, has_blocks), group="group", threads=1) for _ in range(draws))
        found = np.array([fit.tidy()[["estimate", "conf_low", "conf_high"]].to_numpy()[-len(truth) :] for fit in fits])
        covers = (found[:, :, 1] <= truth) & (truth <= found[:, :, 2])
        bias = found[:, :, 0].mean(axis=0) - truth
        print(f"{name:12}", (100 * covers.mean(axis=0)).round(1), bias.round(3), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
