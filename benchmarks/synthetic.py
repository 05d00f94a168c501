"""Synthetic methods: bias, coverage and power beside imputation's, on simulated data, and the time for Alaska.

python -m benchmarks.synthetic coverage [--draws 1000]
python -m benchmarks.synthetic factors [--draws 100]
python -m benchmarks.synthetic speed dube.parquet
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

import gqr

UNITS, PERIODS, START, GROUP_SIZE = 40, 10, 8, 100
QUANTILES = (0.25, 0.5, 0.75)
SYNTHETIC = ("synthetic", "distributional")
# Half the default, for speed. Errors from fewer placebos are noisier, which can only lower coverage.
PLACEBOS = 100
# The treatment adds EFFECT at the median, and widens a group by the share WIDENS.
EFFECT, WIDENS = 0.4, 0.1
TRUTH = np.array([EFFECT + WIDENS * NormalDist().inv_cdf(quantile) for quantile in QUANTILES])


@dataclass(frozen=True)
class Design:
    name: str
    treated: int
    methods: tuple[str, ...] = SYNTHETIC
    trend: float = 0.0  # what a loading of one adds to the median in each period
    fan: float = 0.0  # and to the standard deviation
    treated_size: int = GROUP_SIZE


WITH_IMPUTATION = ("imputation", *SYNTHETIC)
STUDIES = {
    "coverage": [Design("parallel", 1), Design("parallel", 5)],
    "factors": [
        Design("factor", 1, WITH_IMPUTATION, trend=0.2, fan=0.1),
        Design("factor", 5, WITH_IMPUTATION, trend=0.2, fan=0.1),
        Design("factor in the level alone", 1, WITH_IMPUTATION, trend=0.2),
        Design("small treated unit", 1, treated_size=GROUP_SIZE // 4),
    ],
}


def simulate(design: Design, random: np.random.Generator) -> pd.DataFrame:
    """Units with their own levels and serially correlated shocks. The treated ones have high loadings on the factor."""
    is_treated = np.arange(UNITS) < design.treated
    loadings = np.where(is_treated, random.uniform(1.2, 1.8, UNITS), random.uniform(0, 2, UNITS))
    shocks = random.normal(size=(UNITS, PERIODS))
    for period in range(1, PERIODS):
        shocks[:, period] = 0.6 * shocks[:, period - 1] + 0.8 * shocks[:, period]
    sizes = np.repeat(np.where(is_treated, design.treated_size, GROUP_SIZE), PERIODS)
    unit, period = np.divmod(np.repeat(np.arange(UNITS * PERIODS), sizes), PERIODS)
    own = random.normal(size=len(unit))
    y = random.normal(0, 0.3, UNITS)[unit] + 0.1 * period + 0.1 * shocks[unit, period] + own
    y += loadings[unit] * period * (design.trend + design.fan * own)
    y += (is_treated[unit] & (period >= START)) * (EFFECT + WIDENS * own)
    return pd.DataFrame({"unit": unit, "period": period, "adopted": np.where(is_treated, START, np.inf)[unit], "y": y})


def measure(data: pd.DataFrame, method: str) -> dict[str, float | np.ndarray]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"unit": "unit", "time": "period", "adopted": "adopted", "quantiles": QUANTILES, "threads": 1}
        fit = gqr.did("y ~ 1", data, method=method, **options, **({"draws": PLACEBOS} if method in SYNTHETIC else {}))
    rows, band = fit.tidy(), fit.uniform_band("ATT", draws=2_000)
    return {
        "bias": rows.estimate.to_numpy() - TRUTH,
        "covers": ((rows.conf_low <= TRUTH) & (rows.conf_high >= TRUTH)).to_numpy(),
        "band covers": ((band.conf_low <= TRUTH) & (band.conf_high >= TRUTH)).all(),
        "power": (rows.p_value < 0.05).to_numpy(),
        "band power": ((band.conf_low > 0) | (band.conf_high < 0)).any(),
        "warns of the fit": any("Before adoption" in str(warning.message) for warning in caught),
    }


def study(design: Design, draws: int) -> None:
    by_method: dict[str, list[dict[str, float | np.ndarray]]] = {method: [] for method in design.methods}
    for draw in range(draws):
        data = simulate(design, np.random.default_rng([design.treated, draw]))
        for method, measured in by_method.items():
            measured.append(measure(data, method))
    print(f"{design.name}, {design.treated} of {UNITS} treated, {draws:,} draws, at {QUANTILES}")
    for method, measured in by_method.items():
        means = {name: np.mean([one[name] for one in measured], axis=0).round(3) for name in measured[0]}
        print(f"  {method:15}", "; ".join(f"{name} {mean}" for name, mean in means.items()), flush=True)


def speed(path: str) -> None:
    data = pd.read_parquet(path)
    data["adopted"] = np.where(data.id_col == 2, 2003, np.nan)
    options = {"unit": "id_col", "time": "time_col", "adopted": "adopted", "quantiles": np.arange(1, 20) / 20}
    warnings.simplefilter("ignore", gqr.GqrWarning)
    for method in ("imputation", *WITH_IMPUTATION):  # The first call loads the kernels.
        start = time.process_time()
        gqr.did("y_col ~ 1", data, method=method, **options)
        print(f"{method:15} {time.process_time() - start:.2f} CPU seconds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*STUDIES, "speed"])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--draws", type=int)
    arguments = parser.parse_args()
    if arguments.study == "speed":
        speed(arguments.file)
    for design in STUDIES.get(arguments.study, []):
        study(design, arguments.draws or (1_000 if arguments.study == "coverage" else 100))
