"""Processor microseconds a fit for the other solvers, on one thread, with their inputs prepared beforehand."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.designs import QUANTILES


def best_of(repeats: int, action: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        action()
        times.append(clock() - start)
    return min(times)


def processor_seconds(repeats: int, action: Callable[[], object]) -> float:
    """For work on one thread. Other programs on the machine disturb this less."""
    return best_of(repeats, action, time.process_time)


def in_r(data: pd.DataFrame, methods: list[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/groups.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), f"{folder}/groups.csv", *methods]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return {words[0]: float(words[1]) for words in map(str.split, lines) if words and words[0] in methods}


def _loop(data: pd.DataFrame, solve: Callable[[np.ndarray, np.ndarray, float], object], repeats: int) -> float:
    groups = []
    for _, rows in data.groupby("g"):
        x = rows.drop(columns=["g", "y"])
        groups.append(
            (np.asfortranarray(np.column_stack([np.ones(len(x)), x.loc[:, x.nunique() > 1]])), rows.y.to_numpy().copy())
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = processor_seconds(repeats, lambda: [solve(x, y, tau) for x, y in groups for tau in QUANTILES])
    return 1e6 * seconds / len(groups) / len(QUANTILES)


def pyqreg(data: pd.DataFrame, repeats: int = 3) -> float:
    from pyqreg.c.fit_coefs import fit_coefs

    return _loop(data, lambda x, y, quantile: fit_coefs(x, y, quantile, 1e-6), repeats)


def statsmodels(data: pd.DataFrame) -> float:
    from statsmodels.regression.quantile_regression import QuantReg

    return _loop(data, lambda x, y, quantile: QuantReg(y, x).fit(quantile), 1)
