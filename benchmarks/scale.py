"""Fit simulated data on two Dask workers capped at 3 GB each, and print Markdown tables.

Name parts to run only those: python -m benchmarks.scale kill billion

`parquet` writes about 5 GB to a temporary folder. `billion` writes nothing, and takes about 15 minutes of CPU time.
"""

import resource
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from tabulate import tabulate

import gqr
from benchmarks import PLAIN

FORMULA = "y ~ male + age + tenure | d + fe(state)"
OPTIONS = {"group": "group", "cluster": "state", "quantiles": np.arange(1, 20) / 20, **PLAIN}
ROWS_A_PARTITION, ROWS_A_GROUP = 2_000_000, 500
GROUPS_A_PARTITION = ROWS_A_PARTITION // ROWS_A_GROUP


def partition(number: int, spread_over: int | None = None) -> pd.DataFrame:
    """It holds its own groups, unless every group is `spread_over` that many partitions."""
    random = np.random.default_rng(number)
    first, last = (number, number + 1) if spread_over is None else (0, spread_over)
    group = random.integers(first * GROUPS_A_PARTITION, last * GROUPS_A_PARTITION, ROWS_A_PARTITION)
    rows = {
        "group": group,
        "state": group % 50,
        "d": np.sin(group),
        "male": random.integers(0, 2, ROWS_A_PARTITION, np.int8),
        "age": random.integers(18, 65, ROWS_A_PARTITION, np.int8),
        "tenure": random.exponential(5, ROWS_A_PARTITION).astype(np.float32),
    }
    noise = np.cos(7 * group) + random.normal(size=ROWS_A_PARTITION)
    return pd.DataFrame(rows | {"y": rows["d"] + 0.2 * rows["male"] + 0.02 * rows["age"] + noise})


def generated(count: int) -> dd.DataFrame:
    """Each partition is made on the worker that fits it."""
    return dd.from_map(partition, range(count), meta=partition(0)[:0].copy())


class Run(NamedTuple):
    estimates: pd.DataFrame  # not the fit, whose memory would count against later runs
    rows: int
    seconds: float
    cpu_seconds: float  # of the workers, the scheduler and the client
    worker_peak: float  # resident gigabytes
    client_peak: float

    def cells(self) -> dict[str, str]:
        return {
            "Rows": f"{self.rows // 10**6:,} million",
            "Seconds": f"{self.seconds:.0f}",
            "µs a row": f"{1e6 * self.seconds / self.rows:.2f}",
            "CPU µs a row": f"{1e6 * self.cpu_seconds / self.rows:.2f}",
            "Worker peak, GB": f"{self.worker_peak:.2f}",
            "Client peak, GB": f"{self.client_peak:.2f}",
        }


def measured(data: dd.DataFrame, workers: list[psutil.Process], whole_groups: bool = True) -> Run:
    client, done, peaks = psutil.Process(), threading.Event(), [0.0, 0.0]

    def watch() -> None:
        while not done.wait(0.1):
            peaks[:] = np.maximum(peaks, [max(each.memory_info().rss for each in workers), client.memory_info().rss])

    def cpu_seconds() -> float:
        return sum(sum(process.cpu_times()[:2]) for process in (client, *workers))

    threading.Thread(target=watch, daemon=True).start()
    start, cpu_start = time.perf_counter(), cpu_seconds()
    fit = gqr.md(FORMULA, data, whole_groups=whole_groups, **OPTIONS)
    seconds, cpu = time.perf_counter() - start, cpu_seconds() - cpu_start
    done.set()
    assert np.abs(fit.params.loc["d"] - 1).max() < 0.05
    return Run(fit.tidy(), data.npartitions * ROWS_A_PARTITION, seconds, cpu, peaks[0] / 1e9, peaks[1] / 1e9)


@contextmanager
def two_workers() -> Iterator[list[psutil.Process]]:
    settings = {"threads_per_worker": 1, "memory_limit": "3GB", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, silence_logs=50, **settings) as cluster, Client(cluster):
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        measured(generated(4), workers)  # Imports and compiled code load here.
        yield workers


def show(rows: list[dict[str, str]]) -> None:
    print(tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n", flush=True)


def exact_client_peak() -> float:
    """Gigabytes, since this process began. Sampling can miss a brief peak, and the system's own record cannot."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def few_rows_a_group(number: int) -> pd.DataFrame:
    group = np.repeat(number * GROUPS_A_PARTITION + np.arange(GROUPS_A_PARTITION), 6)
    columns = np.random.default_rng(number).normal(size=(len(group), 4))
    rows = pd.DataFrame(columns, columns=["y", "male", "age", "tenure"])
    return rows.assign(group=group, state=group % 50, d=np.sin(group))


def client() -> None:
    """The client's share of `billion`, sooner: the same 500 partitions and 2 million groups, with six rows each."""
    with two_workers(), warnings.catch_warnings(action="ignore", category=gqr.InferenceWarning):
        gqr.md(FORMULA, dd.from_map(few_rows_a_group, range(500)), whole_groups=True, **OPTIONS)
    peak = f"{exact_client_peak():.2f} GB"
    show([{"2 million small groups": "The client's peak", "Measured": peak}])


def billion() -> None:
    with two_workers() as workers:
        runs = [measured(generated(count), workers) for count in (5, 50)]
        show([run.cells() for run in runs])
        smaller, full = runs[-1], measured(generated(500), workers)
    show([full.cells()])
    ratios = {
        "Time a row, against 100 million": f"{full.seconds / smaller.seconds / 10:.2f}x",
        "CPU time a row, against 100 million": f"{full.cpu_seconds / smaller.cpu_seconds / 10:.2f}x",
        "The client's peak": f"{exact_client_peak():.2f} GB",
    }
    show([{"A billion rows": name, "Measured": found} for name, found in ratios.items()])


def kill() -> None:
    with two_workers() as workers:
        unharmed = measured(generated(10), workers)
        killer = threading.Timer(unharmed.seconds / 2, workers[0].kill)
        killer.start()
        fit = gqr.md(FORMULA, generated(10), whole_groups=True, **OPTIONS)
        assert killer.finished.is_set(), "The fit ended before the worker was killed."
    columns = ["estimate", "std_error"]
    change = (fit.tidy()[columns] - unharmed.estimates[columns]).abs().to_numpy().max()
    show([{"20 million rows": "Largest change when a worker is killed", "Measured": f"{change:g}"}])


def parquet() -> None:
    rows = []
    with two_workers() as workers:
        for name, count, whole in [("Whole groups", 50, True), ("Shuffled", 5, False), ("Shuffled", 50, False)]:
            with tempfile.TemporaryDirectory() as folder:
                for number in range(count):
                    part = partition(number, None if whole else count)
                    part.to_parquet(Path(folder, f"{number:03d}.parquet"), index=False)
                rows.append({"Parquet files": name} | measured(dd.read_parquet(folder), workers, whole).cells())
    show(rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kill, parquet, client, billion)}
    for name in sys.argv[1:] or parts:
        parts[name]()
