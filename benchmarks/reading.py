"""Time gqr.read beside pandas.read_csv on simulated files: python -m benchmarks.reading"""

import argparse
import csv
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gqr

REPEATS = 5


def simulated_people(n_rows: int) -> Any:
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "county": random.integers(1000, 4000, n_rows),
            "year": random.integers(1990, 2020, n_rows),
            "age": random.integers(18, 65, n_rows),
            "female": random.integers(0, 2, n_rows),
            "log_wage": random.normal(3, 1, n_rows),
            "hours": np.where(random.random(n_rows) < 0.05, np.nan, random.normal(40, 5, n_rows).round(1)),
            "weight": random.uniform(0.5, 200, n_rows).round(2),
            "state": random.choice(["Ohio", "New York", "Texas", "Maine"], n_rows),
        }
    )


def files(n_rows: int) -> dict[str, tuple[Any, dict[str, Any], dict[str, Any]]]:
    """Each file's frame, the arguments of to_csv, and those that read_csv then needs."""
    people = simulated_people(n_rows)
    european = {"sep": ";", "decimal": ","}
    return {
        "whole numbers": (people[["county", "year", "age", "female"]], {}, {}),
        "words": (people[["state"]].assign(sex=np.where(people.female, "female", "male")), {}, {}),
        "17-digit decimals": (pd.DataFrame({f"x{k}": people.log_wage / k for k in range(1, 5)}), {}, {}),
        "numbers and words": (people, {}, {}),
        "Windows line ends": (people, {"lineterminator": "\r\n"}, {}),
        "semicolons and decimal commas": (people, european, european),
        "quoted words": (people, {"quoting": csv.QUOTE_NONNUMERIC}, {}),
        "a text identifier for each row": (people.assign(person=[f"p{k}" for k in range(n_rows)]), {}, {}),
        "every cell quoted": (people, {"quoting": csv.QUOTE_ALL}, {}),
    }


def seconds(work: Callable[[], object]) -> tuple[float, float]:
    """By the clock, and of CPU time on all threads."""
    clock, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - clock, time.process_time() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    arguments = parser.parse_args()
    print(f"{arguments.rows:,} simulated rows, pandas {pd.__version__}; least of {REPEATS} turns")
    print(f"{'file':32}{'pandas, s':>12}{'clock ratio':>12}{'CPU ratio':>12}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "people.csv")
        for name, (frame, writing, reading) in files(arguments.rows).items():
            frame.to_csv(path, index=False, **writing)
            readers = partial(pd.read_csv, path, **reading), partial(gqr.read, path)
            theirs, ours = np.min([[seconds(reader) for reader in readers] for _ in range(REPEATS)], axis=0)
            clock, cpu = ours / theirs
            print(f"{name:32}{theirs[0]:12.3f}{clock:12.2f}{cpu:12.2f}", flush=True)


if __name__ == "__main__":
    main()
