"""Why some published cells differ from gqr's, on simulated data: python -m benchmarks.disagreements [draws]

Chen's Tables II-IV: the paper's Remark profiles out the intercept by smoothed quantile regression, which has
its own bandwidth, and solves only the instrument's equation with h = c₀·sd·G^(−1/3). gqr solves (4.1).

Melly and Pons's Table 5: J can take its weight matrix from GMM's first step, as gqr does, or from its second.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtri, ndtr, ndtri
from tabulate import tabulate

import gqr
from benchmarks import PLAIN
from gqr.replicate.simulations.agreement import published

TAUS, SCALES = (0.3, 0.5, 0.7), (0.5, 1.0, 1.5)


def remark(effects: np.ndarray, x: np.ndarray, w: np.ndarray, tau: float, scale: float) -> float:
    count = len(x)
    inner = ((np.log(count) + 1) / count) ** 0.4

    def equation(slope: float) -> float:
        left = effects - slope * x
        intercept = brentq(lambda a: ndtr((a - left) / inner).mean() - tau, left.min() - 9, left.max() + 9)
        return (ndtr((intercept - left) / (scale * left.std(ddof=1) * count ** (-1 / 3))) - tau) @ w

    return brentq(equation, -8, 8)


def draw(groups: int, size: int, seed: int) -> list[list[float]]:
    design = gqr.simulate.chen_design(groups, size, seed=seed)
    frame = design.data.groupby("group").first()
    medians = gqr.first_stage("y ~ z1 + z2", design.data, group="group", quantiles=0.5, bias_correction=False)
    frame["q0.5"] = medians.to_frame(at="zero")["q0.5"]
    fits = [
        gqr.second_stage(
            "~ 1 | x ~ w", frame, method="chen", group_quantiles=TAUS, bandwidth_scale=scale, small_sample=False
        )
        for scale in SCALES
    ]
    columns = frame[["q0.5", "x", "w"]].to_numpy().T
    return [
        [value for fit in fits for value in fit.params.loc["x"]],
        [remark(*columns, tau, scale) for scale in SCALES for tau in TAUS],
    ]


def chen(draws: int) -> None:
    table, lines = (published().set_index(["estimator", "statistic", "groups", "size"]).sort_index()["values"], [])
    for groups, size in ((50, 100), (200, 200)):
        biases = np.mean([draw(groups, size, seed) for seed in range(draws)], axis=0) - np.tile(ndtri(TAUS), 3)
        printed = [
            float(value) for scale in SCALES for value in table[f"Chen {scale}", "bias", groups, size].split()[3:6]
        ]
        for name, values in (("Published", printed), ("Equation (4.1)", biases[0]), ("The Remark", biases[1])):
            lines.append(
                [
                    f"{groups}, {size}",
                    name,
                    *(" ".join(f"{value:+.3f}" for value in values[k : k + 3]) for k in (0, 3, 6)),
                ]
            )
    print(
        tabulate(
            lines,
            ["G, N", "Bias at τ = 0.3, 0.5, 0.7", *(f"c₀ = {scale}" for scale in SCALES)],
            "github",
            disable_numparse=True,
        )
    )


def both_js(correlation: float, seed: int) -> list[float]:
    design = gqr.simulate.panel_design(25, 10, correlation=correlation, seed=seed)
    fit = gqr.md(design.formula, design.data, group="group", model="random", quantiles=0.1, **PLAIN)
    full = fit.to_linearmodels(0.1)
    z = np.hstack([full.model.exog.ndarray, full.model.instruments.ndarray])
    moments = pd.DataFrame(z).mul(full.resids, axis=0).groupby(full.cov_config["clusters"]).sum().to_numpy()
    total = moments.sum(axis=0)
    return [fit.j_test().statistic[0], total @ np.linalg.solve(moments.T @ moments, total)]


def hausman(draws: int) -> None:
    table, lines = published().query("groups == 25 and size == 10").set_index("estimator")["values"], []
    for correlation in (0.0, 0.4):
        rates = (np.array([both_js(correlation, seed) for seed in range(draws)]) > chdtri(1, 0.05)).mean(axis=0)
        lines.append([correlation, table[f"J {correlation}"].split()[0], *(f"{rate:.3f}" for rate in rates)])
    heads = ["λ, with 25 groups of 10 at τ = 0.1", "Published", "First-step weights", "Second-step weights"]
    print(tabulate(lines, heads, "github", disable_numparse=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gqr.GqrWarning)
    for part in (chen, hausman):
        part(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
