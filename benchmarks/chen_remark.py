"""Why Chen's Tables II-IV differ from gqr: python -m benchmarks.chen_remark [draws]

The paper's Remark profiles out the intercept by smoothed quantile regression, which has its own bandwidth,
and then solves only the instrument's equation with h = c₀·sd·G^(−1/3). This sets that variant beside
equation (4.1), which gqr solves, and beside the published biases, on simulated data at u = 0.5.
"""

import sys
import warnings

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from tabulate import tabulate

import gqr
from gqr.replicate.agreement import published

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
    frame["q0.5"] = gqr.first_stage("y ~ z1 + z2", design.data, group="group", quantiles=0.5).to_frame()[
        "q0.5"
    ]
    fits = [
        gqr.second_stage("~ 1 | x ~ w", frame, method="chen", group_quantiles=TAUS, bandwidth_scale=scale)
        for scale in SCALES
    ]
    columns = frame[["q0.5", "x", "w"]].to_numpy().T
    return [
        [value for fit in fits for value in fit.params.loc["x"]],
        [remark(*columns, tau, scale) for scale in SCALES for tau in TAUS],
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gqr.GqrWarning)
    table, lines = (
        published().set_index(["estimator", "statistic", "groups", "size"]).sort_index()["values"],
        [],
    )
    for groups, size in ((50, 100), (200, 200)):
        biases = np.mean(
            [draw(groups, size, seed) for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)],
            axis=0,
        ) - np.tile(ndtri(TAUS), 3)
        printed = [
            float(value)
            for scale in SCALES
            for value in table[f"Chen {scale}", "bias", groups, size].split()[3:6]
        ]
        for name, values in (
            ("Published", printed),
            ("Equation (4.1)", biases[0]),
            ("The Remark", biases[1]),
        ):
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
