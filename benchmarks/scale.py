"""Fit simulated Parquet files on two Dask workers capped at 3 GB each: python -m benchmarks.scale [folder]

It writes about 5 GB to a temporary folder, and prints a Markdown table.
"""

import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from tabulate import tabulate

import gqr

FORMULA = "y ~ male + age + tenure | d + fe(state)"
OPTIONS = {"group": "group", "cluster": "state", "quantiles": np.arange(1, 20) / 20}
ROWS_A_FILE, ROWS_A_GROUP = 2_000_000, 500


def write(folder: Path, files: int, whole: bool) -> list[Path]:
    """With `whole`, each file holds its own groups; otherwise every group is spread over all files."""
    folder.mkdir()
    for number in range(files):
        random, count = np.random.default_rng(number), ROWS_A_FILE // ROWS_A_GROUP
        group = random.integers(*((number * count, (number + 1) * count) if whole else (0, files * count)), ROWS_A_FILE)
        rows = {
            "group": group,
            "state": group % 50,
            "d": np.sin(group),
            "male": random.integers(0, 2, ROWS_A_FILE, np.int8),
        }
        rows |= {
            "age": random.integers(18, 65, ROWS_A_FILE, np.int8),
            "tenure": random.exponential(5, ROWS_A_FILE).astype(np.float32),
        }
        rows["y"] = (
            rows["d"] + 0.2 * rows["male"] + 0.02 * rows["age"] + np.cos(7 * group) + random.normal(size=ROWS_A_FILE)
        )
        pd.DataFrame(rows).to_parquet(folder / f"{number:03d}.parquet", index=False)
    return sorted(folder.iterdir())


def timed(data: object, workers: list[psutil.Process], **options: bool) -> tuple[float, float, float]:
    """Seconds, and the peak resident gigabytes of any worker and of this process."""
    done, peaks = threading.Event(), [0.0, 0.0]

    def watch() -> None:
        while not done.wait(0.1):
            now = (max((worker.memory_info().rss for worker in workers), default=0), psutil.Process().memory_info().rss)
            peaks[:] = np.maximum(peaks, np.array(now) / 1e9)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    fit = gqr.md(FORMULA, data, **OPTIONS, **options)
    seconds = time.perf_counter() - start
    done.set()
    assert np.abs(fit.params.loc["d"] - 1).max() < 0.05
    return seconds, *peaks


def main(root: Path) -> None:
    whole, lines = write(root / "whole", 50, True), []

    def record(name: str, files: int, seconds: float, worker: float, own: float) -> None:
        rows = files * ROWS_A_FILE
        lines.append(
            [
                name,
                f"{rows // 10**6} million",
                f"{seconds:.1f}",
                f"{1e6 * seconds / rows:.2f}",
                f"{worker:.2f}" * bool(worker),
                f"{own:.2f}",
            ]
        )

    gqr.md(FORMULA, pd.read_parquet(whole[0]), **OPTIONS)  # Imports and compiled code load here, and below.
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "3GB",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**settings, local_directory=root, silence_logs=40) as cluster, Client(cluster):
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        timed(dd.read_parquet(whole[:4]), workers, whole_groups=True)
        for files in (5, 15, 50):
            record("Dask, whole groups", files, *timed(dd.read_parquet(whole[:files]), workers, whole_groups=True))
        for files in (5, 15, 50):
            record(
                "Dask, with a shuffle",
                files,
                *timed(dd.read_parquet(write(root / f"split{files}", files, False)), workers),
            )
    record("In memory, two threads", 5, *min(timed(pd.concat(map(pd.read_parquet, whole[:5])), []) for _ in range(2)))
    print(
        tabulate(
            lines,
            ["Path", "Rows", "Seconds", "µs a row", "Worker peak, GB", "Client peak, GB"],
            "github",
            disable_numparse=True,
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as temporary:
        main(Path(temporary))
