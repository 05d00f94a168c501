"""Rerun the three papers' simulations, and set each published cell beside ours."""

import multiprocessing
import sys
import warnings
import zlib
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import gqr
from gqr import options
from gqr.io.paths import PathLike
from gqr.replicate import agreement, cell_tables
from gqr.replicate.experiments import Draw, Experiment
from gqr.replicate.output import Folder, Replication

DRAWS = {"clp": 1000, "md": 2000, "chen": 2000}
QUICK_DRAWS = 40
DRAWS_A_TASK = 20


def tables(
    out: PathLike = "gqr-tables",
    *,
    papers: str | Sequence[str] = ("clp", "md", "chen"),
    quick: bool = False,
    draws: int | None = None,
    processes: int | None = None,
    seed: int = 0,
) -> Replication:
    """CLP's Table A1, Melly and Pons's Tables 1-5 and Chen's Tables I-IV, from simulated data.

    `results["cells"]` has a row for each published cell.

    Parameters
    ----------
    out : path
        The folder for tables and figures.
    papers : sequence of "clp", "md" and "chen"
    quick : bool
        Take 40 draws, for a first look.
    draws : int
        By default 1,000 for CLP, and 2,000 for the others.
    processes : int
        By default all cores on Linux, and one elsewhere. The results do not depend on it.
    """
    chosen = [options.read_choice(paper, "A paper", DRAWS) for paper in options.as_list(papers)]
    if not chosen or (options.read_flag(quick, "quick") and draws is not None):
        raise gqr.OptionError("Name at least one paper, and give quick or draws, not both.")
    draws = QUICK_DRAWS if quick else None if draws is None else options.read_count(draws, "draws", 10, 10**6)
    # Elsewhere a new process imports the caller's script again, which a script must be written for.
    processes = (
        options.read_count(processes, "processes", most=1024)
        if processes is not None
        else options.read_threads(None)
        if sys.platform == "linux"
        else 1
    )
    folder, targets = Folder(out), agreement.published()
    targets = targets[targets.paper.isin(chosen)]
    counts = {agreement.experiment_of(row): draws or DRAWS[row.paper] for row in targets.itertuples()}
    cells = agreement.compare(targets, simulate(counts, options.read_count(seed, "seed", 0), processes))
    for name, own in cells.groupby("table", sort=False):
        folder.table(f"table_{name}", cell_tables.table(own, draws or DRAWS[own.paper.iloc[0]]), "document")
    folder.text("simulated_cells.csv", cells.to_csv(index=False, float_format="%.5g", lineterminator="\n"))
    folder.figure(
        "agreement",
        cell_tables.figure(cells, folder.pyplot),
        "Simulated data. The curve is the standard normal density.",
    )
    return folder.finish(
        {"cells": cells}, cell_tables.summary(cells, {paper: draws or DRAWS[paper] for paper in chosen})
    )


def _run(task: tuple[Experiment, range, int]) -> list[Draw]:
    experiment, numbers, seed = task
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", gqr.GqrWarning
        )  # The designs have weak instruments and small groups on purpose.
        return [experiment.draw([seed, zlib.crc32(repr(tuple(experiment)).encode()), number]) for number in numbers]


def simulate(counts: dict[Experiment, int], seed: int, processes: int) -> dict[Experiment, Draw]:
    """Each experiment's draws, stacked along a first axis."""
    from tqdm import tqdm

    tasks = [
        (one, range(start, min(start + DRAWS_A_TASK, count)), seed)
        for one, count in counts.items()
        for start in range(0, count, DRAWS_A_TASK)
    ]
    found: dict[Experiment, list[Draw]] = {experiment: [] for experiment in counts}
    pool: Any = None
    if processes > 1:
        _run((tasks[-1][0], range(1), seed))  # The processes then find the kernels compiled.
        pool = ProcessPoolExecutor(
            processes, multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        )
    try:
        finished = (pool.map if pool else map)(_run, tasks)
        for task, draws in zip(tasks, tqdm(finished, "simulating", len(tasks), leave=False, disable=None), strict=True):
            found[task[0]] += draws
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
    return {
        experiment: {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        for experiment, draws in found.items()
    }
