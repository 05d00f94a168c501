"""Fit simulated data on two Dask workers capped at 3 GB each, and print Markdown tables.

Name parts to run only those: python -m benchmarks.scale defaults billion

`defaults` and `common` take a size in millions of rows, as in defaults=20.

`parquet` writes about 5 GB to a temporary folder. `billion` writes nothing, and takes about 15 minutes of CPU time.
"""

import resource
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from tabulate import tabulate

import gqr
from benchmarks import PLAIN

FORMULA = "y ~ male + age + tenure | d + fe(state)"
OPTIONS = {"group": "group", "cluster": "state", "quantiles": np.arange(1, 20) / 20}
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


def measured(data: dd.DataFrame, cluster: LocalCluster, kill_after: float | None = None, **options: Any) -> Run:
    """With `kill_after`, a worker is killed after so many seconds. Dask starts another in its place."""
    client, done, peaks = psutil.Process(), threading.Event(), [0.0, 0.0]
    cpu_by_process: dict[int, float] = {}

    def look() -> None:
        for pid in filter(None, [client.pid, *(nanny.pid for nanny in cluster.workers.values())]):
            with suppress(psutil.NoSuchProcess):
                process, position = psutil.Process(pid), int(pid == client.pid)
                cpu_by_process[pid] = sum(process.cpu_times()[:2])
                peaks[position] = max(peaks[position], process.memory_info().rss)

    def watch() -> None:
        while not done.wait(0.1):
            look()

    look()
    start, cpu_start = time.perf_counter(), sum(cpu_by_process.values())
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    killer = threading.Timer(kill_after or 0.0, psutil.Process(next(iter(cluster.workers.values())).pid).kill)
    if kill_after is not None:
        killer.start()
    fit = gqr.md(FORMULA, data, **{"whole_groups": True, **OPTIONS, **options})
    seconds = time.perf_counter() - start
    assert kill_after is None or killer.finished.is_set(), "The fit ended before the worker was killed."
    done.set()
    watcher.join()
    look()
    rows, cpu = data.npartitions * ROWS_A_PARTITION, sum(cpu_by_process.values()) - cpu_start
    assert fit.nobs == rows
    assert np.abs(fit.params.loc["d"] - 1).max() < 0.05
    return Run(fit.tidy(), rows, seconds, cpu, peaks[0] / 1e9, peaks[1] / 1e9)


@contextmanager
def two_workers(**options: Any) -> Iterator[LocalCluster]:
    """They have made a small fit with these options, which loads the imports and the compiled code."""
    settings = {"threads_per_worker": 1, "memory_limit": "3GB", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, silence_logs=50, **settings) as cluster, Client(cluster) as connected:
        fit_few_rows(options)
        connected.run(fit_few_rows, options)
        yield cluster


def fit_few_rows(options: dict[str, Any]) -> None:
    with warnings.catch_warnings(action="ignore", category=gqr.GqrWarning):
        gqr.md(FORMULA, few_rows_a_group(0), **OPTIONS, **options)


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
    with two_workers(**PLAIN), warnings.catch_warnings(action="ignore", category=gqr.InferenceWarning):
        gqr.md(FORMULA, dd.from_map(few_rows_a_group, range(500)), whole_groups=True, **OPTIONS, **PLAIN)
    peak = f"{exact_client_peak():.2f} GB"
    show([{"2 million small groups": "The client's peak", "Measured": peak}])


def billion() -> None:
    with two_workers(**PLAIN) as cluster:
        runs = [measured(generated(count), cluster, **PLAIN) for count in (5, 50)]
        show([run.cells() for run in runs])
        smaller, full = runs[-1], measured(generated(500), cluster, **PLAIN)
    show([full.cells()])
    ratios = {
        "Time a row, against 100 million": f"{full.seconds / smaller.seconds / 10:.2f}x",
        "CPU time a row, against 100 million": f"{full.cpu_seconds / smaller.cpu_seconds / 10:.2f}x",
        "The client's peak": f"{exact_client_peak():.2f} GB",
    }
    show([{"A billion rows": name, "Measured": found} for name, found in ratios.items()])


def defaults(millions: int = 100) -> None:
    """The plain fit and the default one, which corrects these groups, at a tenth of the size and at the whole."""
    count = millions * 10**6 // ROWS_A_PARTITION
    small, large = generated(max(count // 10, 2)), generated(count)
    with two_workers() as cluster:
        runs = {"Plain, small": measured(small, cluster, **PLAIN), "Default, small": measured(small, cluster)}
        runs["Plain"] = measured(large, cluster, **PLAIN)
        small_seconds = runs["Default, small"].seconds
        # A late death loses the most work. The small run bears that, and is compared digit by digit.
        runs["Default, a worker killed early"] = measured(large, cluster, kill_after=small_seconds / 2)
        killed_late = measured(small, cluster, kill_after=0.6 * small_seconds)
    show([{"Fit": name} | run.cells() for name, run in runs.items()])
    plain_small, default_small, plain, default = (run.cpu_seconds / run.rows for run in runs.values())
    columns = ["estimate", "std_error"]
    changes = killed_late.estimates[columns] - runs["Default, small"].estimates[columns]
    found = {
        "CPU time a row against the small run, plain": f"{plain / plain_small:.2f}x",
        "CPU time a row against the small run, default": f"{default / default_small:.2f}x",
        "CPU time of the default against the plain fit": f"{default / plain:.2f}x",
        "Largest change in the small run when a worker is killed late": f"{changes.abs().to_numpy().max():g}",
    }
    show([{"What": name, "Measured": value} for name, value in found.items()])


def common(millions: int = 20) -> None:
    """Common slopes, for which the workers keep the rows."""
    options = {"slopes": "common", "quantiles": [0.1, 0.25, 0.5, 0.75, 0.9]}
    with two_workers(slopes="common") as cluster:
        run = measured(generated(millions * 10**6 // ROWS_A_PARTITION), cluster, **options)
    show([{"Fit": "Common slopes"} | run.cells()])


def parquet() -> None:
    rows = []
    with two_workers(**PLAIN) as cluster:
        for name, count, whole in [("Whole groups", 50, True), ("Shuffled", 5, False), ("Shuffled", 50, False)]:
            with tempfile.TemporaryDirectory() as folder:
                for number in range(count):
                    part = partition(number, None if whole else count)
                    part.to_parquet(Path(folder, f"{number:03d}.parquet"), index=False)
                run = measured(dd.read_parquet(folder), cluster, whole_groups=whole, **PLAIN)
                rows.append({"Parquet files": name} | run.cells())
    show(rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (defaults, common, parquet, client, billion)}
    for argument in sys.argv[1:] or parts:
        name, *size = argument.split("=")
        parts[name](*map(int, size))
