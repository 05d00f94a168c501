"""Set simulated statistics beside the published ones, in Monte Carlo standard errors."""

from collections.abc import Iterator, Mapping
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.replicate.simulations.experiments import CHEN, DECILES, TAILS, Draw, Experiment

PUBLISHED_DRAWS = {"clp": 1000, "md": 10_000, "chen": 1000}
CELLS: dict[str, list[tuple[float, float]]] = {
    "clp": [(quantile, np.nan) for quantile in DECILES],
    "md": [(quantile, np.nan) for quantile in TAILS],
    "chen": list(product(CHEN, CHEN)),
}
RESAMPLES = 200
NO_MOMENTS = "With 25 groups, the just-identified IV estimator has no finite moments."
UNSTATED = "With 10 rows a group, RE-OI depends on a bandwidth that the paper does not state."
APART = "Of Chen's tables, only the biases of Table I are counted."


def published() -> pd.DataFrame:
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as stream:
        table = pd.read_csv(stream, comment="#")
    return table.assign(paper=table.table.str.partition("_")[0])


def experiment_of(row: Any) -> Experiment:
    return Experiment(row.paper, row.design, int(row.groups), int(row.size))


def _statistic(name: str, samples: list[Floats]) -> Floats:
    """From `(draws, 1 or 2, cells)` for one estimator, or for the two that a ratio compares."""
    first = samples[0]
    if name == "bias":
        return np.nanmean(first[:, 0], axis=0)
    if name == "sd":
        return np.nanstd(first[:, 0], axis=0, ddof=1)
    if name == "mse":
        return (first[:, 0] ** 2).mean(axis=0) / (samples[1][:, 0] ** 2).mean(axis=0)
    if name == "length":
        return np.median(first[:, 1], axis=0) / np.median(samples[1][:, 1], axis=0)
    if name == "coverage":
        return (np.abs(first[:, 0]) <= first[:, 1]).mean(axis=0)
    return (first[:, 0] < 0.05).mean(axis=0)  # J's rejections


def _reason_apart(row: Any) -> str:
    is_iv = row.design == "endogenous" and row.estimator != "Pooled QR"
    if row.paper == "chen" and (is_iv or row.statistic == "sd"):
        return APART
    if is_iv and row.groups == 25 and row.statistic in ("bias", "sd", "mse"):
        return NO_MOMENTS
    return UNSTATED if row.estimator == "RE-OI" and row.size == 10 else ""


def compare(targets: pd.DataFrame, draws: Mapping[Experiment, Draw]) -> pd.DataFrame:
    """One row for each published number."""
    return pd.DataFrame(
        [found for row in targets.itertuples() for found in _compare_row(row, draws[experiment_of(row)])]
    )


def _monte_carlo_errors(row: Any, samples: list[Floats], simulated: Floats, printed: Floats) -> Floats:
    """Of the difference between our simulation and the paper's."""
    our_draws = len(samples[0])
    their_draws = PUBLISHED_DRAWS[row.paper]
    if row.statistic in ("coverage", "rejection"):
        share = (our_draws * simulated + their_draws * printed + 0.5) / (our_draws + their_draws + 1)
        variance = share * (1 - share)
    else:  # The variance for a single draw, by resampling the draws.
        picks = np.random.default_rng(0).integers(0, our_draws, (RESAMPLES, our_draws))
        resampled = [_statistic(row.statistic, [sample[pick] for sample in samples]) for pick in picks]
        variance = our_draws * np.var(resampled, axis=0)
    return np.sqrt(variance * (1 / our_draws + 1 / their_draws))


def _compare_row(row: Any, draw: Draw) -> Iterator[dict[str, Any]]:
    """A row of a paper's table has a number for each cell."""
    samples = [draw[name] for name in row.estimator.split("/")]
    texts = row.values.split()
    simulated = _statistic(row.statistic, samples)
    printed = np.array(texts, np.float64)
    errors = _monte_carlo_errors(row, samples, simulated, printed)
    unsolved = np.isnan(samples[0][:, 0]).sum(axis=0)
    keys = {
        name: getattr(row, name) for name in ("paper", "table", "design", "groups", "size", "estimator", "statistic")
    }
    for cell, (quantile, group_quantile) in enumerate(CELLS[row.paper]):
        gap = simulated[cell] - printed[cell]
        rounding = 0.5 * 10.0 ** -len(texts[cell].partition(".")[2])
        yield {
            **keys,
            "quantile": quantile,
            "group_quantile": group_quantile,
            "simulated": simulated[cell],
            "published": printed[cell],
            "monte_carlo_error": errors[cell],
            "difference": np.sign(gap) * max(abs(gap) - rounding, 0) / errors[cell],
            "unsolved": unsolved[cell],
            "counted": not _reason_apart(row) and not np.isnan(printed[cell]),
            "remark": _reason_apart(row),
        }
