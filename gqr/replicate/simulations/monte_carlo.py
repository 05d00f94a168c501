"""Rerun the three papers' simulations, and set each published number beside ours."""

import multiprocessing
import sys
import warnings
import zlib
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import gqr
from gqr import options
from gqr.io.writing import PathLike
from gqr.replicate.output import Folder, Replication
from gqr.replicate.simulations import agreement, report
from gqr.replicate.simulations.experiments import Draw, Experiment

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

    `results["cells"]` has a row for each published number.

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
    seed : int
        Of the simulations.

    Returns
    -------
    Replication

    Examples
    --------
    >>> found = gqr.replicate.tables("tables", papers="clp", draws=10, processes=1)
    >>> cells = found.results["cells"]
    """
    chosen = [options.read_choice(paper, "A paper", DRAWS) for paper in options.as_list(papers)]
    if not chosen or (options.read_flag(quick, "quick") and draws is not None):
        raise gqr.OptionError("Name at least one paper, and give quick or draws, not both.")
    if quick:
        draws = QUICK_DRAWS
    elif draws is not None:
        draws = options.read_count(draws, "draws", 10, 10**6)
    draws_by_paper = {paper: draws or DRAWS[paper] for paper in chosen}
    processes = _read_processes(processes)
    folder = Folder(out)
    targets = agreement.published()
    targets = targets[targets.paper.isin(chosen)]
    counts = {agreement.experiment_of(row): draws_by_paper[row.paper] for row in targets.itertuples()}
    compared = agreement.compare(targets, simulate(counts, options.read_count(seed, "seed", 0), processes))
    for name, own in compared.groupby("table", sort=False):
        folder.table(f"table_{name}", report.table(own, draws_by_paper[own.paper.iloc[0]]), "document")
    folder.text("simulated_cells.csv", compared.to_csv(index=False, float_format="%.5g", lineterminator="\n"))
    axes = report.figure(compared, folder.pyplot)
    folder.figure("agreement", axes, "Simulated data. The curve is the standard normal density.")
    return folder.finish({"cells": compared}, report.summary(compared, draws_by_paper))


def _read_processes(processes: int | None) -> int:
    if processes is not None:
        return options.read_count(processes, "processes", most=1024)
    # Elsewhere a new process imports the caller's script again, which a script must be written for.
    return options.read_threads(None) if sys.platform == "linux" else 1


class _DrawBatch(NamedTuple):
    experiment: Experiment
    draw_numbers: range
    seed: int


def _run(batch: _DrawBatch) -> list[Draw]:
    experiment_seed = zlib.crc32(repr(tuple(batch.experiment)).encode())
    with warnings.catch_warnings():
        # The designs have weak instruments and small groups on purpose.
        warnings.simplefilter("ignore", gqr.GqrWarning)
        return [batch.experiment.draw([batch.seed, experiment_seed, number]) for number in batch.draw_numbers]


def simulate(counts: dict[Experiment, int], seed: int, processes: int) -> dict[Experiment, Draw]:
    """Each experiment's draws, stacked along a first axis."""
    from tqdm import tqdm

    batches = [
        _DrawBatch(experiment, range(start, min(start + DRAWS_A_TASK, count)), seed)
        for experiment, count in counts.items()
        for start in range(0, count, DRAWS_A_TASK)
    ]
    found: dict[Experiment, list[Draw]] = {experiment: [] for experiment in counts}
    pool: Any = None
    if processes > 1:
        _run(batches[-1]._replace(draw_numbers=range(1)))  # The processes then find the kernels compiled.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        pool = ProcessPoolExecutor(processes, context)
    try:
        finished = pool.map(_run, batches) if pool else map(_run, batches)
        for batch, draws in zip(
            batches, tqdm(finished, "simulating", len(batches), leave=False, disable=None), strict=True
        ):
            found[batch.experiment] += draws
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
    return {
        experiment: {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        for experiment, draws in found.items()
    }
