"""Time gqr.read beside pandas.read_csv on simulated files: python -m benchmarks.reading [--without-pyarrow]"""

import argparse
import csv
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

REPEATS = 9


def simulated_people(n_rows: int) -> Any:
    import numpy as np
    import pandas as pd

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
        "numbers": (people.drop(columns="state"), {}, {}),
        "numbers and words": (people, {}, {}),
        "small whole numbers": (people[["county", "year", "age", "female"]], {}, {}),
        "Windows line ends": (people, {"lineterminator": "\r\n"}, {}),
        "semicolons and decimal commas": (people, european, european),
        "quoted words": (people, {"quoting": csv.QUOTE_NONNUMERIC}, {}),
        "a text identifier for each row": (people.assign(person=[f"p{k}" for k in range(n_rows)]), {}, {}),
        "every cell quoted": (people, {"quoting": csv.QUOTE_ALL}, {}),
    }


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--without-pyarrow", action="store_true", help="as if the io extra were not installed")
    arguments = parser.parse_args()
    if arguments.without_pyarrow:  # pandas looks for it on import, so the imports come after this.
        sys.modules["pyarrow"] = None
    import pandas as pd

    import gqr

    print(f"{arguments.rows:,} simulated rows, pandas {pd.__version__}; least CPU seconds of {REPEATS} turns")
    print(f"{'file':32}{'pandas':>8}{'gqr':>8}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "people.csv")
        for name, (frame, writing, reading) in files(arguments.rows).items():
            frame.to_csv(path, index=False, **writing)
            theirs = []
            ours = []
            for _ in range(REPEATS):
                theirs.append(cpu_seconds(partial(pd.read_csv, path, **reading)))
                ours.append(cpu_seconds(partial(gqr.read, path)))
            print(f"{name:32}{min(theirs):8.3f}{min(ours):8.3f}{min(ours) / min(theirs):8.2f}", flush=True)


if __name__ == "__main__":
    main()
