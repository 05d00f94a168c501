"""Time gqr.read beside pandas.read_csv on simulated files: python -m benchmarks.reading

pandas 3.1 also parses a file of 5 MB or more on threads, so the ratios by the clock and by CPU time are alike.
"""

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

REPEATS = 7
ROWS = 500_000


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
    parser.add_argument("--copies", type=int, default=1, help=f"how often each file repeats its {ROWS:,} rows")
    parser.add_argument("--files", type=int, help="time only this many files, from the first")
    arguments = parser.parse_args()
    print(f"{ROWS * arguments.copies:,} simulated rows, pandas {pd.__version__}; medians of {REPEATS} turns")
    print(f"{'file':32}{'pandas, s':>12}{'clock ratio':>12}{'CPU ratio':>12}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "people.csv")
        for name, (frame, writing, reading) in list(files(ROWS).items())[: arguments.files]:
            header, rows = frame.to_csv(index=False, **writing).encode().split(b"\n", 1)
            path.write_bytes(header + b"\n" + rows * arguments.copies)
            readers = partial(pd.read_csv, path, **reading), partial(gqr.read, path)
            theirs, ours = np.array([[seconds(reader) for reader in readers] for _ in range(REPEATS)]).swapaxes(0, 1)
            clock, cpu = np.median(ours / theirs, axis=0)  # Each turn is its own pair, since a machine's speed drifts.
            print(f"{name:32}{np.median(theirs[:, 0]):12.3f}{clock:12.2f}{cpu:12.2f}", flush=True)


if __name__ == "__main__":
    main()
